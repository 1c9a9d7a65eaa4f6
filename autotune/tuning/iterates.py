"""Verify the best points within a solver's reach, when it was cut short or stalled."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from autotune.problem.program import TOLERANCE
from autotune.solvers.slsqp import Slsqp
from autotune.tuning.best import Designs
from autotune.tuning.search import SAFE
from autotune.tuning.watch import Halt

_GRACE = 10  # evaluations that a halted run may still spend
_CLEAR = 10 * TOLERANCE  # slack on the solver's grids that verification will probably confirm
_HALVINGS = 6  # leave under 2 % of the way
_CLEAR_TRIES = 2  # each costs a verification


def step_inside(designs: Designs) -> None:
    """A gradient solver closes in from outside the rules, so its last iterate needs a step back."""
    task = designs.task
    found = [(*search.least_merit, search) for search in designs.searches if search.least_merit]
    if not found or task.watch.grace or not task.goal.constraints:
        return
    _, z, search = min(found, key=lambda entry: entry[0])
    task.watch.grace = task.watch.evaluations + _GRACE
    with suppress(Halt):
        Slsqp().attempt(search, z, -SAFE - TOLERANCE / 2)


def up_to_a_jump(designs: Designs) -> None:
    """A margin jumps where a new crossing appears, and a gradient solver stalls short of that.

    So bisect between the best design and the last one that was better but broke a rule.
    """
    best = designs.best
    if not (designs.task.stop == "stalled" and best.feasible and designs.searches):
        return
    search = designs.searches[-1]
    beyond = [c for c in designs.verified if c.verdict.stable and c.objective < best.objective]
    if not (beyond and beyond[-1].space.names == best.space.names == search.space.names):
        return
    start, outside = (search.space.coordinates(c.values) for c in (best, beyond[-1]))
    if not np.isfinite([start, outside]).all():  # a gain has the other sign, so nothing lies in between
        return
    inside = start
    for _ in range(_HALVINGS):
        at = search.evaluate(middle := (inside + outside) / 2)
        inside, outside = (middle, outside) if at and at.feasible else (inside, middle)
    if inside is not start:
        designs.verify(search.space, search.space.values(inside))


def verify_iterates(designs: Designs) -> None:
    """Verify the best iterate, and the best few that are clear of every limit, if they could win."""
    points = [(at, search.space, z) for search in designs.searches for at, z in search.best.values()]
    points.sort(key=lambda point: point[0].rank)
    clear = [point for point in points if point[0].violation < -_CLEAR]
    for at, space, z in [*points[:1], *clear[:_CLEAR_TRIES]]:
        if not designs.best.feasible or (at.feasible and at.objective < designs.best.objective):
            designs.verify(space, space.values(z))
