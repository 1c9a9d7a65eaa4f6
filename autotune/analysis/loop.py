"""A plant and a controller joined, and the closed-loop transfer matrices with their derivatives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from autotune.analysis.stability import MAX_POINTS, Survey, survey
from autotune.analysis.tangent import Tangent
from autotune.arrays import Array, inverse, product
from autotune.controllers.base import Controller, Edge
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


class Map(NamedTuple):
    """A closed-loop transfer matrix X. Its differential is left dKy right, less left dKr if `setpoint`."""

    value: Array
    sides: Callable[[], tuple[Array, Array]]
    setpoint: bool = False


class Loop:
    """The closed loop. Signals are in fractions of their spans, where the plant has spans."""

    def __init__(
        self, plant: Plant, controller: Controller, weights: Weights | None = None, limit: int = MAX_POINTS
    ) -> None:
        self.plant, self.controller, self.weights, self._limit = plant, controller, weights, limit
        self._kept: dict[object, Any] = {}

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
        return survey([Edge("u", "y", self.plant.seen), *self.controller.edges()], self._limit)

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


class Sample:
    """The loop's matrices at points `s`. Ky includes the measurement filter, and G the sample and hold."""

    def __init__(self, plant: Plant, controller: Controller, s: Array) -> None:
        self.plant, self.s = plant, s
        self.G = plant.held(s)
        self.Kr, self.Ky = controller.response(s)
        self._setpoint_factor: Array | float = 1.0
        if plant.input_span or plant.output_span:
            outputs, inputs = plant.spans
            self._setpoint_factor = outputs / inputs[:, None]
            self.G = self.G / self._setpoint_factor.T
            self.Kr = self.Kr * self._setpoint_factor
        self._feedback_factor = self._setpoint_factor
        if plant.measurement_filter:
            self._feedback_factor = plant.measurement_filter(s)[:, None, None] * self._setpoint_factor
        if not isinstance(self._feedback_factor, float):
            self.Ky = self.Ky * self._feedback_factor

    @cached_property
    def S(self) -> Array:
        return inverse(np.eye(self.G.shape[1]) + product(self.G, self.Ky))

    @cached_property
    def T(self) -> Array:
        return product(self.SG, self.Ky)

    @cached_property
    def SG(self) -> Array:
        return product(self.S, self.G)

    @cached_property
    def KS(self) -> Array:
        return product(self.Ky, self.S)

    @cached_property
    def Ti(self) -> Array:
        """The complementary sensitivity at the plant input."""
        return product(self.Ky, self.SG)

    @cached_property
    def Si(self) -> Array:
        """The sensitivity at the plant input. I - Ti would lose it to round-off at low frequency."""
        if self.G.shape[1:] == (1, 1):
            return self.S
        return inverse(np.eye(self.G.shape[2]) + product(self.Ky, self.G))

    @cached_property
    def H(self) -> Array:
        """From set point to output."""
        return self.T if self.Kr is self.Ky else product(self.SG, self.Kr)

    def sensitivity(self) -> Map:
        return Map(self.S, lambda: (-self.SG, self.S))

    def complementary(self) -> Map:
        return Map(self.T, lambda: (self.SG, self.S))

    def input_complementary(self) -> Map:
        return Map(self.Ti, lambda: (self.Si, self.SG))

    def noise(self) -> Map:
        return Map(self.KS, lambda: (self.Si, self.S))

    def tracking(self) -> Map:
        return Map(self.H, lambda: (-self.SG, self.H), setpoint=True)

    def effort(self) -> Map:
        """From set point to plant input."""
        return Map(product(self.Si, self.Kr), lambda: (-self.Si, self.H), setpoint=True)

    def load(self) -> Map:
        return Map(self.SG, lambda: (-self.SG, self.SG))

    def load_effort(self) -> Map:
        """From a load at the plant input to the controller's output."""
        return Map(-self.Ti, lambda: (-self.Si, self.SG))

    def disturbance(self) -> Map:
        assert self.plant.Gd is not None
        value = product(self.S, self.plant.Gd(self.s) / self.plant.spans[0][:, None])
        return Map(value, lambda: (-self.SG, value))

    def pull(self, X: Map, weight: Array, tangent: Tangent, total: bool = False) -> Array:
        """The gradient of Re sum(weight * X) over the variables: a row per point, or their `total`."""
        left, right = X.sides()
        inner = product(left.swapaxes(1, 2), weight)
        dKy = product(inner, right.swapaxes(1, 2)) * self._feedback_factor
        return tangent.pull(self.s, dKy, -inner * self._setpoint_factor if X.setpoint else None, total)
