"""Where a frequency response crosses a line of the complex plane."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from autotune.arrays import Array

_MOST_CROSSINGS = 24  # per loop; a dead time makes endlessly many
_ZOOMS, _ZOOM_POINTS = 6, 12  # each zoom narrows a bracket 13 times
_ACROSS, _WITH_ENDS = (np.linspace(0, 1, _ZOOM_POINTS + ends)[:, None] for ends in (0, 2))
_ENDS = np.array([[0], [1]])
_ALONGSIDE = 3e-3  # of its size: the distance of a function from the line
_STRAIGHT = 0.02  # once the function changes this little over a bracket, a line through it is good to 1e-4

Function = Callable[[Array], Array]  # from points s to a column per loop


class Crossings(NamedTuple):
    omega: Array
    loop: Array
    value: Array  # of the function there
    slope: Array  # its derivative over omega


def _deciding(values: Array, omega: Array, level: float, loops: int) -> Array | slice:
    """Of the endless crossings of a dead time, those that may decide a margin. Each has a column of values.

    Every margin has its own order, since thousands of large crossings on one side say nothing of the other.
    """
    most = _MOST_CROSSINGS * loops
    if len(omega) <= most:
        return slice(None)
    size = np.abs(values).max(axis=0)
    others = (size * omega, omega) if level else (values.real.max(axis=0), -values.real.min(axis=0))
    counts = most, most if level else most // 2, most // 2
    return np.unique(
        np.concatenate([np.argsort(-x)[:n] for x, n in zip((size, *others), counts, strict=True)])
    )


def crossings_of(function: Function, s: Array, turn: complex, level: float, loops: int) -> Crossings:
    """Where Re(turn f) passes `level`, by narrowing all brackets at once."""
    values = function(s)
    above = (turn * values).real > level
    k, loop = np.nonzero(above[1:] != above[:-1])
    keep = _deciding(values[k + _ENDS, loop], s.imag[k], level, loops)
    k, loop = k[keep], loop[keep]
    low, high, f_low, f_high = s.imag[k], s.imag[k + 1], values[k, loop], values[k + 1, loop]
    each = np.arange(len(k))
    for narrowed in range(_ZOOMS if len(k) else 0):
        if narrowed > 1 and (np.abs(f_high - f_low) < _STRAIGHT * np.abs(f_low) + 1e-12).all():
            break
        points = low + _WITH_ENDS * (high - low)
        inner = function(1j * points[1:-1].ravel()).reshape(_ZOOM_POINTS, len(k), -1)[:, each, loop]
        found = np.concatenate([f_low[None], inner, f_high[None]])
        side = (turn * found).real > level
        j = (side[1:] != side[:-1]).argmax(axis=0)
        low, high, f_low, f_high = points[j, each], points[j + 1, each], found[j, each], found[j + 1, each]
    a, b = (turn * f_low).real - level, (turn * f_high).real - level
    share, width = a / (a - b), high - low
    return Crossings(
        low + share * width, loop, f_low + share * (f_high - f_low), (f_high - f_low) / (width + 1e-300)
    )


def _alongside(omega: Array, values: Array, gap: Array, loops: int) -> Array:
    """More frequencies where a function runs along the line, since it can dip and rise between two samples.

    One that starts or ends on the line does not count until it has left it.
    """
    near = np.abs(gap) < _ALONGSIDE * np.abs(values)
    near &= np.logical_or.accumulate(~near) & np.logical_or.accumulate(~near[::-1])[::-1]
    k = np.flatnonzero((near[1:] & near[:-1]).any(axis=1))[: _MOST_CROSSINGS * loops]
    return np.asarray((omega[k] + _ACROSS[1:-1] * (omega[k + 1] - omega[k])).ravel())


def grazes(function: Function, s: Array, turn: complex, level: float, loops: int) -> Array:
    """The frequencies at which Re(turn f) comes nearest to `level`, and might pass it between samples.

    A resonance that just reaches the line crosses it twice, and no sample need lie between the two.
    """
    values = function(s)
    if len(more := _alongside(s.imag, values, (turn * values).real - level, loops)):
        order = np.argsort(np.append(s.imag, more))
        s, values = np.append(s, 1j * more)[order], np.concatenate([values, function(1j * more)])[order]
    gap = (turn * values).real - level
    side = np.sign(gap[1:-1])
    before, at, after = gap[:-2] * side, gap[1:-1] * side, gap[2:] * side
    k, loop = np.nonzero((at <= before) & (at < after) & (at < before + after - 2 * at))
    keep = _deciding(values[None, k + 1, loop], s.imag[k + 1], level, loops)
    k, loop = k[keep], loop[keep]
    low, high, side, each = s.imag[k], s.imag[k + 2], side[k, loop], np.arange(len(k))
    nearest = low
    for _ in range(_ZOOMS if len(k) else 0):
        points = low + _ACROSS * (high - low)
        found = function(1j * points.ravel()).reshape(_ZOOM_POINTS, len(k), -1)[:, each, loop]
        gaps = side * ((turn * found).real - level)
        best = np.clip(gaps.argmin(axis=0), 1, _ZOOM_POINTS - 2)
        low, nearest, high = (points[best + shift, each] for shift in (-1, 0, 1))
        least = gaps[best, each]
        if ((least < 0) | (least > gaps[best - 1, each] + gaps[best + 1, each] - 2 * least)).all():
            break
    return np.append(nearest, more)
