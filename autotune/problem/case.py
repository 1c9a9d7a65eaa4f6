"""A problem file, checked and turned into objects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

from autotune.analysis.loop import Weights
from autotune.controllers.block import Block
from autotune.errors import InputError, located
from autotune.plant.expression import RESERVED, Expression, ExpressionMatrix
from autotune.plant.matrix import TransferMatrix
from autotune.plant.model import Family, Model, Plant, Point, Range, butterworth
from autotune.plant.percentages import Percentages
from autotune.plant.transfer import Transfer, is_left
from autotune.problem.goal import Goal
from autotune.problem.scenario import Signals
from autotune.problem.schema import overridden, plain_data
from autotune.problem.tables import PlantTable, ProblemTable, UncertaintyTable, WeightsTable

FORMAT = 1
_MOST_RANGES = 120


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
            self.inputs, self.outputs = list(self.plant.inputs), list(self.plant.outputs)
            self.disturbances = list(self.plant.disturbances)
            self.weights = self._weights(table.weights) if table.weights else None
            if table.scenario:
                with located("scenario"):
                    table.scenario.check(Signals(self.inputs, self.outputs, self.disturbances))
            self.goal: Goal | None = None
            if (goal := table.goal) and goal.model_fields_set - {"defaults"}:
                with located("goal"):
                    signed = (goal.minimize or {}) | {k: -w for k, w in (goal.maximize or {}).items()}
                    self.goal = Goal.of(signed, goal.subject_to)
                    if any(quantity.scope == "best" for quantity in self.goal.quantities):
                        raise InputError("a goal cannot name best(); a rule already holds for every plant")
                    self.goal = self.goal.over_ranges() if self.family.uncertain else self.goal
            self.states_objective = bool(self.goal and self.goal.objective)
            self.default_rules = (
                goal.defaults if goal and goal.defaults is not None else not self.states_objective
            )
            self.block: Block | None = None
            self.notes: list[str] = []
            if table.block and table.block.model_fields_set:
                with located("block"):
                    self.block = table.block.block(self.plant, self.time_unit)
                    self.notes, asked = table.block.assumptions(self.block)
                    self.warnings += asked
            self.in_service = table.controller
            with located("controller"):
                self.controller = (
                    table.controller.controller(self.plant, self.block) if table.controller else None
                )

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
                matrix = ExpressionMatrix(texts, ranges, clean=True)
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
        disturbances = Gd.at(values).shape[1] if Gd else 0
        if not Gd and (table.disturbances or table.disturbance_span):
            raise InputError(
                "plant: disturbances and disturbance_span belong to the columns of Gd; give a Gd"
            )
        nominal = Plant(
            G.at(values),
            Gd.at(values) if Gd else None,
            _each(table.input_span, "plant.input_span", inputs),
            _each(table.output_span, "plant.output_span", outputs),
            self._filter(table),
            table.sample_time,
            _each(table.noise, "plant.noise", outputs),
            _names(table.inputs, "inputs", "u", inputs),
            _names(table.outputs, "outputs", "y", outputs),
            _names(table.disturbances, "disturbances", "d", disturbances),
            _each(table.disturbance_span, "plant.disturbance_span", disturbances),
        )
        family = Family(nominal, ranges, models)
        if table.uncertainty:
            with located("plant.uncertainty"):
                family = _with_percentages(family, table.uncertainty)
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


def _with_percentages(family: Family, table: UncertaintyTable) -> Family:
    """The family with a range on every gain, lag and dead time of G, at each operating point."""
    fixed = {name: r.nominal for name, r in family.parameters.items()}
    if ranged := sorted(
        n for m in family.models for n in m.G.names if family.parameters[n].min < family.parameters[n].max
    ):
        raise InputError(
            f"G already has a range on {ranged[0]}; give ranges in [plant.parameters], or this key, not both"
        )
    spread = Percentages(table.gain / 100, table.lag / 100, table.delay / 100)
    taken = "_" * max(
        (len(name) - len(name.rstrip("_")) + 1 for name in fixed if name[0] in "KTL"), default=0
    )
    texts = [spread.texts(m.G.at(fixed), f"_alt{k}" * bool(k) + taken) for k, m in enumerate(family.models)]
    if len(spread.ranges) > _MOST_RANGES:
        raise InputError(f"it would make {len(spread.ranges)} ranges, over the limit of {_MOST_RANGES}")
    models = [
        m._replace(G=ExpressionMatrix(G, spread.ranges)) for m, G in zip(family.models, texts, strict=True)
    ]
    return Family(family.nominal, {**family.parameters, **spread.ranges}, models)


def _try_extremes(family: Family) -> None:
    """Build the plants at the ends of the ranges now, so that a bad range is reported before any work."""
    ranges, centre = list(family.parameters.values()), family.centre.values
    for alternative in range(len(family.models)):
        for k, end in product(family.free(alternative), (1, 2)):
            family.at(Point(alternative, (*centre[:k], ranges[k][end], *centre[k + 1 :])))


def _each(values: list[Any] | None, key: str, count: int) -> list[Any] | None:
    if values is not None and len(values) not in (1, count):
        hint = "; a span is one number, the top of the range less its bottom" * key.endswith("span")
        raise InputError(f"{key}: expected one entry{f' or {count}' * (count > 1)}, not {len(values)}{hint}")
    return values * (count // len(values)) if values else None


def _names(names: list[str] | None, key: str, letter: str, count: int) -> list[str]:
    if names is not None and len(names) != count:
        raise InputError(f"plant.{key}: the plant has {count} {key}, but {len(names)} names are given")
    return names or [f"{letter}{k + 1}" if count > 1 or letter == "d" else letter for k in range(count)]
