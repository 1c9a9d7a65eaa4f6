"""The figures of `shapes`, for many plants at once and without gradients. They only rank plants.

Where a figure is the worst of several loops or signals, each has a column.
"""

from __future__ import annotations

import numpy as np

from autotune.analysis.batch import Responses
from autotune.analysis.metrics.shapes import RESOLUTION, SETTLED
from autotune.arrays import Array


def crest(curves: Array, x: Array) -> Array:
    """The top of each curve along its last axis, on a parabola through its three highest samples."""
    rows = curves.reshape(-1, len(x))
    each, best = np.arange(len(rows)), rows.argmax(axis=1)
    k = np.minimum(np.maximum(best, 1), len(x) - 2)
    before, after, top = x[k] - x[k - 1], x[k + 1] - x[k], rows[each, best]
    rise, fall = top - rows[each, k - 1], top - rows[each, k + 1]
    bend = (rise / before + fall / after) / (before + after)
    lift = np.fmin((rise / before - bend * before) ** 2 / (4 * bend), np.maximum(rise, fall) / 4)
    return np.asarray(top + np.where(k == best, lift, 0)).reshape(curves.shape[:-1])


def integral(r: Responses, squared: bool = False, timed: bool = False) -> Array:
    total = ((r.error**2 if squared else r.error) @ (r.weights * r.t if timed else r.weights)).sum(axis=1)
    return np.where(offset(r) > 0, np.inf, total)


def variation(r: Responses) -> Array:
    return np.asarray(np.abs(np.diff(r.y)).sum(axis=(1, 2)) + np.abs(r.y[:, :, 0]).sum(axis=1))


def largest(r: Responses) -> Array:
    return crest(np.abs(r.y), r.t)


def offset(r: Responses) -> Array:
    return np.asarray(np.abs(r.final[:, :, 0] - r.target).max(axis=1))


def excursion(sign: int, level: float, r: Responses) -> Array:
    found = 100 * crest(sign * (r.own - level), r.t)
    return np.where(found > RESOLUTION, found, 0)


def _passage(r: Responses, curves: Array, before: Array, level: float) -> Array:
    """The time at which each curve passes `level`, after the sample `before`."""
    k = before.clip(0, len(r.t) - 2)
    places = np.arange(0, curves.size, curves.shape[-1]).reshape(k.shape) + k
    first, second = curves.take(places), curves.take(places + 1)
    share = np.fmin(np.fmax((level - first) / (second - first), 0), 1)
    return np.asarray(r.t[k] + share * (r.t[k + 1] - r.t[k]))


def rise_time(r: Responses) -> Array:
    start, end = (_passage(r, r.own, np.argmax(r.own >= level, axis=-1) - 1, level) for level in (0.1, 0.9))
    return np.asarray(end - start)


def peak_time(r: Responses) -> Array:
    slope = np.diff(r.own) / np.diff(r.t)
    tops = (r.own[..., 1:-1] > 1 + RESOLUTION / 100) & (slope[..., :-1] >= 0) & (slope[..., 1:] < 0)
    return np.asarray(np.where(tops.any(axis=-1), _passage(r, slope, tops.argmax(axis=-1), 0), np.inf))


def settling_time(r: Responses) -> Array:
    """For each loop: the time, and then the largest error that is still to come at each sample."""
    later = np.maximum.accumulate(np.abs(r.own - 1)[..., ::-1], axis=-1)[..., ::-1]
    return np.dstack([_passage(r, later, (later > SETTLED).sum(axis=-1) - 1, SETTLED), later])
