"""`retune`: the smallest relative change of the settings that meets the goal."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import islice

import numpy as np

from autotune.analysis.loop import Sample
from autotune.arrays import Array, norm
from autotune.controllers.base import Controller
from autotune.controllers.pid import PID
from autotune.errors import InputError, located
from autotune.plant.interaction import time_scale
from autotune.problem.case import Case
from autotune.problem.goal import Constraint, Goal
from autotune.problem.method import problem_for, require_controllable
from autotune.problem.space import Space, Values
from autotune.result import Result
from autotune.retuning.freedom import on_one_side, space_of, starts
from autotune.retuning.rounding import rounded
from autotune.retuning.settings import dials_of
from autotune.tuning.best import Designs
from autotune.tuning.context import require_fit, working_on
from autotune.tuning.optimizer import optimize
from autotune.tuning.relaxing import relaxed
from autotune.tuning.results import conclude
from autotune.tuning.search import Search
from autotune.tuning.task import Task
from autotune.tuning.verdict import Verdict, require_applicable
from autotune.tuning.watch import Halt, Watch

_REMEDY = "freeing more settings, or `autotune tune` for a new structure"


def _goal(case: Case) -> Goal:
    """The case's rules, or the default ones; and an objective only within a largest change."""
    given = case.goal or Goal({})
    optimizing = case.retune.max_change is not None
    if given.constraints and (given.objective or not optimizing):
        return given if optimizing else Goal({}, given.constraints)
    default = problem_for(case).default_goal()
    rules = given.constraints or (() if optimizing and given.objective else default.constraints)
    return Goal(given.objective or default.objective if optimizing else {}, rules)


def _keep_integral_action(case: Case, controller: Controller) -> tuple[Constraint, ...]:
    """A rule that the controller in service meets, and that keeps the new one from the edge of stability.

    As integral action fades in some direction, a pole creeps up to s = 0 while Ms and the margins stay
    fine. The nearest stable design would often be right there.
    """
    time = sum(time_scale(case.plant.seen))
    s = np.array([1e-7, 2e-7], dtype=complex) / time
    near, far = norm(Sample(case.plant, controller, s).S) / s.real
    if not near < 1.5 * far:
        return ()
    return (Constraint.parse(f"low_frequency_error <= {10 * max(near, time):.3g}", default=True),)


def _search(designs: Designs, space: Space, origins: Iterator[Values], coupled: bool) -> None:
    inside = (
        {v.name: float(np.clip(start[v.name], v.lower, v.upper)) for v in space.variables}
        for start in origins
    )
    usable = (start for start in inside if Search.at(designs.task, space, start))
    tried = False
    try:
        # The nearest feasible design from one side need not be the nearest of all.
        for start in islice(usable, 2 if len(space.free) <= 12 else 1):
            optimize(designs, space if coupled else on_one_side(space, start), start)
            tried = True
    except Halt:
        pass
    if not tried:
        optimize(designs, space, space.seed)


def retune(
    case: Case,
    controller: Controller | None = None,
    variables: Mapping[str, float] | None = None,
    watch: Watch | None = None,
) -> Result:
    """`variables` are those of the result that the controller came from; they name its filter times."""
    watch, options = watch or Watch(), case.retune
    watch.time_limit = case.solver.time_limit
    with working_on(case):
        table = case.data.get("controller", {}) if controller is None else {}
        controller, goal = require_fit(case, controller), _goal(case)
        require_controllable(case)
        require_applicable(case, goal, controller)
        with located("retune"):
            form = options.form or table.get("form", "standard" if "Kc" in table else "parallel")
            units = options.units or table.get("units", "engineering")
            if units == "percent" and not isinstance(controller, PID):
                raise InputError('only a plain PID has gains in "percent"')
            dials = dials_of(controller, form, case.plant.gain_unit(units), variables or {})
        space, old = space_of(dials, case), np.array(list(dials.values.values()))

        def distance(x: Array) -> tuple[float, Array]:
            # The small constant keeps the logarithm of the cost finite at no change.
            return float(((x / old - 1) ** 2).sum() + 1e-4), 2 * (x / old - 1) / old

        guard = _keep_integral_action(case, controller)
        guarded = Goal(goal.objective, goal.constraints + guard)
        designs = Designs(Task(case, guarded, watch, None if goal.objective else distance))
        first = designs.verify(space, space.seed)
        before = first.verdict if space.seed == dials.values else Verdict(case, guarded, controller)
        warnings: list[str] = []
        if before is first.verdict and before.complete().feasible and not goal.objective:
            watch.stop = "nothing to change"
        elif case.solver.name == "none":
            watch.stop = "not started"
        else:
            _search(designs, space, starts(dials, case, controller), dials.coupled)
            if designs.needs_relaxing:
                designs, warnings = relaxed(designs)
            if options.digits is not None or options.decimals is not None:
                exact = designs.best.verdict.feasible
                designs.verified = rounded(designs, space, options) + [first] * (before is first.verdict)
                if exact and not designs.best.verdict.feasible:
                    warnings.append("the goal can be met, but not after rounding; allow more digits")
        result = conclude(designs, "retune", before.complete().design(dials.values), warnings, _REMEDY)
    notes = ["The settings under Changes are in percent of span."] * (units == "percent")
    notes += ["No rules were given, so these are the default ones."] * any(
        rule.default for rule in goal.constraints
    )
    result = replace(result, notes=[*notes, *result.notes])
    return _annotated(result, np.array(list(result.variables.values())) / old - 1, guarded=bool(guard))


def _annotated(result: Result, changes: Array, guarded: bool) -> Result:
    """The result with the size of its change, and without the guard unless that has shaped the answer."""
    notes = [
        "The controller already meets the goal, so nothing was changed."
        if result.feasible
        else "Nothing was changed."
    ]
    if changes.any():
        largest, typical = 100 * np.abs(changes).max(), 100 * np.sqrt((changes**2).mean())
        notes = [f"The largest change is {largest:.3g} %, and the root mean square {typical:.3g} %."]
    if guarded and result.constraints[-1].metric == "low_frequency_error":
        *others, guard = result.constraints
        if guard.active or guard.met != result.stable:
            notes.append(
                "The limit on low_frequency_error is added to keep integral action in every direction."
            )
        else:
            goal = {**result.goal, "subject_to": [check.rule for check in others]}
            result = replace(result, constraints=others, goal=goal)
    return replace(result, notes=[*notes, *result.notes])
