"""The keys of a problem file. docs/reference/problem-file.md explains each."""

from __future__ import annotations

import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, PlainSerializer, model_validator

from autotune.errors import InputError
from autotune.problem.block import BlockTable, Decimals, Digits, Form
from autotune.problem.controller import ControllerTable
from autotune.problem.experiment import DeviceTable, ExperimentTable
from autotune.problem.metrics import MetricTable
from autotune.problem.models import ModelMatrix
from autotune.problem.scenario import ScenarioTable
from autotune.problem.schema import (
    Moderate,
    Number,
    Positive,
    PositiveSize,
    Size,
    Table,
    Text,
    Texts,
    to_list,
    to_number,
)

MAX_PARAMETERS = 40
MAX_ALTERNATIVES = 100
MAX_POINTS = 25


def _percent(value: object) -> float:
    marked = isinstance(value, str) and value.strip().endswith("%")
    number = to_number(str(value).strip().removesuffix("%") if marked else value)
    if 0 < number < 1 and not marked:
        raise InputError(f'{number:g} is ambiguous; write "{100 * number:g}%" or "{number:g}%"')
    return number


_Percent = Annotated[float, BeforeValidator(_percent), PlainSerializer(lambda v: f"{v}%")]
_Share = Annotated[_Percent, Field(ge=0, lt=100)]


def _plus_or_minus(value: object) -> object:
    """A parameter's table, from a number or from text such as "2 +- 20%" or "2 +- 0.4"."""
    if isinstance(value, dict):
        return value
    parts = re.split(r"±|\+\s*/?\s*[-−]", str(value), maxsplit=1)
    if len(parts) == 1:
        return {"nominal": value}
    nominal, size = to_number(parts[0]), to_number(parts[1].strip().removesuffix("%"))
    if size < 0 or (not nominal and "%" in parts[1]):
        raise InputError(f'{value!r} is no range; write "2 +- 20%" or "0 +- 0.4"')
    size *= abs(nominal) / 100 if "%" in parts[1] else 1
    return {
        "nominal": nominal,
        "min": min(float(f"{nominal - size:.15g}"), nominal),
        "max": max(float(f"{nominal + size:.15g}"), nominal),
    }


class UncertaintyTable(Table):
    gain: _Share = 0.0
    lag: _Share = 0.0
    delay: _Share = 0.0


def _for_each(value: object) -> object:
    return value if isinstance(value, dict) else dict.fromkeys(UncertaintyTable.model_fields, value)


class ParameterTable(Table):
    nominal: Number | None = None
    min: Number | None = None
    max: Number | None = None

    @model_validator(mode="after")
    def _ordered(self) -> ParameterTable:
        if (self.min is None) != (self.max is None) or (self.min is None and self.nominal is None):
            raise InputError("give nominal, min and max; or min and max; or one number")
        values = [value for value in (self.min, self.nominal, self.max) if value is not None]
        if values != sorted(values):
            raise InputError(f"expected min <= nominal <= max, but they are {', '.join(map(str, values))}")
        return self


class ModelTable(Table):
    G: ModelMatrix
    Gd: ModelMatrix | None = None


class AlternativeTable(ModelTable):
    name: Text | None = None
    inner: ModelTable | None = None
    at: Number | None = None


class FilterTable(Table):
    """An expression, or a Butterworth filter of some order with its cut-off in radians per time unit."""

    G: Text | None = None
    butterworth: Annotated[int, Field(ge=1, le=10)] | None = None
    cutoff: PositiveSize | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> FilterTable:
        if self.model_fields_set not in ({"G"}, {"butterworth", "cutoff"}):
            raise InputError('write an expression such as "1/(2s+1)", or { butterworth = 2, cutoff = 0.5 }')
        return self


def _table(key: str) -> BeforeValidator:
    """Let a bare value stand for a table with that one key."""
    return BeforeValidator(lambda value: value if isinstance(value, dict) else {key: value})


def _lag(value: object) -> object:
    """A bare number is the time constant of a first-order filter."""
    return f"1/({value!r}*s + 1)" if isinstance(value, int | float) else value


_Spans = Annotated[list[PositiveSize], BeforeValidator(to_list)]
_Parameters = dict[str, Annotated[ParameterTable, BeforeValidator(_plus_or_minus)]]
_Filter = Annotated[FilterTable, _table("G"), BeforeValidator(_lag)]


class InnerTable(ModelTable):
    arrangement: Literal["series", "parallel"] = "series"
    name: Text | None = None
    span: PositiveSize | None = None
    measurement_filter: _Filter | None = None
    sample_time: PositiveSize | None = None
    noise: Size | None = None
    bandwidth: PositiveSize | None = None


