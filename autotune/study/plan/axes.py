"""The values that one key takes in a sweep or a search."""
# pydantic copies a mutable default for each table.
# ruff: noqa: RUF012

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from autotune.errors import InputError, located
from autotune.problem.schema import Number, Positive, Table, to_list, to_number
from autotune.study.plan.settings import flattened

MAX_TRIALS = 100_000
MAX_KEYS = 30

_NUMERAL = re.compile(r"\s*[-+−]?(\d+([.,]\d*)?|\.\d+)([eE][-+]?\d{1,2})?\s*")


def _listed(values: object) -> list[Any]:
    """Numbers in quotes become numbers, so that they can be plotted and fitted."""
    for value in to_list(values):
        if type(value) is int:
            to_number(value)  # refuses one that is too large for a float
    return [to_number(v) if isinstance(v, str) and _NUMERAL.fullmatch(v) else v for v in to_list(values)]


def _conditions(table: object) -> dict[str, list[Any]]:
    return {key: _listed(values) for key, values in flattened(table).items()}


class Axis(Table):
    """A list of `values`, or a range. A range with neither `points` nor `step` is continuous."""

    values: Annotated[list[Any], BeforeValidator(_listed), Field(min_length=1)] | None = None
    start: Number | None = Field(None, alias="from")
    stop: Number | None = Field(None, alias="to")
    points: Annotated[int, Field(ge=2, le=MAX_TRIALS)] | None = None
    step: Positive | None = None
    log: bool = False
    when: Annotated[dict[str, list[Any]], BeforeValidator(_conditions)] = {}
    """In a search: the key is set only where each of these earlier keys has one of these values."""

    @model_validator(mode="after")
    def _one_kind(self) -> Axis:
        if self.values is not None:
            if self.model_fields_set - {"values", "when"}:
                raise InputError("give either values or a range, not both")
        elif self.start is None or self.stop is None:
            raise InputError("give a list, or a range such as { from = 1, to = 10, points = 19 }")
        elif self.start == self.stop or not math.isfinite(self.stop - self.start):
            raise InputError("from and to must differ, by a finite amount")
        elif self.step and (self.points or self.log):
            raise InputError("step goes with neither points nor log")
        elif self.log and min(self.start, self.stop) <= 0:
            raise InputError("a log range needs positive ends")
        elif self.step and abs(self.stop - self.start) / self.step >= MAX_TRIALS:
            raise InputError(f"the range has more points than the limit of {MAX_TRIALS}")
        return self

    @property
    def ends(self) -> tuple[float, float]:
        assert self.start is not None and self.stop is not None
        return min(self.start, self.stop), max(self.start, self.stop)

    @cached_property
    def grid(self) -> list[Any]:
        """Every value, in the order written; empty for a continuous range."""
        if self.start is None or self.stop is None:
            return self.values or []
        if self.step:
            count = math.floor(abs(self.stop - self.start) / self.step + 1e-9) + 1
            grid = self.start + math.copysign(self.step, self.stop - self.start) * np.arange(count)
        else:
            grid = (np.geomspace if self.log else np.linspace)(self.start, self.stop, self.points or 0)
        grid[np.abs(grid) < (0 if self.log else 1e-14 * abs(self.stop - self.start))] = 0
        return [float(f"{value:.12g}") for value in grid]  # 0.3, not 0.30000000000000004

    def holds(self, value: Any) -> bool:
        if self.grid:
            return value in self.grid
        return type(value) in (int, float) and self.ends[0] <= value <= self.ends[1]


def _is_axis(table: Mapping[str, Any]) -> bool:
    return any(key.lower() in ("from", "to", "values", "points", "step") for key in table)


def read_space(table: object) -> dict[str, Axis]:
    """The keys of a search, each with its axis."""
    space: dict[str, Axis] = {}
    for key, value in flattened(table, _is_axis).items():
        with located(key):
            axis = Axis.read(value if isinstance(value, Mapping) else {"values": value})
            for other, wanted in axis.when.items():
                if other not in space or not all(one in space[other].grid for one in wanted):
                    raise InputError(f"when: {other} must be an earlier key, and list these values")
        space[key] = axis
    if len(space) > MAX_KEYS:
        raise InputError(f"{len(space)} keys are varied, and the limit is {MAX_KEYS}")
    return space


def read_grid(table: object) -> dict[str, Axis]:
    """The keys of a sweep, each with its axis."""
    space = read_space(table)
    for key, axis in space.items():
        if not axis.grid or axis.when:
            raise InputError(f"{key}: " + ("when is for searches" if axis.when else "give points or step"))
    return space


Space = Annotated[dict[str, Axis], BeforeValidator(read_space)]
Grid = Annotated[dict[str, Axis], BeforeValidator(read_grid)]
