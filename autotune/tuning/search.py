"""A level of freedom and a goal, on fixed grids and a working set of plants, as a program for a solver."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from autotune.analysis.grids import band, distinct, period, working_grid
from autotune.analysis.loop import Loop
from autotune.analysis.metrics.base import Mesh, relative_excess
from autotune.analysis.metrics.transients import Transient
from autotune.analysis.ranges.worstcase import quadrature
from autotune.analysis.responses import COARSE, FINE, working_times
from autotune.analysis.tangent import Rows
from autotune.arrays import Array, frozen
from autotune.controllers.base import Controller
from autotune.plant.model import Plant, Point
from autotune.problem.case import Case
from autotune.problem.goal import Constraint, Goal, Quantity
from autotune.problem.program import Evaluation
from autotune.problem.space import Space, Unbuildable, Values
from autotune.tuning.verdict import Verdict
from autotune.tuning.watch import Watch

MARGIN = 2.5e-4  # the solver aims this far inside each limit, so that the rule holds as written
SAFE = 0.005  # slack that no gap in a grid is likely to use up
_STABILITY_POINTS = 20_000  # an iterate that needs more to prove stable is far from any good design
_CLUSTER = 1 + np.array([-0.04, -0.012, 0, 0.012, 0.04])

Cost = Callable[[Array], tuple[float, Array]]
"""An objective in the variables themselves, and its gradient."""


@dataclass
class WorkingSet:
    """What verification has taught the optimizer so far."""

    plants: dict[Quantity, list[Point]] = field(default_factory=lambda: defaultdict(list))
    peaks: dict[Point, list[float]] = field(default_factory=lambda: defaultdict(list))
    unstable: list[Point] = field(default_factory=list)
    margins: dict[Constraint, float] = field(default_factory=lambda: defaultdict(lambda: MARGIN))

    def learn_plants(self, verdict: Verdict) -> None:
        if verdict.unstable_at not in (None, verdict.case.family.centre, *self.unstable):
            assert verdict.unstable_at is not None
            self.unstable.append(verdict.unstable_at)
        for quantity in verdict.goal.quantities if verdict.stable else ():
            known = self.plants[quantity]
            known += [point for point in verdict.findings[quantity].plants if point not in known]

    def learn_peaks(self, verdict: Verdict) -> None:
        near = [rule.quantity for rule in verdict.goal.constraints if verdict.excess(rule) > -0.05]
        for quantity in (*near, *verdict.goal.objective) if verdict.stable else ():
            for point, peaks in verdict.findings[quantity].plants.items():
                self.peaks[point] += np.outer(peaks[:8], _CLUSTER).ravel().tolist() + peaks[8:].tolist()


class _State(NamedTuple):
    key: bytes
    controller: Controller
    evaluation: Evaluation
    rows: list[Rows]
    cost_gradient: Array | None


def _stack(parts: Sequence[Rows]) -> Rows:
    values = np.concatenate([part.values for part in parts])
    return Rows(values, lambda tangent: np.vstack([part.jacobian(tangent) for part in parts]))


def _combine(rows: Rows, weights: Array) -> Rows:
    """Rows that are linear combinations of others."""
    return Rows(weights @ rows.values, lambda tangent: weights @ rows.jacobian(tangent))


def _worst(rows: Rows, quantity: Quantity) -> Rows:
    pick = rows.values.argmin() if quantity.metric.higher_is_better else rows.values.argmax()
    return Rows(rows.values[[pick]], lambda tangent: rows.jacobian(tangent)[[pick]])


@dataclass
class Task:
    """What stays the same through all the searches of one optimization."""

    case: Case
    goal: Goal
    watch: Watch
    cost: Cost | None = None
    density: float = 1.0
    known: WorkingSet = field(default_factory=WorkingSet)
    _plants: dict[Point, Plant] = field(default_factory=dict)

    def points(self, quantity: Quantity) -> list[Point]:
        family = self.case.family
        if quantity.scope == "mean":
            return list(quadrature(family))
        if quantity.scope == "nominal":
            return [family.centre]
        # A plant that has once been unstable is the worst for everything until a better one is known.
        return list(dict.fromkeys(self.known.plants[quantity] + self.known.unstable[-2:])) or [family.centre]

    def loops(self, controller: Controller, points: Sequence[Point]) -> dict[Point, Loop] | None:
        """The loops with these plants, the nominal one and those known to be risky, if all are stable."""
        loops = {}
        for point in dict.fromkeys([*self.known.unstable[::-1], *points, self.case.family.centre]):
            if point not in self._plants:
                self._plants[point] = self.case.family.at(point)
            loops[point] = Loop(self._plants[point], controller, self.case.weights, _STABILITY_POINTS)
            if not loops[point].stable:
                return None
        return loops


class Search:
    """Implements `Program`. Its grids suit the design at which it is made."""

    def __init__(
        self, task: Task, space: Space, points: dict[Quantity, list[Point]], loops: dict[Point, Loop]
    ) -> None:
        self.task, self.space, self.bounds, self._points = task, space, space.bounds, points
        self._used = list(dict.fromkeys(point for some in points.values() for point in some))
        self._means = {q: quadrature(task.case.family) for q in points if q.scope == "mean"}
        self._meshes = {point: self._mesh(point, loops[point]) for point in self._used}
        self._state: _State | None = None
        self._seen: dict[bytes, Evaluation | None] = {}
        self.boldest: tuple[float, Array] | None = None  # the lowest objective that nearly met the rules
        self.best: dict[bool, tuple[Evaluation, Array]] = {}  # by whether it has SAFE slack

    @classmethod
    def at(cls, task: Task, space: Space, values: Values) -> Search | None:
        """A search that starts from `values`; None if it cannot, as when that design is unstable."""
        task.watch.check()
        points = {quantity: task.points(quantity) for quantity in task.goal.quantities}
        try:
            loops = task.loops(space.build(values), [point for some in points.values() for point in some])
        except Unbuildable:
            return None
        search = cls(task, space, points, loops) if loops else None
        return search if search and search.evaluate(space.coordinates(values)) else None

    def _mesh(self, point: Point, loop: Loop) -> Mesh:
        task = self.task
        omega = distinct(np.append(working_grid(loop, task.density), task.known.peaks[point]), 1e-6)
        timed = {
            q: q.metric
            for q, some in self._points.items()
            if point in some and isinstance(q.metric, Transient)
        }
        # Integrals in the objective forgive a coarse grid; shapes and limits do not.
        ruled = {rule.quantity for rule in task.goal.constraints}
        points = (
            FINE
            if any(q in ruled or metric.unit or q.name == "tv" for q, metric in timed.items())
            else COARSE
        )
        times = working_times(loop, {metric.signal for metric in timed.values()}, points) if timed else None
        return Mesh(frozen(1j * omega), times, band(loop).low, period(loop))

    def _rows(self, quantity: Quantity, loops: dict[Point, Loop]) -> Rows:
        parts = [quantity.metric.rows(loops[point], self._meshes[point]) for point in self._points[quantity]]
        if quantity.scope != "mean":
            return _stack(parts)
        weights = np.array([list(self._means[quantity].values())])
        return _combine(_stack([_worst(part, quantity) for part in parts]), weights)

    def _term(self, quantity: Quantity, weight: float, loops: dict[Point, Loop]) -> Rows:
        rows = self._rows(quantity, loops)
        if (weight < 0) != quantity.metric.higher_is_better:
            rows = _worst(rows, quantity)
        return Rows(weight * rows.values, lambda tangent: weight * rows.jacobian(tangent))

    def _rule(self, rule: Constraint, loops: dict[Point, Loop]) -> Rows:
        quantity, margin = rule.quantity, self.task.known.margins[rule]
        if quantity.scope == "mean" or rule.upper == quantity.metric.higher_is_better:
            return relative_excess(
                _worst(self._rows(quantity, loops), quantity), rule.limit, margin, rule.upper
            )
        excess = quantity.metric.excess
        return _stack([excess(loops[p], self._meshes[p], rule.limit, margin) for p in self._points[quantity]])

    def _compute(self, z: Array) -> _State | None:
        task, values = self.task, self.space.values(z)
        task.watch.check()
        task.watch.evaluations += 1
        try:
            controller = self.space.build(values)
        except Unbuildable:
            return None
        if not (loops := task.loops(controller, self._used)):
            return None
        terms = [self._term(quantity, weight, loops) for quantity, weight in task.goal.objective.items()]
        rules = [self._rule(rule, loops) for rule in task.goal.constraints]
        if not all(np.isfinite(rows.values).all() for rows in terms + rules):
            return None
        cost, gradient = task.cost(np.array(list(values.values()))) if task.cost else (0.0, None)
        evaluation = Evaluation(
            [np.array([cost])] * bool(task.cost) + [term.values for term in terms],
            np.concatenate([np.zeros(0), *(rule.values for rule in rules)]),
        )
        return _State(z.tobytes(), controller, evaluation, terms + rules, gradient)

    def _visit(self, z: Array) -> _State | None:
        if not self._state or self._state.key != z.tobytes():
            self._state = None  # frees the last iterate's samples before the next are made
            self._state = self._compute(z)
        return self._state

    def evaluate(self, z: Array) -> Evaluation | None:
        if z.tobytes() not in self._seen:
            state = self._visit(z)
            self._seen[z.tobytes()] = at = state.evaluation if state else None
            if at:
                self._keep(at, z)
        return self._seen[z.tobytes()]

    def _keep(self, at: Evaluation, z: Array) -> None:
        merit = at.objective + 3 * abs(at.objective) * max(at.violation, 0)
        if at.violation < 0.05 and (not self.boldest or merit < self.boldest[0]):
            self.boldest = merit, z.copy()
        for safe in {False, at.violation < -SAFE}:
            if safe not in self.best or at.rank < self.best[safe][0].rank:
                self.best[safe] = at, z.copy()
                self.task.watch.record(at)

    def jacobian(self, z: Array) -> Array:
        state = self._visit(z)
        assert state is not None
        self.task.watch.record(state.evaluation)
        tangent = self.space.tangent(z, state.controller)
        cost = [] if state.cost_gradient is None else [state.cost_gradient @ self.space.slopes(z)]
        return np.vstack([*cost, *(rows.jacobian(tangent) for rows in state.rows)])

    def forget(self) -> None:
        """Drop what was computed, to free its memory or because the margins have changed."""
        self._state = None
        self._seen.clear()

    def excesses(self, z: Array) -> dict[Constraint, float]:
        """How each rule stands on these grids, margin included."""
        state, rules = self._visit(z), self.task.goal.constraints
        assert state is not None
        found = state.rows[len(state.rows) - len(rules) :]
        return {rule: float(rows.values.max()) for rule, rows in zip(rules, found, strict=True)}
