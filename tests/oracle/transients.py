"""The metrics of step responses, each with the change that halving the step makes to it."""

import numpy as np

from tests.oracle.expressions import response
from tests.oracle.frequency import Closed
from tests.oracle.stepping import step_responses

SHAPES = ("overshoot", "undershoot", "rise_time", "settling_time")
NAMES = ("iae", "ise", "itae", "iae_load", "ise_load", "iae_dist", "ise_dist", "tv", *SHAPES)
_LIFETIMES = 25  # of the slowest mode
_COUNTS = (128, 256, 512, 1024, 2048, 4096)


def responses(loop, count=1024, disturbed=False):
    """Cell edges, then y and u as (cells, channels, steps): set points, loads, then disturbances."""
    system = loop.realized(True) if disturbed else loop.system
    entries = system.index["r"] + system.index["in"]
    sizes = np.ones(len(entries))
    sizes[: loop.outputs + loop.inputs] = [*loop.output_span, *loop.input_span]
    modes = np.linalg.eigvals(system.A)
    fastest = max(np.abs(modes).max(initial=0), (1 / system.delays).max(initial=0)) or 1.0
    decays = -loop.poles.real
    if disturbed:
        own = [-p.real for row in loop.Gd for element in row for term in element.terms for p in term.poles]
        decays = np.concatenate([decays, [decay for decay in own if decay > 0]])
    horizon = _LIFETIMES / decays.min(initial=fastest) + 2 * system.delays.max(initial=0)
    e, watched = np.eye(len(system.F))[:, entries] * sizes, system.index["out"] + system.index["u"]
    edges, means = step_responses(system, e, watched, 0.1 / fastest, horizon, count)
    y, u = np.split(means, [loop.outputs], axis=1)
    return edges, y / loop.output_span[:, None], u / loop.input_span[:, None]


def _offsets(loop):
    """Whether an error remains after set points, loads and disturbances.

    The transforms decide this, since stepping through a stiff loop leaves an offset of rounding errors.
    """
    closed = Closed(loop, 1e-6 * np.abs(loop.poles).min(initial=1e9) * np.array([1, 10]))
    one = np.eye(loop.outputs)
    paths = {"": (one - closed.tracking, one), "_load": (closed.S @ closed.G, closed.G)}
    if loop.Gd:
        Gd = response(loop.Gd, closed.s) / loop.output_span[:, None]
        paths["_dist"] = closed.S @ Gd, Gd
    return {
        key: np.abs(E[0]).max() > max(np.abs(E[1]).max() / 3, 1e-12 * np.abs(open_loop).max())
        for key, (E, open_loop) in paths.items()
    }


def _integrals(edges, error):
    """IAE, ISE and ITAE, and the share of each that may be rounding, as the error left at the end shows."""
    widths, moments, left = np.diff(edges), np.diff(edges**2 / 2), np.abs(error[-1]).sum()
    error = np.abs(error - error[-1])
    area, slowest = error.sum(axis=(1, 2)), edges[-1] / _LIFETIMES
    values = widths @ area, widths @ (error**2).sum(axis=(1, 2)), moments @ area
    return zip(values, (left * slowest, 2 * left * values[0], left * slowest**2), strict=True)


def _shape(t, y):
    """Overshoot, undershoot, rise time and settling time of a response that ends at 1."""
    t, y = np.append(0, t), np.append(0, y)

    def passing(k, level):
        return t[k] + (t[k + 1] - t[k]) * (level - y[k]) / (y[k + 1] - y[k])

    low, high = (passing(np.argmax(y >= level) - 1, level) for level in (0.1, 0.9))
    last = np.flatnonzero(np.abs(y - 1) > 0.02)[-1]
    return 100 * (y.max() - 1), -100 * y.min(), high - low, passing(last, 1.02 if y[last] > 1 else 0.98)


def _figures(loop, count, disturbed):
    """{name: (value, rounding error)}."""
    edges, y, u = responses(loop, count, disturbed)
    p, m, figures = loop.outputs, loop.inputs, {}
    errors = {"": np.eye(p) - y[:, :, :p], "_load": y[:, :, p : p + m], "_dist": y[:, :, p + m :]}
    for key, offset in _offsets(loop).items():
        found = [(np.inf, 0.0)] * 3 if offset else _integrals(edges, errors[key])
        figures |= zip((f"iae{key}", f"ise{key}", f"itae{key}"), found, strict=True)
    figures["tv"] = np.abs(np.diff(u[:, :, :p], axis=0, prepend=0)).sum(), 0.0
    if np.abs(np.diag(y[-1])).min() > 1e-9:
        shapes = [_shape((edges[1:] + edges[:-1]) / 2, y[:, k, k] / y[-1, k, k]) for k in range(p)]
        figures |= {name: (value, 0.0) for name, value in zip(SHAPES, np.max(shapes, axis=0), strict=True)}
    return figures


def measure(loop, names, tolerance=2e-4):
    """{name: (value, error)}. The step is halved until the figures move by less than `tolerance`."""
    disturbed = any(name.endswith("_dist") for name in names)
    rough, found = _figures(loop, _COUNTS[0], disturbed), {}
    for count in _COUNTS[1:]:
        fine, settled = _figures(loop, count, disturbed), True
        for name in fine.keys() & set(names):
            value, rounding = fine[name]
            change = 0.0 if value == rough[name][0] else abs(value - rough[name][0])
            # Overshoot and undershoot are percentages that may be zero.
            scale = max(value, 10 * name.endswith("shoot"))
            found[name] = value, change + rounding + 1e-6 * scale
            settled &= change <= tolerance * scale + rounding
        if settled:
            break
        rough = fine
    return found