class PlantTable(ModelTable):
    G: ModelMatrix = Field(default=[])
    Ku: Moderate | None = None
    Tu: PositiveSize | None = None
    gain: Moderate | None = None
    inputs: Texts | None = None
    outputs: Texts | None = None
    controlled: Texts | None = None
    input_span: _Spans | None = None
    output_span: _Spans | None = None
    measurement_filter: _Filter | None = None
    sample_time: Size = 0.0
    noise: Annotated[list[Size], BeforeValidator(to_list)] | None = None
    disturbances: Texts | None = None
    disturbance_span: _Spans | None = None
    parameters: Annotated[_Parameters, Field(max_length=MAX_PARAMETERS)] = {}
    uncertainty: Annotated[UncertaintyTable, BeforeValidator(_for_each)] | None = None
    alternatives: Annotated[list[AlternativeTable], Field(max_length=MAX_ALTERNATIVES)] = []
    inner: Annotated[InnerTable, _table("G")] | None = None
    at: Number | None = None
    bandwidth: PositiveSize | None = None

    @model_validator(mode="after")
    def _one_model(self) -> PlantTable:
        given = [key for key in ("G", "Ku", "Tu", "gain") if key in self.model_fields_set]
        if given not in (["G"], ["Ku", "Tu"], ["Ku", "Tu", "gain"]):
            found = f", and not {' with '.join(given)}" if given else ""
            raise InputError(f"give the model as G, or as Ku and Tu with any gain{found}")
        if self.Ku == 0:
            raise InputError("Ku cannot be 0")
        if self.Ku and (self.inner or self.alternatives or self.uncertainty):
            raise InputError("Ku and Tu stand for one loop, with no inner, alternatives or uncertainty")
        if self.Ku and self.gain is not None and abs(self.Ku * self.gain) <= 1:
            raise InputError(
                f"Ku times gain is {abs(self.Ku * self.gain):.3g}, but any lag makes it over 1; "
                "check that both are in the same units"
            )
        if self.Ku and self.gain and self.Ku < 0 < self.gain:
            raise InputError("Ku is negative and gain is positive; give both the sign of the plant's gain")
        return self


def _points(value: object) -> int | list[float]:
    numbers = [to_number(one) for one in to_list(value)]
    count = len(set(numbers)) if isinstance(value, list) else numbers[0]
    if count not in range(2, MAX_POINTS + 1) or len(set(numbers)) < len(numbers):
        raise InputError(f"expected a count from 2 to {MAX_POINTS}, or a list of that many different values")
    return numbers if isinstance(value, list) else int(count)


class ScheduleTable(Table):
    over: Text
    points: Annotated[Any, BeforeValidator(_points)] = None


class WeightsTable(Table):
    wu: Texts
    wp: Texts | None = None
    uncertainty: Literal["input", "output"] = "input"
    blocks: Literal["diagonal", "full", "real_scalar"] = "diagonal"


_Sum = Annotated[dict[str, Positive], BeforeValidator(lambda v: {v: 1} if isinstance(v, str) else v)]


class GoalTable(Table):
    minimize: _Sum | None = None
    maximize: _Sum | None = None
    subject_to: Texts = []
    defaults: bool | None = None


class SolverTable(Table):
    name: Annotated[Text, AfterValidator(lambda name: name.strip().lower())] = "auto"
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
    time_limit: Positive | None = None
    trials: Annotated[int, Field(ge=1, le=100_000)] = 300
    polish: bool | None = None
    sampler: Text = "tpe"


class RetuneTable(Table):
    max_change: Annotated[_Percent, Field(gt=0)] | None = None
    freeze: Texts = []
    bounds: dict[str, Annotated[list[Number], Field(min_length=2, max_length=2)]] = {}
    digits: Digits | None = None
    decimals: Decimals | None = None
    form: Form | None = None
    units: Literal["engineering", "percent"] | None = None


class ProblemTable(Table):
    format: Annotated[int, Field(ge=1)] = 1
    title: Text = ""
    source: Text = ""
    time_unit: Text = ""
    warnings: Texts = []
    plant: PlantTable
    schedule: Annotated[ScheduleTable, _table("over")] | None = None
    weights: WeightsTable | None = None
    method: Annotated[dict[str, Any], _table("name")] = {}
    metrics: Annotated[dict[str, MetricTable], Field(max_length=MAX_PARAMETERS)] = {}
    goal: GoalTable | None = None
    solver: Annotated[SolverTable, _table("name")] = SolverTable.model_construct()
    block: BlockTable | None = None
    controller: ControllerTable | None = None
    retune: RetuneTable = RetuneTable.model_construct()
    scenario: ScenarioTable | None = None
    device: DeviceTable | None = None
    experiment: ExperimentTable | None = None
