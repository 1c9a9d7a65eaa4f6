"""A feedback controller with feedforward from measured disturbances."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from autotune.arrays import Array, product
from autotune.controllers.base import Controller, Edge
from autotune.controllers.cascade import Cascade
from autotune.errors import InputError
from autotune.plant.matrix import TransferMatrix
from autotune.plant.transfer import Transfer


class LeadLag(NamedTuple):
    """gain (lead s + 1) / (lag s + 1) exp(-delay s), in engineering units."""

    gain: float
    lead: float = 0.0
    lag: float = 0.0
    delay: float = 0.0

    def transfer(self) -> Transfer:
        return Transfer.lags(self.gain, [self.lag], self.delay, [self.lead])


def matrix_of(elements: Sequence[Sequence[LeadLag]]) -> TransferMatrix:
    return TransferMatrix(map(LeadLag.transfer, row) for row in elements)


class Expected(NamedTuple):
    """What an internal model expects the measurement to do: Gd d + G F d."""

    G: TransferMatrix
    Gd: TransferMatrix


@dataclass(eq=False, repr=False)
class FedForward(Controller):
    """F d is added to the feedback's output, or in a cascade to the inner set point.

    `elements` has a row for each input and a column for each of the measured `disturbances`. What is
    `expected` is taken off the measurement, so that the feedback does not undo the feedforward.
    """

    feedback: Controller
    disturbances: Sequence[str]
    elements: Sequence[Sequence[LeadLag]]
    expected: Expected | None = None

    def __post_init__(self) -> None:
        self.kind, (inputs, outputs), count = self.feedback.kind, self.feedback.shape, len(self.disturbances)
        if [len(row) for row in self.elements] != [count] * inputs or not 0 < count == len(
            set(self.disturbances)
        ):
            raise InputError("feedforward needs a lead-lag from each of its disturbances to each input")
        for gain, *times in (element for row in self.elements for element in row):
            if not (np.isfinite([gain, *times]).all() and min(times) >= 0 and (times[1] or not times[0])):
                raise InputError(
                    "feedforward needs finite settings, no negative time, and a lag behind any lead"
                )
        if self.expected and [G.shape for G in self.expected] != [(outputs, inputs), (outputs, count)]:
            raise InputError("the models of the feedforward do not have the controller's size")
        if self.expected and not all(G.stable for G in self.expected):
            raise InputError("the models of the feedforward must be stable")

    @cached_property
    def F(self) -> TransferMatrix:
        return matrix_of(self.elements)

    @property
    def shape(self) -> tuple[int, int]:
        return self.feedback.shape

    def response(self, s: ArrayLike) -> tuple[Array, Array]:
        return self.feedback.response(s)

    def forward(self, s: Array) -> Array:
        """Kf of u = Kr r - Ky y + Kf d, with a column for each measured disturbance."""
        F = self.F(s)
        if isinstance(self.feedback, Cascade):
            return product(self.feedback.inner.response(s)[0], F)
        if self.expected:
            G, Gd = self.expected
            return np.asarray(F + product(self.feedback.remembered(s)[1], Gd(s) + product(G(s), F)))
        return F

    def edges(self) -> list[Edge]:
        return self.feedback.edges()

    def to_dict(self) -> dict[str, Any]:
        own = {
            "disturbances": list(self.disturbances),
            "elements": [[element._asdict() for element in row] for row in self.elements],
            "F": self.F.text(),
        }
        models = {key: G.text() for key, G in self.expected._asdict().items()} if self.expected else {}
        return self.feedback.to_dict() | {"feedforward": own | models}

    def __repr__(self) -> str:
        columns = dict(zip(self.disturbances, zip(*self.elements, strict=True), strict=True))
        return f"{self.feedback!r} with feedforward {columns}"
