"""A plant with its instruments, and the family of plants that it may really be."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from autotune.arrays import Array
from autotune.errors import InputError, located
from autotune.plant.expression import ExpressionMatrix
from autotune.plant.matrix import TransferMatrix
from autotune.plant.sampled import HeldMatrix
from autotune.plant.transfer import Term, Transfer, factors_of

_REMEMBERED = 64  # plants, which a search asks for again and again


@dataclass(frozen=True, eq=False)
class Plant:
    """y = G u + Gd d, in engineering units. The controller sees y through `measurement_filter`."""

    G: TransferMatrix
    Gd: TransferMatrix | None = None
    input_span: Sequence[float] | None = None
    output_span: Sequence[float] | None = None
    measurement_filter: Transfer | None = None
    sample_time: float = 0.0
    noise: Sequence[float] | None = None  # the standard deviation of each measurement's samples
    inputs: Sequence[str] = ()
    outputs: Sequence[str] = ()
    disturbances: Sequence[str] = ()
    disturbance_span: Sequence[float] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """(outputs, inputs)."""
        return self.G.shape

    @cached_property
    def spans(self) -> tuple[Array, Array]:
        """The spans of the outputs and of the inputs; 1 where none is given."""
        outputs, inputs = self.shape
        return np.array(self.output_span or [1.0] * outputs), np.array(self.input_span or [1.0] * inputs)

    @cached_property
    def disturbance_scale(self) -> Array:
        """What turns Gd into fractions of the outputs' spans for a step of a whole span."""
        return np.asarray(np.array(self.disturbance_span or [1.0]) / self.spans[0][:, None])

    @property
    def spanned(self) -> bool:
        """Whether gains can be given in percent of span."""
        return bool(self.input_span and self.output_span)

    def gain_unit(self, units: str) -> Array:
        """The controller gains, in engineering units, that equal 1 in `units`: "percent" of span or not."""
        if units != "percent":
            return np.ones(self.shape[::-1])
        if not self.spanned:
            raise InputError('gains in "percent" need input_span and output_span in [plant]')
        outputs, inputs = self.spans
        return np.asarray(inputs[:, None] / outputs)

    def _filtered(self, matrix: TransferMatrix) -> TransferMatrix:
        return matrix.map(self.measurement_filter.__mul__) if self.measurement_filter else matrix

    def _sampled(self, matrix: TransferMatrix) -> TransferMatrix:
        return HeldMatrix(matrix, self.sample_time) if self.sample_time else matrix

    @cached_property
    def filtered(self) -> TransferMatrix:
        """G and the measurement filter, which is analogue."""
        return self._filtered(self.G)

    @cached_property
    def seen(self) -> TransferMatrix:
        """What a tuning rule is given: G, its filter, and half a sample of dead time for the hold."""
        hold = Transfer.lags(1, delay=self.sample_time / 2)
        return self.filtered.map(hold.__mul__) if self.sample_time else self.filtered

    @cached_property
    def measured(self) -> TransferMatrix:
        """From the controller's output to its measurement, exactly."""
        return self._sampled(self.filtered)

    @cached_property
    def at_samples(self) -> TransferMatrix:
        """From the controller's output to the true output at the samples."""
        return self._sampled(self.G) if self.measurement_filter else self.measured

    @cached_property
    def measured_disturbance(self) -> TransferMatrix:
        """From a step in each disturbance to the measurement."""
        assert self.Gd is not None
        return self._sampled(self._filtered(self.Gd))

    @cached_property
    def measured_noise(self) -> TransferMatrix | None:
        """From noise on one sensor to its measurement; None where no filter lies between."""
        return self._sampled(TransferMatrix([[self.measurement_filter]])) if self.measurement_filter else None


def butterworth(order: int, cutoff: float) -> Transfer:
    """The low-pass Butterworth filter; `cutoff` is in radians per time unit."""
    poles = cutoff * np.exp(0.5j * np.pi * (1 + (2 * np.arange(order) + 1) / order))
    return Transfer.of(Term(1.0, den=factors_of(poles)))


class Range(NamedTuple):
    nominal: float
    min: float
    max: float


class Point(NamedTuple):
    """One plant of a family: an operating point (0 is the main one) and a value for each parameter."""

    alternative: int
    values: tuple[float, ...]


class Model(NamedTuple):
    """The expressions of one operating point."""

    name: str
    G: ExpressionMatrix
    Gd: ExpressionMatrix | None


@dataclass(eq=False)
class Family:
    """Every plant in a box of parameters, at each of several operating points."""

    nominal: Plant
    parameters: Mapping[str, Range] = field(default_factory=dict)
    models: Sequence[Model] = ()
    _plants: dict[Point, Plant] = field(default_factory=dict)

    @cached_property
    def ranges(self) -> Array:
        """A row for each parameter: its nominal, least and greatest value."""
        return np.array(list(self.parameters.values())).reshape(-1, 3)

    @cached_property
    def centre(self) -> Point:
        return Point(0, tuple(r.nominal for r in self.parameters.values()))

    @cached_property
    def uncertain(self) -> bool:
        return len(self.models) > 1 or bool(self.free(0))

    def free(self, alternative: int) -> list[int]:
        """The positions of the parameters that change this operating point."""
        if not self.models:
            return []
        _, G, Gd = self.models[alternative]
        used = G.names | (Gd.names if Gd else set())
        return [k for k, (name, r) in enumerate(self.parameters.items()) if name in used and r.min < r.max]

    def describe(self, point: Point) -> dict[str, float | str]:
        """The point as it is shown in a result."""
        names = list(self.parameters)
        values: dict[str, float | str] = {names[k]: point.values[k] for k in self.free(point.alternative)}
        return (
            {"operating point": self.models[point.alternative].name, **values} if self.models[1:] else values
        )

    def at(self, point: Point) -> Plant:
        if point == self.centre:
            return self.nominal
        if point in self._plants:
            return self._plants[point]
        values = dict(zip(self.parameters, point.values, strict=True))
        _, G, Gd = self.models[point.alternative]
        with located("plant at " + ", ".join(f"{k} = {v}" for k, v in self.describe(point).items())):
            plant = replace(self.nominal, G=G.at(values), Gd=Gd.at(values) if Gd else None)
        self._plants = dict([*self._plants.items(), (point, plant)][-_REMEMBERED:])
        return plant
