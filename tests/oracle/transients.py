"""The metrics of step responses, each with the change that halving the step makes to it."""

import numpy as np

from tests.oracle.stepping import step_responses

SHAPES = ("overshoot", "undershoot", "rise_time", "settling_time")
NAMES = ("iae", "ise", "itae", "iae_load", "ise_load", "iae_dist", "ise_dist", "tv", *SHAPES)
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
    horizon = 25 / decays.min(initial=fastest) + 2 * system.delays.max(initial=0)
    e, watched = np.eye(len(system.F))[:, entries] * sizes, system.index["out"] + system.index["u"]
    edges, means = step_responses(system, e, watched, 0.1 / fastest, horizon, count)
    y, u = np.split(means, [loop.outputs], axis=1)
    return edges, y / loop.output_span[:, None], u / loop.input_span[:, None]


def _integrals(edges, error):
    """IAE, ISE and ITAE; infinite with an offset."""
    if np.abs(error[-1]).max() > 1e-6 * np.abs(error).max():
        return np.inf, np.inf, np.inf
    # What is left at the end is rounding, which a long horizon would magnify.
    error = np.abs(error - error[-1])
    widths, area = np.diff(edges), error.sum(axis=(1, 2))
    return widths @ area, widths @ (error**2).sum(axis=(1, 2)), np.diff(edges**2 / 2) @ area


def _shape(t, y):
    """Overshoot, undershoot, rise time and settling time of a response that ends at 1."""
    t, y = np.append(0, t), np.append(0, y)

    def passing(k, level):
        return t[k] + (t[k + 1] - t[k]) * (level - y[k]) / (y[k + 1] - y[k])

    low, high = (passing(np.argmax(y >= level) - 1, level) for level in (0.1, 0.9))
    last = np.flatnonzero(np.abs(y - 1) > 0.02)[-1]
    return 100 * (y.max() - 1), -100 * y.min(), high - low, passing(last, 1.02 if y[last] > 1 else 0.98)


def _figures(loop, count, disturbed):
    edges, y, u = responses(loop, count, disturbed)
    p, m = loop.outputs, loop.inputs
    figures = dict(zip(("iae", "ise", "itae"), _integrals(edges, np.eye(p) - y[:, :, :p]), strict=True))
    figures["iae_load"], figures["ise_load"], _ = _integrals(edges, y[:, :, p : p + m])
    if disturbed:
        figures["iae_dist"], figures["ise_dist"], _ = _integrals(edges, y[:, :, p + m :])
    figures["tv"] = np.abs(np.diff(u[:, :, :p], axis=0, prepend=0)).sum()
    if np.abs(np.diag(y[-1])).min() > 1e-9:
        shapes = [_shape((edges[1:] + edges[:-1]) / 2, y[:, k, k] / y[-1, k, k]) for k in range(p)]
        figures |= zip(SHAPES, np.max(shapes, axis=0), strict=True)
    return figures


def measure(loop, names, tolerance=2e-4):
    """{name: (value, error)}. The step is halved until the figures move by less than `tolerance`."""
    disturbed = any(name.endswith("_dist") for name in names)
    fine = _figures(loop, _COUNTS[0], disturbed)
    names = [name for name in names if name in fine]
    for count in _COUNTS[1:]:
        rough, fine = fine, _figures(loop, count, disturbed)
        errors = {name: 0.0 if fine[name] == rough[name] else abs(fine[name] - rough[name]) for name in names}
        # Overshoot and undershoot are percentages that may be zero.
        scales = {name: max(fine[name], 10 * name.endswith("shoot")) for name in names}
        if all(errors[name] <= tolerance * scales[name] for name in names):
            break
    return {name: (fine[name], errors[name] + 1e-6 * scales[name]) for name in names}
