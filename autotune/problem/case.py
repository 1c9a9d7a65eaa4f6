"""A problem file, checked and turned into objects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from autotune.analysis.loop import Weights
from autotune.arrays import Array
from autotune.controllers.base import Controller
from autotune.controllers.forms import Settings, to_parallel
from autotune.controllers.network import Network
from autotune.controllers.pid import PID, TERMS
from autotune.errors import InputError, located
from autotune.plant.expression import RESERVED, Expression, ExpressionMatrix, parse_matrix
from autotune.plant.matrix import TransferMatrix
from autotune.plant.model import Family, Model, Plant, Point, Range, butterworth
from autotune.plant.transfer import Transfer, is_left
from autotune.problem.goal import Goal
from autotune.problem.scenario import Signals
from autotune.problem.schema import overridden, plain_data, to_list, to_number
from autotune.problem.tables import ControllerTable, PlantTable, ProblemTable, WeightsTable

FORMAT = 1


class Case:
    """Everything that a problem file says. `data` is the file as JSON data, and rebuilds the case."""

    def __init__(self, data: Mapping[str, Any], origin: str = "", warnings: Sequence[str] = ()) -> None:
        self.origin, self._read_warnings, self.warnings = origin, warnings, list(warnings)
        with located(origin):
            if isinstance(data.get("format"), int) and data["format"] > FORMAT:
                raise InputError(
                    f"format {data['format']} is newer than this release reads; upgrade autotune"
                )
            table = ProblemTable.read(plain_data(data))
            self.data, self.title, self.time_unit = table.written(), table.title, table.time_unit
            self.method, self.solver, self.retune = table.method, table.solver, table.retune
            self.family = self._family(table.plant)
            self.plant = self.family.nominal
            outputs, inputs = self.plant.shape
            self.inputs = _names(table.plant.inputs, "inputs", "u", inputs)
            self.outputs = _names(table.plant.outputs, "outputs", "y", outputs)
            self.weights = self._weights(table.weights) if table.weights else None
            if table.scenario:
                with located("scenario"):
                    table.scenario.check(
                        Signals(self.inputs, self.outputs, self.plant.Gd.shape[1] if self.plant.Gd else 0)
                    )
            self.goal: Goal | None = None
            if (goal := table.goal) and goal.model_fields_set:
                with located("goal"):
                    signed = (goal.minimize or {}) | {k: -w for k, w in (goal.maximize or {}).items()}
                    self.goal = Goal.of(signed, goal.subject_to)
            with located("controller"):
                self.controller = _controller(table.controller, self.plant) if table.controller else None

    def changed(self, changes: Mapping[str, Any]) -> Case:
        """The case with dotted keys set, such as {"method.form": "PID"}. None removes a key."""
        return Case(overridden(self.data, changes), self.origin, self._read_warnings) if changes else self

    def __repr__(self) -> str:
        return f"Case({self.title or self.origin or self.plant.G!r})"

    def _family(self, table: PlantTable) -> Family:
        ranges = {}
        for name, given in table.parameters.items():
            if not name.isidentifier() or name in RESERVED:
                raise InputError(f"plant.parameters: {name!r} cannot name a parameter; choose another word")
            low, high = (given.nominal or 0.0 if end is None else end for end in (given.min, given.max))
            ranges[name] = Range((low + high) / 2 if given.nominal is None else given.nominal, low, high)
        values = {name: r.nominal for name, r in ranges.items()}

        def read(key: str, texts: list[list[str]], rows: int = 0, columns: int = 0) -> ExpressionMatrix:
            with located(key):
                if rows > 1 and not columns and len(texts) == 1:  # a flat list: one disturbance
                    texts = [[text] for text in texts[0]]
                matrix = ExpressionMatrix(texts, ranges)
                self.warnings += [f"{key}: {warning}" for warning in matrix.warnings]
                shape = matrix.at(values).shape
                if shape != (rows or shape[0], columns or shape[1]):
                    need = f"{rows} by {columns}" if columns else f"a row for each of the {rows} outputs"
                    raise InputError(f"it is {shape[0]} by {shape[1]}, but the plant needs {need}")
                return matrix

        G = read("plant.G", table.G)
        outputs, inputs = G.at(values).shape
        Gd = read("plant.Gd", table.Gd, outputs) if table.Gd else None
        models = [Model("nominal", G, Gd)]
        for k, other in enumerate(table.alternatives, start=1):
            key = f"plant.alternatives[{k}]"
            if other.Gd and not Gd:
                raise InputError(f"{key}.Gd: give [plant] a Gd too")
            own = read(f"{key}.Gd", other.Gd, outputs) if other.Gd else Gd
            models.append(
                Model(other.name or f"alternative {k}", read(f"{key}.G", other.G, outputs, inputs), own)
            )
        used = {name for model in models for matrix in model[1:] if matrix for name in matrix.names}
        self.warnings += [
            f"plant.parameters: no expression uses {name}" for name in ranges if name not in used
        ]
        nominal = Plant(
            G.at(values),
            Gd.at(values) if Gd else None,
            _each(table.input_span, "plant.input_span", inputs),
            _each(table.output_span, "plant.output_span", outputs),
            self._filter(table),
            table.sample_time,
        )
        family = Family(nominal, ranges, models)
        _try_extremes(family)
        return family

    def _transfer(self, text: str) -> Transfer:
        expression = Expression(text)
        self.warnings += expression.warnings
        return expression.at({})

    def _filter(self, table: PlantTable) -> Transfer | None:
        if not (given := table.measurement_filter):
            return None
        if given.butterworth and given.cutoff:
            return butterworth(given.butterworth, given.cutoff)
        with located("plant.measurement_filter"):
            H = self._transfer(given.G or "")
            H.require_realizable()
            if not TransferMatrix([[H]]).stable or abs(H.series(1)[0] - 1) > 1e-9:
                raise InputError('it must be stable with a steady-state gain of 1, as "1/(2s+1)" is')
            return H

    def _weights(self, table: WeightsTable) -> Weights:
        def read(key: str, texts: list[str], count: int) -> tuple[Transfer, ...]:
            with located(key):
                weights = [self._transfer(text) for text in texts]
                if any(len(w.terms) > 1 or (w and not is_left(w.terms[0].poles).all()) for w in weights):
                    raise InputError("a weight must be rational, and stable except for integrators")
            return tuple(_each(weights, key, count) or ())

        outputs, inputs = self.plant.shape
        at_input = table.uncertainty == "input"
        wu = read("weights.wu", table.wu, inputs if at_input else outputs)
        wp = read("weights.wp", table.wp, outputs) if table.wp else None
        return Weights(wu, wp, at_input, table.blocks == "diagonal")


def _try_extremes(family: Family) -> None:
    """Build the plants at the ends of the ranges now, so that a bad range is reported before any work."""
    ranges, centre = list(family.parameters.values()), family.centre.values
    for alternative in range(len(family.models)):
        for k, end in product(family.free(alternative), (1, 2)):
            family.at(Point(alternative, (*centre[:k], ranges[k][end], *centre[k + 1 :])))


def _each(values: list[Any] | None, key: str, count: int) -> list[Any] | None:
    if values is not None and len(values) not in (1, count):
        raise InputError(f"{key}: expected one entry or {count}, not {len(values)}")
    return values * (count // len(values)) if values else None


def _names(names: list[str] | None, key: str, letter: str, count: int) -> list[str]:
    if names is not None and len(names) != count:
        raise InputError(f"plant.{key}: G has {count} {key}, but {len(names)} names are given")
    return names or [f"{letter}{k + 1}" if count > 1 else letter for k in range(count)]


def _gains(table: ControllerTable, key: str, shape: tuple[int, int], absent: float = 0.0) -> Array:
    given = getattr(table, key)
    if given is None:
        return np.full(shape, absent)
    with located(key):
        rows = [[to_number(value, infinite=key == "Ti") for value in to_list(row)] for row in to_list(given)]
        flat = not any(isinstance(row, list) for row in to_list(given))
        if flat and len(rows) == shape[0] == shape[1]:
            return np.where(np.eye(len(rows)), np.array(rows), absent)
        if [len(row) for row in rows] != [shape[1]] * shape[0]:
            raise InputError(f"expected {shape[0]} by {shape[1]}: a row per plant input, a column per output")
        return np.array(rows)


def _controller(table: ControllerTable, plant: Plant) -> Controller:
    given, unit, shape = table.model_fields_set, plant.gain_unit(table.units), plant.shape[::-1]
    if table.K:
        with located("K"):
            K = parse_matrix(table.K)
            if K.shape != shape or given != {"K"}:
                raise InputError(f"it stands alone, with {shape[0]} rows and {shape[1]} columns")
            return Network.feedback(K)
    if given & set(TERMS):
        if given & set(Settings._fields) or table.form in ("standard", "series"):
            raise InputError('give either Kp, Ki and Kd, or Kc, Ti and Td with form = "standard" or "series"')
        Kp, Ki, Kd = (unit * _gains(table, key, shape) for key in TERMS)
        return PID(Kp, Ki, Kd, table.Tf, table.b, table.c)
    if "Kc" not in given or table.form == "parallel":
        raise InputError("give Kp, Ki and Kd; or Kc, Ti and Td with their form; or a transfer function K")
    Kc, Ti, Td = _gains(table, "Kc", shape), _gains(table, "Ti", shape, np.inf), _gains(table, "Td", shape)
    if Td.any() and not table.form:
        raise InputError('with Td the two forms differ, so say form = "standard" or "series"')
    gains = [
        to_parallel(table.form or "standard", Settings(*element), table.Tf)
        for element in zip(Kc.flat, Ti.flat, Td.flat, strict=True)
    ]
    Kp, Ki, Kd = unit * np.array(gains).T.reshape(3, *shape)
    return PID(Kp, Ki, Kd, table.Tf, table.b, table.c)
