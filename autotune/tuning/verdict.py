"""Verification. It judges a controller afresh, apart from any solver, and alone decides feasibility."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cached_property

from autotune.analysis.loop import Loop
from autotune.analysis.metrics import METRICS
from autotune.analysis.ranges.worstcase import Assessment, Finding, Unstable
from autotune.controllers.base import Controller
from autotune.errors import InputError
from autotune.plant.model import Point
from autotune.problem.case import Case
from autotune.problem.goal import Constraint, Goal, Quantity
from autotune.problem.space import Values
from autotune.result import Design, RuleCheck

_ACTIVE = 0.005  # a rule with less slack than this is holding the design back


def require_applicable(case: Case, goal: Goal, controller: Controller) -> None:
    loop = Loop(case.plant, controller, case.weights)
    for quantity in goal.quantities:
        if lack := quantity.metric.missing(loop):
            raise InputError(f"goal: {quantity.name} needs {lack}")


class Verdict:
    """The goal's figures for one controller. `complete` adds every other metric."""

    def __init__(self, case: Case, goal: Goal, controller: Controller) -> None:
        self.case, self.goal, self.controller = case, goal, controller
        self.unstable_at: Point | None = None
        self.findings: dict[Quantity, Finding] = {}
        ruled = {rule.quantity.name for rule in goal.constraints}
        self._assessment = Assessment(case.family, controller, case.weights, ruled)
        self._measure(goal.quantities)

    def _measure(self, quantities: Iterable[Quantity]) -> None:
        quantities = [q for q in quantities if q not in self.findings]
        try:
            self._assessment.prepare([q.metric for q in quantities if q.scope == "worst"])
            self.findings |= {q: self._assessment.find(q.metric, q.scope) for q in quantities}
        except Unstable as unstable:
            self.unstable_at, self.findings = unstable.point, {}
        self._assessment.release()

    def complete(self) -> Verdict:
        if self.stable:
            self._measure(self._reported)
        return self

    @cached_property
    def _reported(self) -> list[Quantity]:
        loop = Loop(self.case.plant, self.controller, self.case.weights)
        named = {quantity.name for quantity in self.goal.quantities}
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
                worst = self.case.family.describe(
                    self.unstable_at or next(iter(self.findings[quantity].plants))
                )
            met, slack = rule.holds(value), -rule.excess(value)
            checks.append(
                RuleCheck(
                    rule.text, str(quantity), rule.limit, value, slack, met, met and slack < _ACTIVE, worst
                )
            )
        return checks
