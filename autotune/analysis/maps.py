"""The closed-loop transfer matrices at some points s, with their derivatives.

In a sampled loop, the maps between sampled signals are functions of z = exp(s T). A step at a sample instant
is also a held signal, so such a map over s is the Laplace transform of its staircase response. The true
output, between the samples too, is then G(s) times that of the input.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from autotune.analysis.tangent import Tangent
from autotune.arrays import Array, inverse, lazy, plus_identity, product
from autotune.clock import checkpoint
from autotune.controllers.base import Controller
from autotune.controllers.sampled import as_run
from autotune.plant.matrix import TransferMatrix
from autotune.plant.model import Plant


class Map(NamedTuple):
    """A closed-loop transfer matrix X. Its differential is left dKy right, less left dKr if `setpoint`.

    Where there is a `mask`, X has only those entries.
    """

    value: Array
    sides: Callable[[], tuple[Array, Array]]
    setpoint: bool = False
    mask: Array | None = None

    def times(self, factor: Array) -> Map:
        """The map times a number for each point, or for each point and row."""

        def sides() -> tuple[Array, Array]:
            left, right = self.sides()
            return factor * left, right

        return self._replace(value=factor * self.value, sides=sides)


class Sample:
    """The loop's matrices at points `s`. G leads from the controller's output to its measurement."""

    def __init__(
        self, plant: Plant, controller: Controller, s: Array, K: tuple[Array, Array] | None = None
    ) -> None:
        """`K` is the controller's response at these points, where that is known already."""
        checkpoint()
        self.plant, self.s = plant, s
        self.Kr, self.Ky = K or as_run(controller, plant.sample_time).remembered(s)
        self._spans: Array | None = None
        if plant.input_span or plant.output_span:
            outputs, inputs = plant.spans
            self._spans = outputs / inputs[:, None]
            self.Kr, self.Ky = self.Kr * self._spans, self.Ky * self._spans
        self.G = self._in_spans(plant.measured)

    def _in_spans(self, path: TransferMatrix) -> Array:
        return path(self.s) if self._spans is None else path(self.s) / self._spans.T

    @lazy
    def S(self) -> Array:
        return inverse(plus_identity(product(self.G, self.Ky)))

    @lazy
    def T(self) -> Array:
        return product(self.SG, self.Ky)

    @lazy
    def SG(self) -> Array:
        return product(self.S, self.G)

    @lazy
    def KS(self) -> Array:
        return product(self.Ky, self.S)

    @lazy
    def Ti(self) -> Array:
        """The complementary sensitivity at the plant input."""
        return product(self.Ky, self.SG)

    @lazy
    def Si(self) -> Array:
        """The sensitivity at the plant input. I - Ti would lose it to round-off at low frequency."""
        if self.G.shape[1:] == (1, 1):
            return self.S
        return inverse(plus_identity(product(self.Ky, self.G)))

    @lazy
    def H(self) -> Array:
        """From set point to measurement."""
        return self.T if self.Kr is self.Ky else product(self.SG, self.Kr)

    def _from_load(self, path: TransferMatrix) -> Array:
        """From a signal added at the plant input to the output of `path`."""
        if path is self.plant.measured:
            return self.SG
        P = self._in_spans(path)
        return product(P, self.Si) if self.plant.sample_time else product(self.S, P)

    @lazy
    def _load(self) -> Array:
        return self._from_load(self.plant.G)

    @lazy
    def _disturbed(self) -> Array:
        """From a disturbance to the measurement."""
        return product(self.S, self.plant.measured_disturbance(self.s) * self.plant.disturbance_scale)

    def _from_setpoint(self, load: Array) -> Map:
        value = self.H if load is self.SG else product(load, self.Kr)
        return Map(value, lambda: (-load, self.H), setpoint=True)

    def sensitivity(self) -> Map:
        return Map(self.S, lambda: (-self.SG, self.S))

    def complementary(self) -> Map:
        return Map(self.T, lambda: (self.SG, self.S))

    def input_complementary(self) -> Map:
        return Map(self.Ti, lambda: (self.Si, self.SG))

    def noise(self) -> Map:
        """From noise ahead of the measurement filter to the plant input."""
        unfiltered, sensor = Map(self.KS, lambda: (self.Si, self.S)), self.plant.measured_noise
        return unfiltered.times(sensor(self.s)) if sensor else unfiltered

    def tracking(self) -> Map:
        """From set point to the true output."""
        return self._from_setpoint(self._load)

    def tracking_at_samples(self) -> Map:
        """The same as a frequency response, which a sampled loop has only at its samples."""
        return self._from_setpoint(self._from_load(self.plant.at_samples))

    def effort(self) -> Map:
        """From set point to plant input."""
        return self._from_setpoint(self.Si)

    def load(self) -> Map:
        return Map(self._load, lambda: (-self._load, self.SG))

    def load_effort(self) -> Map:
        """From a load at the plant input to the controller's output."""
        return Map(-self.Ti, lambda: (-self.Si, self.SG))

    def disturbance(self) -> Map:
        plant = self.plant
        assert plant.Gd is not None
        value = self._disturbed
        if plant.measured_disturbance is not plant.Gd:
            Gd = plant.Gd(self.s) * plant.disturbance_scale
            if plant.sample_time:
                value = Gd - product(self._in_spans(plant.G), self.Ky, value)
            else:
                value = product(self.S, Gd)
        return Map(value, lambda: (-self._load, self._disturbed))

    def disturbance_effort(self) -> Map:
        return Map(-product(self.Ky, self._disturbed), lambda: (-self.Si, self._disturbed))

    @lazy
    def _slope(self) -> Array:
        """What turns a signal into its rate; for a staircase, its moves over the sample time."""
        step = self.plant.sample_time
        return np.asarray(-np.expm1(-self.s * step) / step if step else self.s)[:, None, None]

    def load_effort_rate(self) -> Map:
        return self.load_effort().times(self._slope)

    def disturbance_effort_rate(self) -> Map:
        return self.disturbance_effort().times(self._slope)

    def pull(self, X: Map, weight: Array, tangent: Tangent, total: bool = False) -> Array:
        """The gradient of Re sum(weight * X) over the variables: a row per point, or their `total`."""
        left, right = X.sides()
        inner = product(left.swapaxes(1, 2), weight if X.mask is None else weight * X.mask)
        dKy, dKr = product(inner, right.swapaxes(1, 2)), -inner if X.setpoint else None
        if self._spans is not None:
            dKy, dKr = dKy * self._spans, None if dKr is None else dKr * self._spans
        return tangent.pull(self.s, dKy, dKr, total)


Signal = Callable[[Sample], Map]
"""Which map: a method of `Sample`, or a `Part` of one."""

DISTURBED = (Sample.disturbance, Sample.disturbance_effort, Sample.disturbance_effort_rate)
"""The maps that need a Gd."""

TO_INPUTS = (Sample.effort, Sample.load_effort, Sample.load_effort_rate, Sample.noise, *DISTURBED[1:])
"""The maps that have a row for each plant input."""


@dataclass(frozen=True)
class Part:
    """One row of a map; or with `own`, only its entry on the diagonal."""

    whole: Signal
    row: int
    own: bool = False

    def __call__(self, sample: Sample) -> Map:
        X = self.whole(sample)
        mask = np.zeros(X.value.shape[1:])
        mask[self.row, self.row if self.own else slice(None)] = 1
        return X._replace(value=X.value * mask, mask=mask)


def whole(signal: Signal) -> Signal:
    return signal.whole if isinstance(signal, Part) else signal
