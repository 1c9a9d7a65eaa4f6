"""A problem file, checked and turned into objects."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from autotune.analysis.loop import Weights
from autotune.analysis.metrics.base import Metric
from autotune.analysis.metrics.derived import Named
from autotune.analysis.metrics.supplied import Supplied
from autotune.controllers.block import Block
from autotune.errors import InputError, located, tolerating
from autotune.plant.algorithm import USUAL_RATIOS
from autotune.plant.expression import Expression
from autotune.plant.interaction import signal_index
from autotune.plant.model import Family, Plant
from autotune.plant.transfer import Transfer, is_left
from autotune.plant.units import time_factor
from autotune.problem.block import BlockTable
from autotune.problem.goal import Constraint, Goal
from autotune.problem.metrics import metrics_of
from autotune.problem.plants import Plants
from autotune.problem.program import Solver
from autotune.problem.quantity import Quantity
from autotune.problem.scenario import ScenarioTable
from autotune.problem.schema import one_each, overridden, plain_data, to_number
from autotune.problem.script import script_of, signals_of
from autotune.problem.tables import GoalTable, PlantTable, ProblemTable, ScheduleTable, WeightsTable
from autotune.problem.typed import in_plain_names
from autotune.problem.ultimate import on_ultimate_point, with_ultimate_point
from autotune.problem.usual import Level, Usual
from autotune.simulation.figures import RunFigure
from autotune.simulation.script import Script

if TYPE_CHECKING:
    from autotune.plant.nonlinear import NonlinearPlant

FORMAT = 1
_IN_Z = "The model in z is judged at its samples. It is shown as the plant in s that has those very samples."
_POINTS = 5  # of a schedule over a parameter, unless told


def _with_known_filter(block: BlockTable, table: ProblemTable) -> BlockTable:
    """Where a preset does not know its filter, a Tf in [method] or [controller] says what it is."""
    if not block.filter_unknown:
        return block
    Tf = table.controller and table.controller.first.Tf
    for value in (value for key, value in table.method.items() if key.lower() == "tf"):
        Tf = to_number(value) * time_factor(table.time_unit, block.said.get("time_unit"))
    return block if Tf is None or isinstance(Tf, list) else BlockTable.read(block.written() | {"filter": Tf})


def _require_known_signals(block: BlockTable, table: ProblemTable, in_z: bool) -> None:
    if in_z and block.said.get("output_delay", 0) % 1:
        raise InputError("output_delay: a model in z is known only at its samples, so give whole scans")
    top = np.max(table.scenario.input_max or 0) if table.scenario else 0
    if block.preset.full_scale and not table.plant.input_span and 1 < top < math.inf:
        raise InputError(
            f"{block.preset.name} counts in fractions of full power, and scenario.input_max is over 1; "
            "give the input at full power as plant.input_span"
        )
    if block.preset.full_scale > 1 and not table.plant.input_span and abs(table.plant.Ku or 0) > 1:
        raise InputError(
            f"a Ku over 1 is probably in the counts of {block.preset.name}, and not in fractions of full "
            f"power; if so, give plant.input_span = {block.preset.full_scale:g}, and otherwise 1"
        )


class Case:
    """Everything that a problem file says. `data` is the file as JSON data, and rebuilds the case."""

    refusal = ""  # why a stored result's problem is no longer accepted
    own_rules: Sequence[Constraint] = ()  # of a problem object
    own_solver: Solver | None = None  # that was given as an object
    own_sampler: Any = None  # likewise

    def __init__(
        self,
        data: Mapping[str, Any],
        origin: str = "",
        warnings: Sequence[str] = (),
        model: NonlinearPlant | None = None,
    ) -> None:
        """The scenario runs on a nonlinear `model`, if there is one."""
        self.model = model
        self.origin, self._read_warnings, self.warnings = origin, warnings, list(warnings)
        with located(origin):
            if isinstance(data.get("format"), int) and data["format"] > FORMAT:
                raise InputError(
                    f"format {data['format']} is newer than this release reads; upgrade autotune"
                )
            given = plain_data(data)
            table = ProblemTable.read(plain := in_plain_names(given))
            self.data, self.title, self.time_unit = table.written(), table.title, table.time_unit
            self.data |= {key.lower(): given[key] for key in given if plain[key] != given[key]}
            self.warnings += [f"about the model: {text}" for text in table.warnings]
            self.method, self.solver, self.retune = table.method, table.solver, table.retune
            self.experiment = table.experiment
            self.states_objective = bool(table.goal and (table.goal.minimize or table.goal.maximize))
            self.scenario = table.scenario or ScenarioTable()
            self._read_loop(table)
            self.points = self._points(table.schedule, table.plant) if table.schedule else []
            self.inputs, self.outputs = list(self.plant.inputs), list(self.plant.outputs)
            self.disturbances = list(self.plant.disturbances)
            self.weights = self._weights(table.weights) if table.weights else None
            if table.scenario:
                with located("scenario"):
                    table.scenario.check(signals_of(self.plant, model))
            self.metrics = metrics_of(table.metrics, self.time_unit)
            self._stated = goal = table.goal or GoalTable()
            self.goal = self._goal()
            self.default_rules = goal.defaults if goal.defaults is not None else not self.states_objective
            self.in_service = table.controller and table.controller.first  # its first PID, as it was written
            with located("controller"):
                self.controller = (
                    table.controller.controller(self.plant, self.block, self.family.over)
                    if table.controller
                    else None
                )

    def _read_loop(self, table: ProblemTable) -> None:
        """The plants, as the blocks meet them."""
        given = table.block if table.block and table.block.model_fields_set else None
        with located("block"):
            outer = _with_known_filter(given or BlockTable(), table)
            inner = outer.inner_table
            if outer.inner and not table.plant.inner:
                raise InputError("inner: a cascade also needs [plant.inner]")
            own = (
                outer.own_scan(self.time_unit),
                inner.own_scan(self.time_unit) if outer.inner and outer.inner.system else 0.0,
            )
        over = table.schedule.over if table.schedule else ""
        plants = Plants(with_ultimate_point(table.plant), over, self.warnings, own)
        self.written, self.discrete = (
            plants.written,
            bool(plants.in_z),
        )  # a model in z holds at one scan alone
        self.notes, levels = [_IN_Z] if self.discrete else [], list[Level]()
        self.notes += on_ultimate_point(table.plant)
        for place, one, scan in zip(("block", "block.inner"), (outer, inner), plants.scans, strict=True):
            with located(place):
                levels.append(
                    Level(one, block := one.block(plants.family.nominal, self.time_unit, scan), scan)
                )
                _require_known_signals(one, table, self.discrete)
                assumed, asked = one.assumptions(block)
            self.notes += [note for note in assumed if note not in self.notes]
            self.warnings += [warning for warning in asked if warning not in self.warnings]
        if plants.scans[0] != plants.scans[1]:
            self.notes.append(
                "The two levels scan every {:g} and {:g}. Both are judged, simulated and exported at the "
                "slower scan, with the settings that you type.".format(*plants.scans)
            )
        differ = outer.inner or plants.scans[0] != plants.scans[1]
        self.block = replace(levels[0].block, inner=levels[1].block if differ else None) if given else None
        self._describes_block = bool(given and given.model_fields_set - {"digits", "decimals"})
        covering, limited = bool(given) or not self.states_objective, self.scenario.limited
        self.usual = Usual(
            levels[0], levels[1], self.discrete, covering, limited=limited and bool(self.scenario.events)
        )
        self.family = plants.family.in_ways([self.usual.first])
        self.plant = self.family.nominal

    @cached_property
    def covered(self) -> Family:
        """The plants in every usual way in which the block may run. The first way is that of `family`."""
        return self.family.in_ways(self.usual.ways) if self.usual.unsaid else self.family

    def covers(self, goal: Goal) -> set[Metric]:
        """The metrics that are the worst over those ways. The others are read in the first.

        Our own rules keep our own objective in hand, so that needs only the first.
        """
        own = self.goal.objective if self.goal and self.states_objective else ()
        quantities = [
            *(rule.quantity for rule in goal.constraints),
            *(own if self.default_rules else goal.objective),
        ]
        return {quantity.metric for quantity in quantities}

    @property
    def tuned_for(self) -> Block | None:
        """The block; or without one, a filter that any control system has, where that is what is meant."""
        return self.usual.outer.block if self.usual.usual_filter else self.block

    def with_usual_filter(self, wanted: bool) -> Case:
        """With no block and no objective, a derivative whose filter nobody has given gets the usual ones.

        A block that only rounds says nothing of its filter.
        """
        wanted = wanted and not (self._describes_block or self.states_objective)
        if wanted == self.usual.usual_filter:
            return self
        ratio, other = USUAL_RATIOS[0] if wanted else None, self._copy()
        other.block = self.block and replace(self.block, filter_ratio=ratio)
        block = other.block or Block("parallel", ratio)
        outer, inner = (level._replace(block=block) for level in (self.usual.outer, self.usual.inner))
        other.usual = replace(self.usual, outer=outer, inner=inner, usual_filter=wanted)
        return other

    def _copy(self) -> Case:
        other = copy(self)
        vars(other).pop("covered", None)
        return other

    @classmethod
    def stored(cls, data: Mapping[str, Any]) -> Case:
        """The problem of a stored result, read as it was then. With a `refusal`, it is only to be shown."""
        with tolerating() as causes:
            case = cls(data)
        case.refusal = "; ".join(dict.fromkeys(causes))
        return case

    def changed(self, changes: Mapping[str, Any]) -> Case:
        """The case with dotted keys set, such as {"method.form": "PID"}. None removes a key."""
        if not changes:
            return self
        other = Case(overridden(self.data, changes), self.origin, self._read_warnings, self.model)
        other.own_solver = self.own_solver if "solver.name" not in changes else None
        other.own_sampler = self.own_sampler if "solver.sampler" not in changes else None
        supplied = {name: own for name, own in self.metrics.items() if isinstance(own, Supplied)}
        if supplied or self.own_rules:
            other = other.with_own(supplied, self.own_rules)
        return other.with_usual_filter(self.usual.usual_filter)

    def on_model(self, model: NonlinearPlant | None) -> Case:
        """The case whose scenario runs on this model. Its `data` names the model, which it cannot hold."""
        if model is None or model is self.model:
            return self
        other = copy(self)
        other.model = model
        return other.changed({"scenario.model": model.title or "nonlinear"})

    def solved_by(self, solver: Solver | None) -> Case:
        """The case with a solver that is an object. Its `data` has only the name."""
        if solver is None:
            return self
        if not all(hasattr(solver, member) for member in ("name", "uses_gradients", "solve")):
            raise InputError("solver: expected an object with name, uses_gradients and solve")
        other = self.changed({"solver.name": solver.name})
        other.own_solver = solver
        return other

    def sampled_by(self, sampler: Any) -> Case:
        """Likewise with one of Optuna's samplers, whose name its `data` already has."""
        if sampler is None:
            return self
        other = copy(self)
        other.own_sampler = sampler
        return other

    @cached_property
    def script(self) -> Script:
        with located("scenario"):
            return script_of(self.family, self.scenario, self.model, bool(self.points))

    def _own(self, metric: Metric) -> Metric:
        if isinstance(metric, RunFigure) and self.scenario.model and not self.model:
            return replace(metric, script=None, needs=self.scenario.model)
        if isinstance(metric, RunFigure):
            return replace(metric, script=self.script)
        if not isinstance(metric, Named):
            return metric
        own = {name.lower(): one for name, one in self.metrics.items()}.get(metric.name.lower())
        return (
            replace(own, higher_is_better=metric.higher_is_better)
            if own
            else replace(metric, block=self.block)
        )

    def bound(self, quantity: Quantity) -> Quantity:
        """With what the problem has for it: a metric of its own, its block, or the run of its scenario."""
        if (metric := quantity.metric.mapped(self._own)) is quantity.metric:
            return quantity
        at_hand = metric.simulated and (self.model or not self.scenario.model) and quantity.scope == "worst"
        placed = at_hand and self.points and (self.model or self.scenario.at is not None)
        name = metric.name if metric.name in self.metrics else quantity.name
        return quantity._replace(name=name, own=metric, at=self.script.nominal.at if placed else quantity.at)

    def reading(self, goal: Goal) -> Goal:
        """A goal as it applies to this problem: with its metrics, in its units, and for all of its plants."""
        goal = goal.mapped(self.bound).in_units(self.time_unit)
        return goal.over_ranges() if self.family.uncertain or self.usual.unsaid else goal

    def with_own(self, metrics: Mapping[str, Metric], rules: Sequence[str | Constraint]) -> Case:
        """With the metrics and the rules of a problem object."""
        other = copy(self)
        other.metrics, other.own_rules = {**self.metrics, **metrics}, Goal.of({}, rules).constraints
        other.goal = other._goal()
        return other

    def __repr__(self) -> str:
        return f"Case({self.title or self.origin or self.plant.G!r})"

    def with_method(self, method: Mapping[str, Any]) -> Case:
        """The case for one part of a composite problem. Its `data` still describes the whole."""
        other = copy(self)
        other.method = dict(method)
        return other

    def seeded_on(self, plant: Plant) -> Case:
        """The same for a part whose rule is to see another nominal plant."""
        other = copy(self)
        other.plant = plant
        return other

    def frozen_at(self, value: float) -> Case:
        """The same for one point of a schedule."""
        other = self._copy()
        other.family, other.points = self.family.frozen_at(value), []
        other.plant = other.family.nominal
        return other

    @located("goal")
    def _goal(self) -> Goal | None:
        table = self._stated
        if not (table.model_fields_set - {"defaults"} or self.own_rules):
            return None
        signed = (table.minimize or {}) | {k: -w for k, w in (table.maximize or {}).items()}
        goal = Goal.of(
            signed, [*table.subject_to, *(r for r in self.own_rules if r.text not in table.subject_to)]
        )
        goal = goal.mapped(self.bound).in_units(self.time_unit)
        if self.usual.limited or self.scenario.model:
            stepped = {
                e.channel
                for e in self.scenario.given_events(signals_of(self.plant, self.model))
                if e.kind == "setpoint" and e.size
            }
            goal = goal.with_overshoot_in_scenario(
                lambda q: (
                    signal_index(self.plant, "output", q.signal) in stepped if q.signal else bool(stepped)
                )
            )
        for quantity in goal.quantities:
            if quantity.scope == "best":
                raise InputError("a goal cannot name best(); a rule already holds for every plant")
            if quantity.at is not None and not (self.points and self.family.regions_at(quantity.at)):
                raise InputError(f"{quantity} needs a [schedule] whose variable reaches {quantity.at:g}")
        return self.reading(goal).at_each(self.points)

    def _points(self, table: ScheduleTable, plant: PlantTable) -> list[float]:
        low, high = self.family.travel
        points = (
            table.points
            or [at for at in (plant.at, *(t.at for t in plant.alternatives)) if at is not None]
            or _POINTS
        )
        if isinstance(points, int):
            places = 5 - math.floor(math.log10(high - low))
            points = [low, *np.linspace(low, high, points)[1:-1].round(places).tolist(), high]
        if outside := [value for value in points if not low <= value <= high]:
            raise InputError(
                f"schedule.points: {outside[0]:g} is outside the plant's range, {low:g} to {high:g}"
            )
        return sorted(points)

    def _transfer(self, text: str) -> Transfer:
        expression = Expression(text)
        self.warnings += expression.warnings
        return expression.at({})

    def _weights(self, table: WeightsTable) -> Weights:
        def read(key: str, texts: list[str], count: int) -> tuple[Transfer, ...]:
            with located(key):
                weights = [self._transfer(text) for text in texts]
                if any(len(w.terms) > 1 or (w and not is_left(w.terms[0].poles).all()) for w in weights):
                    raise InputError("a weight must be rational, and stable except for integrators")
            return tuple(one_each(weights, key, count) or ())

        outputs, inputs = self.plant.shape
        at_input = table.uncertainty == "input"
        wu = read("weights.wu", table.wu, inputs if at_input else outputs)
        wp = read("weights.wp", table.wp, outputs) if table.wp else None
        return Weights(wu, wp, at_input, table.blocks != "full", table.blocks == "real_scalar")
