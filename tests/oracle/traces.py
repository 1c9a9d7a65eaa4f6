"""Step responses of either kind of loop, on ever finer points: set points, loads, then disturbances."""

from typing import NamedTuple

import numpy as np

from tests.oracle.diagram import Undecided
from tests.oracle.stepping import step_responses

LIFETIMES = 25  # of the slowest mode
_COUNTS = (128, 256, 512, 1024, 2048, 4096)
_RUN = 256  # samples computed at once
_MOST_SAMPLES = 400_000


class Trace(NamedTuple):
    """y at the times t, whose `weights` integrate it, and u at the times `moved`.

    Both are in spans, with shape (times, channels, steps).
    """

    t: np.ndarray
    weights: np.ndarray
    y: np.ndarray
    moved: np.ndarray
    u: np.ndarray


def _sizes(loop, disturbed):
    return np.concatenate([loop.output_span, loop.input_span, np.ones(len(loop.Gd[0]) if disturbed else 0)])


def responses(loop, count=1024, disturbed=False):
    """Cell edges of a continuous loop, then the cell means of y and u as (cells, channels, steps)."""
    system = loop.realized(True) if disturbed else loop.system
    entries = system.index["r"] + system.index["in"]
    modes = np.linalg.eigvals(system.A)
    fastest = max(np.abs(modes).max(initial=0), (1 / system.delays).max(initial=0)) or 1.0
    decays = -loop.poles.real[loop.poles.real < 0]  # a stable loop's others come from the Pade approximants
    if disturbed:
        own = [-p.real for row in loop.Gd for element in row for term in element.terms for p in term.poles]
        decays = np.concatenate([decays, [decay for decay in own if decay > 0]])
    horizon = LIFETIMES / decays.min(initial=fastest) + 2 * system.delays.max(initial=0)
    e = np.eye(len(system.F))[:, entries] * _sizes(loop, disturbed)
    watched = system.index["out"] + system.index["u"]
    edges, means = step_responses(system, e, watched, 0.1 / fastest, horizon, count)
    y, u = np.split(means, [loop.outputs], axis=1)
    return edges, y / loop.output_span[:, None], u / loop.input_span[:, None]


def _visited(closed, sizes):
    """Sample numbers, and the recurrence's output there. Samples are skipped once only slow modes live."""
    n, modes = len(closed.B), closed.rates() * closed.sample_time
    modes = modes[modes.real < -1e-12]  # an integrator in Gd never dies
    change = np.pad(np.hstack([closed.change, closed.B]), [(0, len(sizes)), (0, 0)])
    now, read = np.vstack([np.zeros((n, len(sizes))), np.diag(sizes)]), np.hstack([closed.C, closed.D])
    k, stride, numbers, runs, ahead = 0, 1, [], [], None
    while k < LIFETIMES / -modes.real.max() + 2 * n:
        if k >= 4096 * stride and np.abs(modes[modes.real * k > -16]).max(initial=0) * stride < 0.02:
            stride, change, ahead = 2 * stride, 2 * change + change @ change, None
        if ahead is None:
            ahead, leap = read[None], change
            while len(ahead) < _RUN:
                ahead, leap = np.concatenate([ahead, ahead + ahead @ leap]), 2 * leap + leap @ leap
        numbers.append(k + stride * np.arange(_RUN))
        runs.append(ahead @ now)
        k, now = k + stride * _RUN, now + leap @ now
        if len(runs) * _RUN > _MOST_SAMPLES:
            raise Undecided("the sampled loop rings for too long to follow")
    return np.concatenate(numbers), np.concatenate(runs)


def _trapezoid(t):
    return np.convolve(np.diff(t), [0.5, 0.5])


def _sampled(loop, disturbed):
    plant, T = loop.held(True) if disturbed else loop.plant, loop.sample_time
    k, read = _visited(loop.closed(plant), _sizes(loop, disturbed))
    during, u = np.split(read, [-loop.inputs], axis=1)
    stands_for = _trapezoid(k) + 0.5 * (k == 0)
    most = np.clip(1_000_000 // len(k), 8, 1000)
    # The counts share no points, so that two of them cannot miss a peak by the same amount.
    for points in (most // 5 + 1, most // 2, most - 1):
        within, maps = plant.between(points)
        maps = maps[:, : loop.outputs] / loop.output_span[:, None]
        y = (maps.reshape(-1, maps.shape[2]) @ during).reshape(-1, loop.outputs, during.shape[2])
        t, weights = np.add.outer(k, within).ravel(), np.outer(stands_for, _trapezoid(within)).ravel()
        yield Trace(T * t, T * weights, y, T * k, u / loop.input_span[:, None])


def traces(loop, disturbed):
    if loop.sample_time:
        yield from _sampled(loop, disturbed)
        return
    for count in _COUNTS:
        edges, y, u = responses(loop, count, disturbed)
        centres = (edges[1:] + edges[:-1]) / 2
        yield Trace(centres, np.diff(edges), y, centres, u)
