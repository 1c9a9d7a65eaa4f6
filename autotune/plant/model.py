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
from autotune.plant.transfer import Term, Transfer, factors_of


@dataclass(frozen=True, eq=False)
class Plant:
    """y = G u + Gd d, in engineering units. The controller sees y through `measurement_filter`."""

    G: TransferMatrix
    Gd: TransferMatrix | None = None
    input_span: Sequence[float] | None = None
    output_span: Sequence[float] | None = None
    measurement_filter: Transfer | None = None
    sample_time: float = 0.0

    @property
    def shape(self) -> tuple[int, int]:
        """(outputs, inputs)."""
        return self.G.shape

    @cached_property
    def spans(self) -> tuple[Array, Array]:
        """The spans of the outputs and of the inputs; 1 where none is given."""
        outputs, inputs = self.shape
        return np.array(self.output_span or [1.0] * outputs), np.array(self.input_span or [1.0] * inputs)

    def gain_unit(self, units: str) -> Array:
        """The controller gains, in engineering units, that equal 1 in `units`: "percent" of span or not."""
        if units != "percent":
            return np.ones(self.shape[::-1])
        if not (self.input_span and self.output_span):
            raise InputError('gains in "percent" need input_span and output_span in [plant]')
        outputs, inputs = self.spans
        return np.asarray(inputs[:, None] / outputs)

    @cached_property
    def held(self) -> TransferMatrix:
        """G behind the sample and hold, which acts as a dead time of half a sample."""
        hold = Transfer.lags(1, delay=self.sample_time / 2)
        return self.G.map(hold.__mul__) if self.sample_time else self.G

    @cached_property
    def seen(self) -> TransferMatrix:
        """From the controller's output to its measurement: what a tuning rule must be given."""
        return self.held.map(self.measurement_filter.__mul__) if self.measurement_filter else self.held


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

    @property
    def centre(self) -> Point:
        return Point(0, tuple(r.nominal for r in self.parameters.values()))

    @property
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
        values = dict(zip(self.parameters, point.values, strict=True))
        _, G, Gd = self.models[point.alternative]
        with located("plant at " + ", ".join(f"{k} = {v}" for k, v in self.describe(point).items())):
            return replace(self.nominal, G=G.at(values), Gd=Gd.at(values) if Gd else None)
