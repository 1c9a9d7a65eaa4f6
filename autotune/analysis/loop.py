"""A plant and a controller joined as they will run."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar, cast

from autotune.analysis.maps import Sample
from autotune.analysis.stability import MAX_POINTS, Survey, nyquist, survey
from autotune.arrays import Array
from autotune.controllers.base import Controller, Edge
from autotune.controllers.sampled import as_run
from autotune.plant.model import Plant
from autotune.plant.transfer import Transfer

_T = TypeVar("_T")


@dataclass(frozen=True)
class Weights:
    """The weights of mu: one `wu` per uncertain channel and one `wp` per output."""

    wu: tuple[Transfer, ...]
    wp: tuple[Transfer, ...] | None
    at_input: bool = True
    diagonal: bool = True


class Loop:
    """The closed loop. Signals are in fractions of their spans, where the plant has spans.

    `controller` is the `design` as it runs at the plant's sample time.
    """

    def __init__(
        self, plant: Plant, controller: Controller, weights: Weights | None = None, limit: int = MAX_POINTS
    ) -> None:
        self.plant, self.weights, self._limit = plant, weights, limit
        self.design, self.controller = controller, as_run(controller, plant.sample_time)
        self.nyquist = nyquist(plant.sample_time)
        self._kept: dict[object, Any] = {}

    @property
    def typical(self) -> Plant:
        """The plant whose relative gains pair the inputs with the outputs."""
        return self.plant

    def kept(self, key: object, make: Callable[[], _T]) -> _T:
        """Compute something once for this loop, so that metrics can share it."""
        if key not in self._kept:
            self._kept[key] = make()
        return cast(_T, self._kept[key])

    def forget(self) -> None:
        """Free the memory of everything kept."""
        self._kept.clear()

    @cached_property
    def _survey(self) -> Survey | None:
        edges = [Edge("u", "y", self.plant.measured), *self.controller.edges()]
        return survey(edges, self._limit, self.plant.sample_time)

    def take_as_stable(self, similar: Survey) -> None:
        """For a loop that is known to be stable, and may use the survey of a similar one."""
        self.__dict__["_survey"] = similar

    @property
    def stable(self) -> bool:
        return self._survey is not None

    @property
    def survey(self) -> Survey:
        if self._survey is None:
            raise ValueError("an unstable loop has no metrics")
        return self._survey

    def at(self, s: Array) -> Sample:
        """The loop at complex points; remembered if the array is read-only."""
        if s.flags.writeable:
            return Sample(self.plant, self.controller, s)
        return self.kept(id(s), lambda: Sample(self.plant, self.controller, s))
