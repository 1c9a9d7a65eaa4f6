"""Verification. It judges a controller afresh, apart from any solver, and alone decides feasibility."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cached_property

from autotune.analysis.loop import Loop
from autotune.analysis.metrics import METRICS
from autotune.analysis.ranges.worstcase import Assessment, Finding, Unstable
from autotune.controllers.base import Controller
from autotune.controllers.network import pid_of
from autotune.errors import InputError, located
from autotune.plant.model import Point
from autotune.problem.case import Case
from autotune.problem.goal import Constraint, Goal, Quantity
from autotune.problem.space import Values
from autotune.result import Design, RuleCheck

_ACTIVE = 0.005  # a rule with less slack than this is holding the design back
_SMALL = 2  # loops, whose samples take a few megabytes


def applicable(case: Case, goal: Goal, controller: Controller) -> Goal:
    """The goal without the default rules that mean nothing for this kind of controller."""
    loop = Loop(case.plant, controller, case.weights)
    rules = (rule for rule in goal.constraints if not (rule.default and rule.quantity.metric.missing(loop)))
    return Goal(goal.objective, tuple(rules))


def require_applicable(case: Case, goal: Goal, controller: Controller) -> None:
    loop = Loop(case.plant, controller, case.weights)
    for quantity in goal.quantities:
        if lack := quantity.metric.missing(loop):
            raise InputError(f"goal: {quantity.name} needs {lack}")
        with located(f"goal: {quantity}"):
            quantity.metric.rows_of(loop)


class Verdict:
    """The goal's figures for one controller. `complete` adds every other metric."""

    def __init__(self, case: Case, goal: Goal, controller: Controller) -> None:
        self.case, self.goal, self.controller = case, goal, controller
        self.unstable_at: Point | None = None
        self.findings: dict[Quantity, Finding] = {}
        ruled = {rule.quantity.metric.name for rule in goal.constraints}
        self._assessment = Assessment(case.family, controller, case.weights, ruled)
        self._measure(goal.quantities)

    def _measure(self, quantities: Iterable[Quantity]) -> None:
        quantities = [q for q in quantities if q not in self.findings]
        try:
            self._assessment.prepare([q.metric for q in quantities if q.scope == "worst"])
            self.findings |= {q: self._assessment.find(q.metric, q.scope) for q in quantities}
        except Unstable as unstable:
            self.unstable_at, self.findings = unstable.point, {}
        # One small loop keeps its samples for the metrics that `complete` adds later.
        self._assessment.release(int(not self.case.family.uncertain and max(self.case.plant.shape) <= _SMALL))

    def complete(self) -> Verdict:
        if self.stable:
            self._measure(self._reported)
        return self

    def audit(self) -> Verdict:
        """Add the figures on which the warnings about a design rest."""
        loop, pid = Loop(self.case.plant, self.controller), pid_of(self.controller)
        names = ["Ms", "noise_gain", "input_noise", "crossover", "setting_margin"]
        names += ["integrity"] * (min(loop.plant.shape) > 1) + ["offset"] * bool(pid and not pid.Ki.any())
        if self.stable:
            self._measure(Quantity(name) for name in names if not METRICS[name].missing(loop))
        return self

    def worst_plant(self, quantity: Quantity) -> Point:
        return next(iter(self.findings[quantity].plants))

    @property
    def worst_plants(self) -> set[Point]:
        """The nominal plant, and the worst one for Ms and for each rule."""
        quantities = {
            Quantity("Ms"),
            *(rule.quantity for rule in self.goal.constraints),
        } & self.findings.keys()
        return {self.case.family.centre, *map(self.worst_plant, quantities)}

    @cached_property
    def _reported(self) -> list[Quantity]:
        loop = Loop(self.case.plant, self.controller, self.case.weights)
        named = {quantity.name for quantity in self.goal.quantities if not quantity.signal}
        return [
            Quantity(n)
            for n, m in METRICS.items()
            if not m.missing(loop) and (n in named or not m.on_request)
        ]

    @property
    def stable(self) -> bool:
        return self.unstable_at is None

    def value(self, quantity: Quantity) -> float:
        return self.findings[quantity].value if self.stable else math.nan

    @property
    def objective(self) -> float:
        return float(sum(weight * self.value(quantity) for quantity, weight in self.goal.objective.items()))

    @property
    def broken(self) -> list[Constraint]:
        return [rule for rule in self.goal.constraints if not rule.holds(self.value(rule.quantity))]

    @property
    def feasible(self) -> bool:
        return self.stable and not self.broken

    def excess(self, rule: Constraint) -> float:
        value = self.value(rule.quantity)
        return math.inf if math.isnan(value) else rule.excess(value)

    def design(self, variables: Values) -> Design:
        order = {name: k for k, name in enumerate(METRICS)}
        found = sorted(self.findings.items(), key=lambda item: order[item[0].name])
        metrics = {str(quantity): value for quantity, (value, _) in found if not math.isnan(value)}
        return Design(dict(variables), self.controller, metrics, self.stable)

    def checks(self) -> list[RuleCheck]:
        checks = []
        for rule in self.goal.constraints:
            quantity, worst = rule.quantity, None
            value = self.value(quantity)
            if self.case.family.uncertain and quantity.scope == "worst":
                worst = self.case.family.describe(self.unstable_at or self.worst_plant(quantity))
            met, slack = rule.holds(value), -rule.excess(value)
            active = met and slack < _ACTIVE and quantity.name != "integrity"  # which never has slack
            checks.append(RuleCheck(rule.text, str(quantity), rule.limit, value, slack, met, active, worst))
        return checks
