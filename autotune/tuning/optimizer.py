"""From a start to the best verified design. docs/architecture.md draws these stages."""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy

from autotune.problem.program import Solver
from autotune.problem.space import Space, Values
from autotune.solvers import chosen
from autotune.tuning.best import Designs
from autotune.tuning.exchange import exchange
from autotune.tuning.iterates import step_inside, verify_iterates
from autotune.tuning.levels import widen
from autotune.tuning.starts import restarts
from autotune.tuning.watch import Halt

_BLIND_DENSITY = 3  # a solver without gradients gets few rounds of exchange, so its grids must be finer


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
    at_first = deepcopy(task.known)
    try:
        space, values, passed = widen(designs, space, values, solvers)
        _solve_level(designs, space, values, solvers, fallback)
        # More freedom is never worse: a narrower level that came close is finished as it would be alone.
        for level in reversed(passed) if solvers[0].uses_gradients else ():
            if level.rivals(designs.best):
                task.known = deepcopy(at_first)
                exchange(designs, level.space, level.start, solvers)
    except Halt:
        step_inside(designs)
    improved = designs.verified and designs.best.feasible and designs.best is not designs.verified[0]
    if designs.verified and (task.watch.halted or not improved):
        verify_iterates(designs)
    return any(candidate.feasible for candidate in designs.verified[known:])


def _solve_level(
    designs: Designs, space: Space, values: Values, solvers: Sequence[Solver], fallback: Solver | None
) -> None:
    """Solve one level. If nothing is feasible, try another solver, and then other starts."""
    task = designs.task
    if not space.free:
        task.watch.stop = "nothing to vary"
        designs.verify(space, values)
    elif not exchange(designs, space, values, solvers):
        task.watch.stop = "no usable start"
    elif not designs.best.feasible and not designs.needs_relaxing:  # relaxing does its own search
        if fallback:
            nearest = designs.best
            exchange(
                designs, space, nearest.values if nearest.space.names == space.names else values, [fallback]
            )
        for start in restarts(space, values, task.random) if solvers[-1].uses_gradients else ():
            if designs.best.feasible:
                break
            exchange(designs, space, start, solvers[-1:])
