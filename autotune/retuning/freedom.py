"""How far each setting may move, and where a search for new settings can start."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from autotune.controllers.base import Controller
from autotune.controllers.pid import PID
from autotune.errors import InputError, located
from autotune.problem.case import Case
from autotune.problem.method import problem_for
from autotune.problem.schema import spelled
from autotune.problem.space import Space, Values, Variable
from autotune.retuning.settings import Dials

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


def space_of(dials: Dials, case: Case) -> Space:
    """The settings within the limits of [retune], seeded as near to those in service as that allows."""
    options, limits = case.retune, {}
    change = _REACH if options.max_change is None else options.max_change / 100
    for name, old in dials.values.items():
        floor = old / _REACH if name in dials.times and old > 0 else -np.inf
        limits[name] = max(old - change * abs(old), floor), old + change * abs(old)
    with located("retune.freeze"):
        for name in (name for key in options.freeze for name in _named(key, dials, case)):
            limits[name] = dials.values[name], dials.values[name]
    with located("retune.bounds"):
        for key, (low, high) in options.bounds.items():
            for name in _named(key, dials, case):
                limits[name] = max(limits[name][0], low), min(limits[name][1], high)
                if limits[name][0] > limits[name][1]:
                    raise InputError(
                        f"{name} = {dials.values[name]:g} cannot be brought within {low:g} to {high:g}"
                    )
    asked = options.max_change is not None or bool(options.bounds)  # then reaching a bound is no surprise
    variables = [
        Variable(name, old, old, old, abs(old) / 2, asked).within(*limits[name])
        for name, old in dials.values.items()
    ]
    return Space(variables, dials.build)


def on_one_side(space: Space, start: Values) -> Space:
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


def _scaled(dials: Dials, gains: float, times: float) -> Values:
    """All gains multiplied by `gains`, and integral action and filters slowed by `times`."""
    factors = {"Ki": gains / times, "Td": 1.0}
    return {
        name: old * factors.get(name[:2], times if name in dials.times else gains)
        for name, old in dials.values.items()
    }


def _by_rule(dials: Dials, case: Case, pid: PID) -> Iterator[Values]:
    """The closed-form PI rules that suit the controller's pattern of gains."""
    used = (pid.Kp != 0) | (pid.Ki != 0)
    methods = [{"name": "imc_pid"}, {"name": "gimc", "mask": used.astype(int).tolist()}]
    for method in methods[:: -1 if dials.coupled else 1]:
        with suppress(InputError):
            level = problem_for(case.changed({"method": {**method, "form": "PI"}})).first_level
            rule = level.build(level.seed)
            assert isinstance(rule, PID) and dials.read
            yield {
                name: new if np.isfinite(new) else dials.values[name]
                for name, new in dials.read(rule).items()
            }


def starts(dials: Dials, case: Case, controller: Controller) -> Iterator[Values]:
    """The settings in service, then other places to come from in case those are unstable."""
    yield from (_scaled(dials, *by) for by in ((1, 1), (0.5, 1), (0.5, 3), (0.2, 2), (2, 2), (-1, 1)))
    if isinstance(controller, PID):
        yield from _by_rule(dials, case, controller)
    yield from (_scaled(dials, *by) for by in ((0.05, 3), (0.01, 10), (5, 3), (-0.2, 2), (-0.02, 3)))
