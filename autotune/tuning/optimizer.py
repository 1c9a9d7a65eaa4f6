"""From a start to the best verified design. docs/architecture.md draws these stages."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace

from autotune.problem.program import Solver
from autotune.problem.space import Space, Values
from autotune.solvers import chosen
from autotune.tuning.best import Designs
from autotune.tuning.escapes import from_other_seeds, from_squared_error, past_own_bounds, until_feasible
from autotune.tuning.exchange import NewRule, exchange
from autotune.tuning.iterates import step_inside, verify_iterates
from autotune.tuning.levels import widen
from autotune.tuning.watch import Halt

_BLIND_DENSITY = 3  # a solver without gradients gets few rounds of exchange, so its grids must be finer
_FAR_FROM_RULE = 0.7  # of the narrower levels' objective: after such a gain, they were a poor guide


def optimize(designs: Designs, space: Space, values: Values) -> bool:
    """Optimize from `values`, through this level and every wider one, and add what is found to `designs`.

    Returns whether a feasible design was among them.
    """
    task, known = designs.task, len(designs.verified)
    smooth = all(quantity.metric.smooth for quantity in task.goal.objective)
    solvers, fallback = chosen(task.case.solver, smooth)
    task.density = 1 if solvers[-1].uses_gradients else _BLIND_DENSITY
    for candidate in designs.verified:
        task.known.learn_plants(candidate.verdict)
        task.known.learn_rules(candidate.verdict)
    try:
        while True:
            with suppress(NewRule):  # the search has left that rule's ground, so it begins again
                _stages(designs, space, values, solvers, fallback)
                break
    except Halt:
        if designs.verified:
            step_inside(designs)
            verify_iterates(designs)
    return any(candidate.feasible for candidate in sorted(designs.verified[known:], key=lambda c: c.rank))


def _stages(
    designs: Designs, space: Space, values: Values, solvers: Sequence[Solver], fallback: Solver | None
) -> None:
    task = designs.task
    at_first = deepcopy(task.known)
    space, values, passed = widen(designs, space, values, solvers)
    # Where the rule suits the plant badly, its seed is only one among several.
    among_others = not task.rule_suits and solvers[0].uses_gradients and bool(designs.verified)
    if not space.free:
        task.stop = "nothing to vary"
        designs.verify(space, values)
    elif not (
        (among_others and from_other_seeds(designs, solvers[0], (space, values)))
        or exchange(designs, space, values, solvers)
        or (not solvers[-1].uses_gradients and from_other_seeds(designs, solvers[-1]))
    ):
        task.stop = "no usable start"
    if not (designs.verified and solvers[-1].uses_gradients):
        return
    # More freedom is never worse: a narrower level that came close is finished as it would be alone.
    for level in reversed(passed) if solvers[0].uses_gradients else ():
        if level.rivals(designs.best):
            task.known = replace(deepcopy(at_first), plants=task.known.plants, unstable=task.known.unstable)
            exchange(designs, level.space, level.start, solvers, level.hopeless_above(designs.best))
    if not among_others and not (designs.best.feasible and task.rule_suits):
        from_other_seeds(designs, solvers[-1])
    if passed and designs.best.objective < _FAR_FROM_RULE * passed[-1].optimum.objective:
        from_squared_error(designs, space, values, solvers[-1])
    past_own_bounds(designs, solvers[-1])
    if space.free and task.thorough and not designs.needs_relaxing:  # relaxing does its own search
        until_feasible(designs, space, values, solvers[-1], fallback)
