"""Solve on coarse grids, verify, teach the grids what they missed, and solve again."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass

import numpy as np

from autotune.arrays import Array
from autotune.problem.program import TOLERANCE, Evaluation, Solver
from autotune.problem.space import Space, Values
from autotune.solvers import chosen
from autotune.solvers.slsqp import Slsqp
from autotune.tuning.search import MARGIN, SAFE, Search, Task
from autotune.tuning.verdict import Verdict
from autotune.tuning.watch import Halt

_ROUNDS = 14
_PASSING_EFFORT = 0.4  # for a level that only supplies the start of the next


@dataclass(frozen=True)
class Candidate:
    space: Space
    values: Values
    verdict: Verdict
    cost: float

    @property
    def objective(self) -> float:
        total = self.cost + self.verdict.objective
        return math.inf if math.isnan(total) else total

    @property
    def rank(self) -> tuple[bool, bool, float, float]:
        """Smaller is better: feasible designs by their objective, then stable ones by their worst rule."""
        verdict = self.verdict
        excess = max(map(verdict.excess, verdict.broken), default=0.0)
        return not verdict.stable, not verdict.feasible, excess, self.objective


class Optimizer:
    """`candidates` only ever holds verified designs, so the best of them is always safe to return."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.candidates: list[Candidate] = []
        self._used: dict[str, None] = {}
        self.stop = "not started"
        self.bounded: dict[str, float] = {}  # variables that a bound stopped at a narrower level
        self._searches: list[Search] = []
        self._rng = np.random.default_rng(task.case.solver.seed)
        self._solvers: list[Solver] = []
        self._fallback: Solver | None = None

    @property
    def best(self) -> Candidate:
        return min(self.candidates, key=lambda candidate: candidate.rank)

    @property
    def solver_name(self) -> str:
        """The solvers that ran, such as "optuna+scipy"."""
        return "+".join(self._used) or self.task.case.solver.name

    @property
    def halted(self) -> bool:
        return self.task.watch.reason is not None

    @property
    def needs_relaxing(self) -> bool:
        verdict = self.best.verdict
        return verdict.stable and any(rule.default for rule in verdict.broken) and not self.halted

    def judge(self, space: Space, values: Values) -> Candidate:
        task = self.task
        cost = task.cost(np.array(list(values.values())))[0] if task.cost else 0.0
        return Candidate(space, values, Verdict(task.case, task.goal, space.build(values)), cost)

    def verify(self, space: Space, values: Values) -> Candidate:
        self.candidates.append(self.judge(space, values))
        return self.candidates[-1]

    def run(self, space: Space, values: Values) -> None:
        """Optimize from `values` through this level and every wider one."""
        task = self.task
        for candidate in self.candidates:
            task.known.learn_plants(candidate.verdict)
        smooth = all(quantity.metric.smooth for quantity in task.goal.objective)
        self._solvers, self._fallback = chosen(task.case.solver, smooth)
        task.density = 1 if self._solvers[-1].uses_gradients else 3
        passed: list[tuple[Space, Values, Evaluation | None]] = []
        taught = deepcopy(task.known)
        try:
            while True:
                passing = space.widen(values) is not None
                if passing and space.free and (start := self._start(space, values)):
                    z = self._solve(*start, self._solvers, _PASSING_EFFORT)
                    passed.append((space, values, start[0].evaluate(z)))
                    values = space.values(z)
                    self.bounded |= {
                        variable.name: values[variable.name] for variable in space.stopped(values)
                    }
                if not (wider := space.widen(values)):
                    break
                space, values = wider, wider.seed
            self._last_level(space, values)
            # More freedom is never worse: a narrower level that came close is finished as it would be alone.
            for space, values, at in passed[::-1] if self._solvers[0].uses_gradients else ():
                if at and not at.rank[0] and self._rivals(at.objective):
                    task.known = deepcopy(taught)
                    self._exchange(space, values, self._solvers)
        except Halt as halt:
            self.stop = str(halt)
        if self.candidates:
            self._salvage()

    def _rivals(self, objective: float) -> bool:
        best = self.best
        return not best.verdict.feasible or objective - 0.004 * abs(objective) < best.objective

    def _last_level(self, space: Space, values: Values) -> None:
        if not space.free:
            self.stop = "nothing to vary"
            self.verify(space, values)
            return
        if not self._exchange(space, values, self._solvers):
            self.stop = "no usable start"
            return
        if self.needs_relaxing:  # relaxing asks afresh how far each default limit can be reached
            return
        if not self.best.verdict.feasible and self._fallback:
            nearest = self.best if self.best.space.names == space.names else None
            self._exchange(space, nearest.values if nearest else values, [self._fallback])
        size = len(space.free)
        for _ in range(0 if size > 60 or not self._solvers[-1].uses_gradients else 1 if size > 12 else 3):
            if self.best.verdict.feasible:
                break
            z = space.coordinates(values) + self._rng.normal(size=size) * 1.5 / math.sqrt(size)
            self._exchange(space, space.values(np.clip(z, *space.bounds)), self._solvers[-1:])

    def _trial_starts(self, space: Space, z: Array) -> Iterator[Array]:
        """The start itself; then slower and faster versions of it; then points at random around it."""
        yield z
        together = np.array([variable.by_ratio for variable in space.free]) * math.log(2)
        for power in (1, -1, 2, -2, 3, -3, 4, 5, 6, 7, 9) if together.any() else ():
            yield z + power * together
        for share in (0.7, 0.4, 0.0) if z.any() else ():
            yield share * z
        for k in range(min(400, 60 * len(z))):
            yield z + self._rng.normal(size=len(z)) * (0.3, 0.7, 1.5, 2.5)[k % 4]

    def _start(self, space: Space, values: Values) -> tuple[Search, Array] | None:
        for z in self._trial_starts(space, space.coordinates(values)):
            moved = space.values(np.clip(z, *space.bounds))
            if search := Search.at(self.task, space, moved):
                if self._searches:
                    self._searches[-1].forget()
                self._searches.append(search)
                return search, space.coordinates(moved)
        return None

    def _solve(
        self, search: Search, z: Array, solvers: list[Solver], effort: float, near: bool = False
    ) -> Array:
        for solver in solvers:
            self._used[solver.name] = None
            z, self.stop = solver.solve(search, z, effort, near)
        return z

    def _exchange(self, space: Space, values: Values, solvers: list[Solver]) -> bool:
        """Alternate solving and verifying until they agree. False if there was nowhere to start."""
        known, last, near = self.task.known, None, False
        for round_ in range(_ROUNDS):
            if not (start := self._start(space, values)):
                return round_ > 0
            search, before = start
            if last and last.verdict.stable:
                self._tighten(last.verdict, search, before)
            z = self._solve(search, before, solvers[-1:] if round_ else solvers, 1.0, near=near)
            values = space.values(z)
            last = self.verify(space, values)
            # After a long way, the grids and the scaling no longer suit the design.
            near = self.stop != "iteration limit" and np.abs(z - before).max() < 2
            if last.verdict.unstable_at in (self.task.case.family.centre, *known.unstable):
                break  # only the sampled loop is unstable, which the search cannot see
            if last.verdict.stable and self._finished(search, before, z, last, near, again=round_ > 0):
                break
            known.learn_plants(last.verdict)
            known.learn_peaks(last.verdict)
            if space.rescale and not space.stopped(values):
                space = space.rescale(values)
        return True

    def _finished(
        self, search: Search, before: Array, z: Array, last: Candidate, near: bool, again: bool
    ) -> bool:
        """Whether another round, after this one from `before` to z, is unlikely to gain anything."""
        expected, begun, verdict = search.evaluate(z), search.evaluate(before), last.verdict
        assert expected is not None and begun is not None
        if not verdict.feasible:
            return expected.violation > max(TOLERANCE, 0.9 * begun.violation)
        size = abs(expected.objective) + 1e-3 * abs(begun.objective)
        gained = begun.objective - expected.objective > 2e-3 * size
        if (again and not gained) or last.space.stopped(last.values):
            return True
        held_back = any(
            seen > -2 * TOLERANCE and verdict.excess(rule) < -1e-3 and rule.quantity.metric.smooth
            for rule, seen in search.excesses(z).items()
        )
        agrees = abs(last.objective - expected.objective) <= 3e-3 * size and not held_back
        return agrees and near and (self.stop == "converged" or not gained)

    def _tighten(self, verdict: Verdict, search: Search, z: Array) -> None:
        """Aim further inside any rule that verification finds worse than even the improved grids do."""
        margins = self.task.known.margins
        seen, before = search.excesses(z), dict(margins)
        for rule in verdict.broken:
            unseen = verdict.excess(rule) - (seen[rule] - margins[rule])
            if seen[rule] <= TOLERANCE or (
                rule.quantity.metric.smooth and unseen > margins[rule] - MARGIN + TOLERANCE
            ):
                margins[rule] = min(max(MARGIN + unseen, margins[rule] + MARGIN), 8 * margins[rule], 0.2)
        if margins != before:
            search.forget()

    def _step_inside(self) -> None:
        """A gradient solver closes in from outside the rules, so its last iterate needs a step back."""
        watch = self.task.watch
        found = [(*search.boldest, search) for search in self._searches if search.boldest]
        if not found or watch.grace or not self.task.goal.constraints:
            return
        _, z, search = min(found, key=lambda entry: entry[0])
        watch.grace = watch.evaluations + 10
        with suppress(Halt):
            Slsqp().attempt(search, z, -1.01 * SAFE)

    def _salvage(self) -> None:
        """Verify the promising points that a halt, a narrower level or a spent budget left unjudged."""
        if self.best.verdict.feasible and not self.halted and self.best is not self.candidates[0]:
            return
        if self.halted:
            self._step_inside()
        points = [(at, search.space, z) for search in self._searches for at, z in search.best.values()]
        points.sort(key=lambda point: point[0].rank)
        safe = [point for point in points if point[0].violation < -TOLERANCE * 10]
        for at, space, z in [*points[:1], *safe[:2]]:
            if not self.best.verdict.feasible or (at.rank[0] == 0 and at.objective < self.best.objective):
                self.verify(space, space.values(z))
