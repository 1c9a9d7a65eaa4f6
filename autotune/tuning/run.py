"""`tune` and `check`: from a problem object or a controller to a result."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from autotune.controllers.base import Controller
from autotune.errors import InputError
from autotune.problem.case import Case
from autotune.problem.goal import Goal
from autotune.problem.method import Problem
from autotune.problem.space import Unbuildable
from autotune.result import Design, Result, SolverReport
from autotune.tuning.best import Designs
from autotune.tuning.context import require_fit, working_on
from autotune.tuning.levels import level_with
from autotune.tuning.optimizer import optimize
from autotune.tuning.relaxing import relaxed
from autotune.tuning.results import conclude, result_of
from autotune.tuning.task import Task
from autotune.tuning.verdict import Verdict, require_applicable
from autotune.tuning.watch import Watch

_REMEDY = 'more freedom (freedom = "gains", another form), another method, or --solver optuna'


def tune(
    problem: Problem[Any], watch: Watch | None = None, start: Result | None = None, compare: bool = True
) -> Result:
    """`start`, a result of a similar problem, is tried before the seed. `compare` adds the baselines."""
    case, watch = problem.case, watch or Watch()
    watch.time_limit = case.solver.time_limit
    with working_on(case):
        designs = seeded(problem, watch)
        seed = designs.best
        designs, warnings = improved(designs, start)
        baselines = _baselines(problem) if compare and not watch.halted else {}
        if not watch.halted:
            seed.verdict.complete()
        warnings += problem.warnings
        result = conclude(designs, problem.name, seed.verdict.design(seed.values), warnings, _REMEDY)
    notes = ["No goal was given, so this is the method's default."] * (case.goal is None)
    if case.goal and not case.goal.objective:
        notes.append("The objective is the default one. Your rules replace the default rules.")
    return replace(result, baselines=baselines, notes=[*problem.notes, *notes, *result.notes])


def goal_of(problem: Problem[Any]) -> Goal:
    """The case's goal. One that gives only rules takes the default objective, but no default rule."""
    given = problem.case.goal
    if given and given.objective:
        return given
    default = problem.default_goal()
    return Goal(default.objective, given.constraints) if given else default


def seeded(problem: Problem[Any], watch: Watch) -> Designs:
    """The method's closed-form rule, verified against the goal."""
    space = problem.first_level
    try:
        goal = goal_of(problem)
        require_applicable(problem.case, goal, space.build(space.seed))
    except Unbuildable as error:
        raise InputError(f"method: {error}") from None
    designs = Designs(Task(problem.case, goal, watch))
    designs.verify(space, space.seed)
    return designs


def improved(designs: Designs, start: Result | None) -> tuple[Designs, list[str]]:
    """Optimize from `start` or else from the seed, and relax the default rules if they are out of reach."""
    task, seed = designs.task, designs.best
    if task.case.solver.name == "none":
        task.watch.stop = "closed-form rule"
        return designs, []
    warm = start and level_with(seed.space, start.variables)
    if not (warm and optimize(designs, *warm)):
        optimize(designs, seed.space, seed.values)
    return relaxed(designs) if designs.needs_relaxing else (designs, [])


def _baselines(problem: Problem[Any]) -> dict[str, Design]:
    return {
        name: Verdict(problem.case, Goal({}), other).complete().design({})
        for name, other in problem.baselines().items()
    }


def check(case: Case, controller: Controller | None = None) -> Result:
    watch, goal = Watch(), case.goal or Goal({})
    with working_on(case):
        controller = require_fit(case, controller)
        require_applicable(case, goal, controller)
        verdict = Verdict(case, goal, controller).complete()
    return result_of(verdict, "check", {}, SolverReport("none", "nothing to vary", 0, watch.seconds), [])
