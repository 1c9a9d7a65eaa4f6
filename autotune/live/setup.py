"""What a problem file says of a test, with its defaults filled in."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from autotune.errors import InputError, located, unknown
from autotune.plant.units import seconds_in
from autotune.problem.case import Case
from autotune.problem.experiment import DeviceTable, ExperimentTable
from autotune.problem.schema import overridden
from autotune.problem.tables import ProblemTable

_SAMPLES = 3000  # in the longest test, unless the sample time is given
_FEWEST, _MOST = 50, 500_000
_LATENESS = 0.25  # seconds, by which any desktop computer may be late


class Interval(NamedTuple):
    low: float
    high: float

    @property
    def width(self) -> float:
        return self.high - self.low

    def holds(self, value: float) -> bool:
        return self.low <= value <= self.high

    def clip(self, value: float) -> float:
        return min(max(value, self.low), self.high)

    def room(self, value: float, direction: float) -> float:
        """How far it is from `value` to the end that lies in this direction."""
        return max(self.high - value if direction > 0 else value - self.low, 1e-12 * self.width)

    def used(self, start: float, value: float) -> float:
        """The share of the room that a move from `start` takes."""
        return abs(value - start) / self.room(start, value - start)

    def __str__(self) -> str:
        return f"{self.low:g} to {self.high:g}"


@dataclass(frozen=True, eq=False)
class Setup:
    """Times are in `time_unit`. `data` is the checked file, with a stand-in for any model that it lacks."""

    data: dict[str, Any]
    has_model: bool
    device: DeviceTable
    table: ExperimentTable
    origin: str = ""
    warnings: Sequence[str] = ()  # from reading the file

    @classmethod
    def read(cls, data: Mapping[str, Any], origin: str = "") -> Setup:
        plant: object = next((value for key, value in data.items() if key.lower() == "plant"), {})
        has_model = not isinstance(plant, Mapping) or bool({"g", "ku", "tu"} & set(map(str.lower, plant)))
        with located(origin):
            table = ProblemTable.read(overridden(data, {"controller": None} | _stand_in(has_model)))
            if not table.experiment:
                raise InputError("the file has no [experiment] table; `autotune examples rig` prints one")
            given = {key.lower(): value for key, value in data.items() if key.lower() == "controller"}
            setup = cls(
                table.written() | given, has_model, table.device or DeviceTable(), table.experiment, origin
            )
            setup._check()
        return setup

    def _check(self) -> None:
        samples = self.table.max_duration / self.sample_time
        if not _FEWEST <= samples <= _MOST:
            raise InputError(
                f"experiment: max_duration is {samples:.3g} samples, and must be from {_FEWEST} to "
                f"{_MOST:,}; both times are in {self.time_unit}"
            )
        if self.on_setpoint and self.table.safe_output is not None:
            raise InputError(
                "experiment.safe_output: a test on the set point never writes the output, and ends with the "
                "set point where it began; leave this key out"
            )
        if "schedule" in self.data and len(self.table.levels) < 2:
            raise InputError("a [schedule] needs two or more experiment.levels")
        if "inner" in self.data["plant"]:
            raise InputError("plant.inner: a test is of one loop; test the inner loop first, then the outer")

    @cached_property
    def guess(self) -> Case | None:
        """The file's own plant. With an `at` for each operating point, it changes with the measurement."""
        if not self.has_model:
            return None
        plant = self.data["plant"]
        varies = "at" in plant and "alternatives" in plant
        data = {key: value for key, value in self.data.items() if key != "schedule" or "at" in plant}
        case = Case(({"schedule": {"over": "level"}} if varies else {}) | data, self.origin)
        if case.plant.shape != (1, 1):
            raise InputError(f"{self.origin}: a test is of one loop, with one input and one output")
        return case

    @property
    def time_unit(self) -> str:
        return str(self.data.get("time_unit") or "s")

    @property
    def seconds(self) -> float:
        """In one unit of time."""
        if not (seconds := seconds_in(self.time_unit)):
            raise unknown("time_unit", self.time_unit, ("ms", "s", "min", "h"))
        return seconds

    @property
    def on_setpoint(self) -> bool:
        return bool(self.device.setpoint)

    @property
    def moved(self) -> str:
        """The name of what the test writes."""
        return "set point" if self.on_setpoint else "output"

    @property
    def outputs(self) -> Interval:
        return Interval(self.table.output_min, self.table.output_max)

    @property
    def trips(self) -> Interval:
        return Interval(self.table.measurement_min, self.table.measurement_max)

    @property
    def limits(self) -> Interval:
        """Of what the test writes."""
        return self.trips if self.on_setpoint else self.outputs

    @property
    def step(self) -> float:
        return self.table.step or self.limits.width / 10

    @cached_property
    def sample_time(self) -> float:
        fair = self.table.max_duration / _SAMPLES
        decade = 10.0 ** math.floor(math.log10(fair))
        rounded = decade * max(k for k in (0.5, 1, 2, 5) if k * decade <= fair)
        return self.table.sample_time or max(rounded, float(self.data["plant"].get("sample_time", 0)))

    @property
    def max_lateness(self) -> float:
        return self.table.max_lateness or max(self.sample_time, _LATENESS / self.seconds)

    @property
    def folder(self) -> Path:
        """In which the file's relative paths begin."""
        return Path(self.origin).parent

    def scenario(self, key: str) -> float | None:
        """The one value of a key of [scenario], if it is given."""
        values = self.data.get("scenario", {}).get(key)
        return float(values[0]) if values else None

    def name(self, key: str, otherwise: str) -> str:
        """The first of the plant's `inputs` or `outputs`."""
        return str(next(iter(self.data["plant"].get(key, ())), otherwise))

    def moment(self, time: float) -> str:
        return f"{float(f'{time:.3g}'):.10g} {self.time_unit}"


def _stand_in(has_model: bool) -> dict[str, Any]:
    return {} if has_model else {"plant.G": "1"}
