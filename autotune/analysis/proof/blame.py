"""Where to cut a cell. Nothing here affects whether a bound is true, only how soon it is tight."""

from __future__ import annotations

import numpy as np

from autotune.analysis.proof.bounding import Bounds
from autotune.analysis.proof.closed import Closed
from autotune.analysis.proof.enclosure import TINY
from autotune.arrays import Array

_DIVERS = 3
_LARGE = 1e100


def blame_of(
    closed: Closed, found: Bounds, known: Array, threshold: Array, fault: Array
) -> tuple[Array, Array]:
    """How much a cut along each axis should tighten the bound, and the excess that no error explains."""
    change = closed.inverse.change.over(closed.diagram.axes)
    blame = np.where(known, found.blame, change.spread)
    excess = np.where(known, found.upper - threshold, change.radius - 1)
    if tie := closed.cells.tie:
        gain, phase, tied = tie
        disc = ~tied | closed.cells.top  # the term can have any phase, so only its largest gain counts
        by_gain, by_phase = blame[-2] * (disc | ~known), blame[-1] * (~disc & ~known)
        errors = by_gain * gain.blame + by_phase * phase.blame
        errors[0] += by_gain * disc * gain.widths[0]
        blame = blame + np.minimum(errors, by_gain + by_phase)
        blame[-2:] *= ~disc
    excess = np.fmin(np.fmax(excess - blame.sum(axis=0) / 2, 0), _LARGE)
    if tie:  # the plant that has this excess is found by resolving the phase
        causes = np.where(closed.cells.top, gain.shares, phase.shares)
        blame += causes * 4 * excess * disc
    blame = np.nan_to_num(blame, posinf=_LARGE) + 1e-200
    broken = np.flatnonzero(fault >= 0)
    blame[fault[broken], broken] = 2 * blame[:, broken].max(axis=0)
    return blame, excess


def slope_blame(closed: Closed) -> Array:
    """What is to blame for the doubt in a slope at zero frequency: relative changes of gain and of lag."""
    cells = closed.cells
    blame = np.zeros(cells.low.shape)
    blame[0] = cells.high[0] / closed.diagram.slow
    if cells.tie:
        gain, phase = (
            x.spread * size for x, size in zip(cells.tie[:2], (cells.high - cells.low)[-2:] / 2, strict=True)
        )
        blame[0] = np.maximum(blame[0], phase[0])
        blame[1:] = gain[1:] + phase[1:] / (blame[0] + TINY)
    return blame


def most_promising(excess: Array, owner: Array) -> Array:
    """A few cells of each bracket, which are cut finer so that a bad plant is found early."""
    order = np.lexsort((-excess, owner))
    first = np.arange(len(order)) - np.searchsorted(owner[order], owner[order]) < _DIVERS
    return np.asarray(np.isin(np.arange(len(order)), order[first]) & (excess > 0))
