"""What every controller offers to the analysis."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Protocol

from numpy.typing import ArrayLike

from autotune.arrays import Array, Memory, lazy

_FEW = 4  # inputs; a larger controller's responses are not worth their memory


class Block(Protocol):
    """A dynamic block with its own states. `TransferMatrix` documents the members."""

    @property
    def shape(self) -> tuple[int, int]: ...
    @property
    def roots(self) -> Array: ...
    @property
    def unstable_poles(self) -> Array: ...
    @property
    def total_delay(self) -> float: ...
    def __call__(self, s: Array) -> Array: ...
    def split(self, s: Array) -> tuple[Array, Array]: ...


class Edge(NamedTuple):
    """`block` reads the signal `source` and adds its output to the signal `target`."""

    source: str
    target: str
    block: Block


class Controller(ABC):
    """u = Kr r - Ky y, in the plant's engineering units."""

    kind: str

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """(plant inputs, plant outputs)."""

    @abstractmethod
    def response(self, s: ArrayLike) -> tuple[Array, Array]:
        """Kr and Ky at complex points `s`, each of shape (len(s), inputs, outputs)."""

    def remembered(self, s: Array) -> tuple[Array, Array]:
        """The response, which the plants of a family share where their grids are the same."""
        return (
            self._memory.on(s, self.response, self.shape[0] * self.shape[1])
            if self.shape[0] < _FEW
            else self.response(s)
        )

    @lazy
    def _memory(self) -> Memory[tuple[Array, Array]]:
        return Memory()

    @abstractmethod
    def edges(self) -> list[Edge]:
        """The blocks as they would be built, from the signals "r" and "y" to "u"."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The controller as JSON data, from which it can be rebuilt exactly."""
