"""`retune`: the smallest relative change of the settings that meets the goal."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from autotune.analysis.loop import Sample
from autotune.arrays import Array, norm
from autotune.controllers.base import Controller
from autotune.controllers.network import pid_of
from autotune.controllers.pid import PID
from autotune.errors import InputError, located
from autotune.plant.interaction import time_scale
from autotune.problem.case import Case
from autotune.problem.goal import Constraint, Goal
from autotune.problem.method import problem_for
from autotune.problem.schema import spelled
from autotune.problem.space import Space, Values, Variable
from autotune.result import Result
from autotune.retuning.rounding import rounded
from autotune.retuning.settings import Dials, dials_of
from autotune.tuning.optimizer import Optimizer
from autotune.tuning.relaxing import relaxed
from autotune.tuning.run import conclude, require_fit, working_on
from autotune.tuning.search import Search, Task
from autotune.tuning.verdict import Verdict, require_applicable
from autotune.tuning.watch import Halt, Watch

_REACH = 1e4  # how many times its own size a setting may move, unless told


def _named(key: str, dials: Dials, case: Case) -> list[str]:
    """The settings that a key names: one of them, a kind such as Ki, or a loop by its output or number."""
    groups = {name: [name] for name in dials.values}
    for name in dials.values:
        stem = name.partition("_")[0]
        groups.setdefault(stem, [other for other in dials.values if other.partition("_")[0] == stem])
    for loop in set(dials.loops.values()):
        members = [name for name, own in dials.loops.items() if own == loop]
        groups = {case.outputs[loop]: members, str(loop + 1): members} | groups
    return groups[spelled("setting or loop", key, groups)]


def _variables(dials: Dials, case: Case) -> list[Variable]:
    options = case.retune
    change = _REACH if options.max_change is None else options.max_change / 100
    limits = {
        name: [
            max(old - change * abs(old), old / _REACH if name in dials.times else -np.inf),
            old + change * abs(old),
        ]
        for name, old in dials.values.items()
    }
    with located("retune.freeze"):
        limits |= {
            name: [dials.values[name]] * 2 for key in options.freeze for name in _named(key, dials, case)
        }
    with located("retune.bounds"):
        for key, (low, high) in options.bounds.items():
            for name in _named(key, dials, case):
                limits[name] = [max(limits[name][0], low), min(limits[name][1], high)]
                if limits[name][0] > limits[name][1]:
                    raise InputError(
                        f"{name} = {dials.values[name]:g} cannot be brought within {low:g} to {high:g}"
                    )
    asked = options.max_change is not None or bool(options.bounds)  # then reaching a bound is no surprise
    return [
        Variable(
            name,
            min(max(old, limits[name][0]), limits[name][1]),
            limits[name][0],
            limits[name][1],
            abs(old) / 2,
            asked,
        )
        for name, old in dials.values.items()
    ]


def _starts(dials: Dials, case: Case, controller: Controller) -> Iterator[Values]:
    """The settings in service, then other places to come from in case those are unstable."""
    yield dials.values

    def scaled(gains: float, times: float) -> Values:
        return {
            name: old * (times if name in dials.times else gains / times if name.startswith("Ki") else gains)
            if not name.startswith("Td")
            else old
            for name, old in dials.values.items()
        }

    yield from (scaled(gains, times) for gains, times in ((0.5, 1), (0.5, 3), (0.2, 2), (2, 2), (-1, 1)))
    pid = pid_of(controller)
    if isinstance(controller, PID) and pid and dials.read:
        used = (pid.Kp != 0) | (pid.Ki != 0)
        methods = [{"name": "imc_pid"}, {"name": "gimc", "mask": used.astype(int).tolist()}]
        for method in methods[:: -1 if used.sum() > max(used.shape) else 1]:
            with suppress(InputError):
                level = problem_for(case.changed({"method": {**method, "form": "PI"}})).first_level
                rule = pid_of(level.build(level.seed))
                assert rule is not None
                yield {k: v if np.isfinite(v) else dials.values[k] for k, v in dials.read(rule).items()}
    yield from (
        scaled(gains, times) for gains, times in ((0.05, 3), (0.01, 10), (5, 3), (-0.2, 2), (-0.02, 3))
    )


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


def _on_one_side(space: Space, start: Values) -> Space:
    """The settings keep the signs of `start` and move by ratios, since a loop's gain cannot pass zero."""
    variables = []
    for variable in space.variables:
        seed = start[variable.name]
        low, high = sorted((seed / _REACH, seed * _REACH))
        sided = Variable(
            variable.name, seed, max(low, variable.lower), min(high, variable.upper), None, variable.inherent
        )
        variables.append(sided if seed else variable)
    return replace(space, variables=variables)


