"""Loosen the default limits that a plant cannot reach. A user's own rule is never touched."""

from __future__ import annotations

import math
from dataclasses import replace

from autotune.problem.goal import Constraint, Goal
from autotune.tuning.optimizer import Candidate, Optimizer
from autotune.tuning.search import Task


def _again(old: Task, goal: Goal, *starts: Candidate) -> Optimizer:
    """A fresh optimization that tries each start until one ends feasible."""
    optimizer = Optimizer(
        Task(old.case, goal, old.watch, old.cost if goal.objective == old.goal.objective else None)
    )
    for start in starts:
        optimizer.verify(start.space, start.values)
    for start in starts:
        known = len(optimizer.candidates)
        optimizer.run(start.space, start.values)
        if any(candidate.verdict.feasible for candidate in optimizer.candidates[known:]):
            break
    return optimizer


def _meets(candidate: Candidate, rules: list[Constraint]) -> bool:
    return all(rule.holds(candidate.verdict.value(rule.quantity)) for rule in rules)


def relaxed(failed: Optimizer) -> tuple[Optimizer, list[str]]:
    """Optimize again under the nearest default limits that can be met, and say which were changed.

    Limits are settled in the goal's order, each as tight as the earlier ones allow.
    """
    task, seed, nearest = failed.task, failed.candidates[0], failed.best
    kept, warnings = [rule for rule in task.goal.constraints if not rule.default], []
    for rule in (rule for rule in task.goal.constraints if rule.default):
        goal = Goal({rule.quantity: 1.0 if rule.upper else -1.0}, tuple(kept))
        if any(_meets(candidate, [*kept, rule]) for candidate in failed.candidates):
            kept.append(replace(rule, default=False))
            continue
        nearest = _again(task, goal, nearest, failed.best).best
        value = nearest.verdict.value(rule.quantity)
        if not nearest.verdict.feasible or math.isnan(value) or failed.halted:
            return failed, []
        if rule.holds(value):
            kept.append(replace(rule, default=False))
        elif math.isfinite(value):
            # At the very best value nothing is left for performance, the less so the harder the plant.
            room = min(1.1 + rule.excess(value) / 4, 1.3)
            kept.append(rule.at(float(f"{value * room if rule.upper else value / room:.3g}")))
            warnings.append(
                f"the default limit {rule.text} was out of reach (best {value:.4g}); "
                f"relaxed to {kept[-1].text}"
            )
        else:
            warnings.append(f"the default limit {rule.text} was dropped: {rule.quantity} is infinite here")
    final = _again(task, Goal(task.goal.objective, tuple(kept)), seed, nearest)
    return (final, warnings) if final.best.verdict.feasible else (failed, [])
