"""`tune` and `check`: from a problem object or a controller to a result."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from autotune.controllers.base import Controller
from autotune.errors import InputError, located
from autotune.problem.case import Case
from autotune.problem.goal import Goal
from autotune.problem.method import Problem
from autotune.problem.space import Space, Unbuildable, Values
from autotune.result import Design, Result, SolverReport
from autotune.tuning import advice
from autotune.tuning.optimizer import Optimizer
from autotune.tuning.relaxing import relaxed
from autotune.tuning.search import Task
from autotune.tuning.verdict import Verdict, require_applicable
from autotune.tuning.watch import Watch

_REMEDY = 'more freedom (freedom = "gains", another form), another method, or --solver optuna'


@cache
def _thread_pools(with_scipy: bool) -> Any:
    """Finding the libraries is slow, so it is done again only once SciPy has brought its own."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def working_on(case: Case) -> Iterator[None]:
    """Errors name the file. BLAS threads only slow matrices this small, and overflow is seen as NaN."""
    with (
        located(case.origin),
        _thread_pools("scipy.linalg" in sys.modules).limit(limits=1),
        np.errstate(all="ignore"),
    ):
        yield


def goal_of(problem: Problem[Any]) -> Goal:
    """The case's goal. One that gives only rules takes the default objective, but no default rule."""
    given = problem.case.goal
    if given and given.objective:
        return given
    default = problem.default_goal()
    return Goal(default.objective, given.constraints) if given else default


def result_of(
    verdict: Verdict, method: str, values: Values, solver: SolverReport, warnings: Sequence[str]
) -> Result:
    """The result for a completed verdict."""
    case, notes = verdict.case, advice.on_design(verdict)
    if case.family.uncertain:
        notes.append("Metrics are the worst found over the plants. The search is numerical, not a proof.")
    return Result(
        **vars(verdict.design(values)),
        status="feasible" if verdict.feasible else "infeasible",
        method=method,
        goal=verdict.goal.to_dict(),
        objective=verdict.objective if verdict.goal.objective else np.nan,
        constraints=verdict.checks(),
        seed=None,
        solver=solver,
        case=case,
        warnings=list(dict.fromkeys([*case.warnings, *advice.on_verdict(verdict), *warnings])),
        notes=notes,
    )


def conclude(optimizer: Optimizer, method: str, seed: Design, warnings: Sequence[str], remedy: str) -> Result:
    """The result for the best design of an optimization. `remedy` is what to try if it is infeasible."""
    # The report's metrics visit more plants than the goal's did, and any of them may prove unstable.
    best = None
    hurried = optimizer.halted and optimizer.task.case.family.uncertain
    while best is not optimizer.best:
        best = optimizer.best
        if not hurried:  # searching the ranges for every other metric could take longer than the search had
            best.verdict.complete()
    watch = optimizer.task.watch
    solver = SolverReport(
        optimizer.solver_name, watch.reason or optimizer.stop, watch.evaluations, watch.seconds
    )
    searched = advice.on_search(optimizer, remedy) if optimizer.solver_name != "none" else []
    searched += [
        "only the goal's metrics were searched over the ranges; `autotune check` gives them all"
    ] * hurried
    result = result_of(best.verdict, method, best.values, solver, [*warnings, *searched])
    return replace(result, seed=seed, history=watch.history)


def _level_with(first: Space, values: Values) -> tuple[Space, Values] | None:
    """The level of freedom that has these variables, and their values within its bounds."""
    level: Space | None = first
    while level and set(level.names) != set(values):
        level = level.widen(level.seed)
    if level is None:
        return None
    inside = {v.name: min(max(values[v.name], v.lower), v.upper) for v in level.variables}
    return level.rescale(inside) if level.rescale else level, inside


def tune(
    problem: Problem[Any], watch: Watch | None = None, start: Result | None = None, compare: bool = True
) -> Result:
    """`start`, a result of a similar problem, is tried before the seed. `compare` adds the baselines."""
    case, watch = problem.case, watch or Watch()
    watch.time_limit = case.solver.time_limit
    with working_on(case):
        space = problem.first_level
        try:
            goal, warnings = goal_of(problem), list[str]()
            require_applicable(case, goal, space.build(space.seed))
        except Unbuildable as error:
            raise InputError(f"method: {error}") from None
        optimizer = Optimizer(Task(case, goal, watch))
        seed = optimizer.verify(space, space.seed)
        if case.solver.name == "none":
            optimizer.stop = "closed-form rule"
        else:
            if start and (level := _level_with(space, start.variables)):
                optimizer.run(*level)
            if not any(candidate.verdict.feasible for candidate in optimizer.candidates[1:]):
                optimizer.run(space, space.seed)
            if optimizer.needs_relaxing:
                optimizer, warnings = relaxed(optimizer)
        others = problem.baselines() if compare and not optimizer.halted else {}
        baselines = {
            name: Verdict(case, Goal({}), other).complete().design({}) for name, other in others.items()
        }
        warnings += problem.warnings
        if not optimizer.halted:
            seed.verdict.complete()
        result = conclude(optimizer, problem.name, seed.verdict.design(seed.values), warnings, _REMEDY)
    notes = ["No goal was given, so this is the method's default."] * (case.goal is None)
    if case.goal and not case.goal.objective:
        notes.append("The objective is the default one. Your rules replace the default rules.")
    return replace(result, baselines=baselines, notes=[*problem.notes, *notes, *result.notes])


def require_fit(case: Case, controller: Controller | None) -> Controller:
    """The given controller, or else the case's own, provided that it fits the plant."""
    controller = controller or case.controller
    if controller is None:
        raise InputError(
            "there is no controller to start from: add a [controller] table, or pass --controller"
        )
    if controller.shape != case.plant.shape[::-1]:
        sizes = (*controller.shape, *case.plant.shape[::-1])
        raise InputError(
            "the controller is for {} inputs and {} outputs, but the plant has {} and {}".format(*sizes)
        )
    return controller


def check(case: Case, controller: Controller | None = None) -> Result:
    watch, goal = Watch(), case.goal or Goal({})
    with working_on(case):
        controller = require_fit(case, controller)
        require_applicable(case, goal, controller)
        verdict = Verdict(case, goal, controller).complete()
    return result_of(verdict, "check", {}, SolverReport("none", "nothing to vary", 0, watch.seconds), [])
