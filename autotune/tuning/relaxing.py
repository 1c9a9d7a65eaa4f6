"""Loosen the default limits that a plant cannot reach. A user's own rule is never touched."""

from __future__ import annotations

import math
from dataclasses import replace

from autotune.problem.goal import Constraint, Goal
from autotune.tuning.best import Candidate, Designs
from autotune.tuning.optimizer import optimize
from autotune.tuning.task import Task

# At the very best value of a limit nothing is left for performance, the less so the harder the plant.
_LEAST_ROOM, _MOST_ROOM, _ROOM_PER_EXCESS = 1.1, 1.3, 0.25


def _again(old: Task, goal: Goal, *starts: Candidate) -> Designs:
    """A fresh optimization that tries each start until one ends feasible."""
    designs = Designs(
        Task(old.case, goal, old.watch, old.cost if goal.objective == old.goal.objective else None)
    )
    for start in starts:
        designs.verify(start.space, start.values)
    any(optimize(designs, start.space, start.values) for start in starts)
    return designs


def _meets(candidate: Candidate, rules: list[Constraint]) -> bool:
    return all(rule.holds(candidate.verdict.value(rule.quantity)) for rule in rules)


def relaxed(failed: Designs) -> tuple[Designs, list[str]]:
    """Optimize again under the nearest default limits that can be met, and say which were changed.

    Limits are settled in the goal's order, each as tight as the earlier ones allow.
    """
    task, seed, nearest = failed.task, failed.verified[0], failed.best
    kept, warnings = [rule for rule in task.goal.constraints if not rule.default], []
    for rule in (rule for rule in task.goal.constraints if rule.default):
        goal = Goal({rule.quantity: 1.0 if rule.upper else -1.0}, tuple(kept))
        if any(_meets(candidate, [*kept, rule]) for candidate in failed.verified):
            kept.append(replace(rule, default=False))
            continue
        nearest = _again(task, goal, nearest, failed.best).best
        value = nearest.verdict.value(rule.quantity)
        if not nearest.verdict.feasible or math.isnan(value) or task.watch.halted:
            return failed, []
        if rule.holds(value):
            kept.append(replace(rule, default=False))
        elif math.isfinite(value):
            room = min(_LEAST_ROOM + _ROOM_PER_EXCESS * rule.excess(value), _MOST_ROOM)
            kept.append(rule.at(float(f"{value * room if rule.upper else value / room:.3g}")))
            warnings.append(
                f"the default limit {rule.text} was out of reach (best {value:.4g}); "
                f"relaxed to {kept[-1].text}"
            )
        else:
            warnings.append(f"the default limit {rule.text} was dropped: {rule.quantity} is infinite here")
    final = _again(task, Goal(task.goal.objective, tuple(kept)), seed, nearest)
    return (final, warnings) if final.best.verdict.feasible else (failed, [])
