"""A plant and a controller joined as they will run."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np

from autotune.analysis.cascade import CASCADE_BREAKS, sample_of
from autotune.analysis.maps import Sample
from autotune.analysis.stability import MAX_POINTS, Survey, nyquist, survey
from autotune.arrays import Array
from autotune.controllers.base import Controller, Edge
from autotune.controllers.cascade import Cascade
from autotune.controllers.sampled import as_run
from autotune.controllers.structures import feedback_of, frozen_at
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
    real: bool = False  # one real error, the same on every channel


class Loop:
    """The closed loop. Signals are in fractions of their spans, where the plant has spans.

    `design` is the feedback of the `given` controller, with any schedule at this plant's value. `controller`
    is that as it runs at the plant's sample time, and `running` is the same with any feedforward.
    """

    def __init__(
        self, plant: Plant, controller: Controller, weights: Weights | None = None, limit: int = MAX_POINTS
    ) -> None:
        self.plant, self.weights, self._limit = plant, weights, limit
        whole = frozen_at(controller, plant.at, plant.sample_time)
        self.given, self.running = controller, as_run(whole, plant.sample_time)
        self.design, self.controller = feedback_of(whole), feedback_of(self.running)
        self.cascade = isinstance(self.design, Cascade)
        self.nyquist = nyquist(plant.sample_time)
        self._kept: dict[object, Any] = {}
        self.held = 0  # the values of G in the samples that are kept, as a measure of its memory

    @property
    def typical(self) -> Plant:
        """The plant whose relative gains pair the inputs with the outputs."""
        return self.plant

    def kept(self, key: object, make: Callable[[], _T]) -> _T:
        """Compute something once for this loop, so that metrics can share it."""
        if key not in self._kept:
            self._kept[key] = make()
        return cast(_T, self._kept[key])

    def keep(self, key: object, value: object) -> None:
        """Replace what is kept under this key."""
        self._kept[key] = value

    def forget(self) -> None:
        """Free the memory of everything kept."""
        self._kept.clear()
        self.held = 0

    @property
    def breaks(self) -> int:
        """The number of places at which margins are read: each input, or those of `CASCADE_BREAKS`."""
        return len(CASCADE_BREAKS) if self.cascade else self.plant.shape[1]

    @property
    def delays(self) -> Array:
        """The dead time of every path from an input to a measurement."""
        own, inner = self.plant.seen.delays, self.plant.inner
        return np.append(own, inner.seen.delays) if self.cascade and inner else own

    def measured(self, s: Array) -> Array:
        """From the controller's output to all that its feedback reads, in engineering units."""
        own, inner = self.plant.measured(s), self.plant.inner
        return np.concatenate([own, inner.measured(s)], axis=1) if self.cascade and inner else own

    def apply(self, of: Callable[[Controller, Array, Array], Array], s: Array) -> Array:
        """A function of the controller, the points s and what is `measured` there."""
        return of(self.controller, s, self.measured(s))

    @cached_property
    def inner(self) -> Loop:
        """A cascade's inner loop, with the outer one in manual."""
        assert isinstance(self.design, Cascade) and self.plant.inner
        return Loop(self.plant.inner, self.design.inner, limit=self._limit)

    @cached_property
    def _survey(self) -> Survey | None:
        if self.cascade and not self.inner.stable:
            return None
        edge = Edge("u", "y", self.plant.measured_twice if self.cascade else self.plant.measured)
        found = survey([edge, *self.controller.edges()], self._limit, self.plant.sample_time)
        return found.beside(self.inner.survey) if found and self.cascade else found

    def take_as_stable(self, similar: Survey) -> None:
        """For a loop that is known to be stable, and may use the survey of a similar one."""
        self.__dict__["_survey"] = similar

    @property
    def tested(self) -> bool:
        """Whether it is already known if it is stable."""
        return "_survey" in self.__dict__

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
            return sample_of(self.plant, self.running, s)
        return self.kept(id(s), lambda: self._held_sample(s))

    def _held_sample(self, s: Array) -> Sample:
        sample = sample_of(self.plant, self.running, s)
        self.held += sample.G.size
        return sample