def _search(optimizer: Optimizer, space: Space, starts: Iterator[Values], coupled: bool) -> None:
    inside = (
        {v.name: float(np.clip(start[v.name], v.lower, v.upper)) for v in space.variables} for start in starts
    )
    usable = (start for start in inside if Search.at(optimizer.task, space, start))
    tried = False
    try:
        # The nearest feasible design from one side need not be the nearest of all.
        for start in islice(usable, 2 if len(space.free) <= 12 else 1):
            optimizer.run(space if coupled else _on_one_side(space, start), start)
            tried = True
    except Halt as halt:
        optimizer.stop = str(halt)
    if not tried:
        optimizer.run(space, space.seed)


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
        require_applicable(case, goal, controller)
        with located("retune.form"):
            form = options.form or table.get("form", "standard" if "Kc" in table else "parallel")
            dials = dials_of(controller, form, variables or {})
        space, old = Space(_variables(dials, case), dials.build), np.array(list(dials.values.values()))

        def distance(x: Array) -> tuple[float, Array]:
            # The small constant keeps the logarithm of the cost finite at no change.
            return float(((x / old - 1) ** 2).sum() + 1e-4), 2 * (x / old - 1) / old

        guard = _keep_integral_action(case, controller)
        guarded = Goal(goal.objective, goal.constraints + guard)
        optimizer = Optimizer(Task(case, guarded, watch, None if goal.objective else distance))
        first = optimizer.verify(space, space.seed)
        before = first.verdict if space.seed == dials.values else Verdict(case, guarded, controller)
        warnings: list[str] = []
        if before is first.verdict and before.complete().feasible and not goal.objective:
            optimizer.stop = "nothing to change"
        elif case.solver.name == "none":
            optimizer.stop = "not started"
        else:
            _search(optimizer, space, _starts(dials, case, controller), dials.coupled)
            if optimizer.needs_relaxing:
                optimizer, warnings = relaxed(optimizer)
            if options.digits is not None or options.decimals is not None:
                exact = optimizer.best.verdict.feasible
                optimizer.candidates = rounded(optimizer, space, options) + [first] * (
                    before is first.verdict
                )
                if exact and not optimizer.best.verdict.feasible:
                    warnings.append("the goal can be met, but not after rounding; allow more digits")
        result = conclude(optimizer, "retune", before.complete().design(dials.values), warnings)
    change = 100 * np.abs(np.array(list(result.variables.values())) / old - 1)
    if change.any():
        typical = np.sqrt((change**2).mean())
        note = f"The largest change is {change.max():.3g} %, and the root mean square {typical:.3g} %."
    else:
        note = (
            "The controller already meets the goal, so nothing was changed."
            if result.feasible
            else "Nothing was changed."
        )
    checks, notes = result.constraints, [note, *result.notes]
    if (
        guard
        and checks[-1].metric == "low_frequency_error"
        and checks[-1].met == result.stable
        and not checks[-1].active
    ):
        # The guard is shown only where it has shaped the answer.
        result = replace(
            result, constraints=checks[:-1], goal={**result.goal, "subject_to": [c.rule for c in checks[:-1]]}
        )
    elif guard:
        notes.append("The limit on low_frequency_error is added to keep integral action in every direction.")
    return replace(result, notes=notes)
