"""The linear model of exported Python code, learned by running it."""

import math
from functools import lru_cache

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from tests.oracle.diagram import Undecided
from tests.oracle.discrete import Discrete, affordable


@lru_cache(maxsize=4)
def learned(code, outputs, inputs):
    """The recurrence from [r, y] to u, with the limits lifted. A run from rest confirms it."""
    names = {}
    exec(code, names)
    (kind,) = (value for value in names.values() if isinstance(value, type) and hasattr(value, "step"))

    def at_rest():
        controller = kind([0.0] * outputs, [0.0] * outputs, [0.0] * inputs)
        controller.low, controller.high, controller.rate = ([k * math.inf] * inputs for k in (-1, 1, 1))
        return controller

    rest = at_rest()
    ends = np.cumsum([len(part) for part in (rest._x, *getattr(rest, "_lines", []))])
    n = affordable(ends[-1])

    def step(probe):
        controller = at_rest()
        controller._x, *controller._lines = (part.tolist() for part in np.split(probe[:n], ends[:-1]))
        u = controller.step(*probe[n:].reshape(2, -1).tolist())
        # The lines are rings, whose start has moved on by one place.
        return np.concatenate([controller._x, *(np.roll(line, -1) for line in controller._lines), u])

    matrix = np.transpose([step(probe) for probe in np.eye(n + 2 * outputs)]) - np.pad(
        np.eye(n), [(0, inputs), (0, 2 * outputs)]
    )
    kept = _reached(matrix[:n])
    change, B, C, D = matrix[kept][:, kept], matrix[kept, n:], matrix[n:, kept], matrix[n:, n:]
    model = Discrete(_without_spare_integrators(change, B), B, C, D, names["SAMPLE_TIME"])
    _confirm(model, at_rest())
    return model


def _reached(step):
    """The states that r or y can move. The others serve only the bumpless start and the limits."""
    n = len(step)
    feeds = np.zeros((n + 1, n + 1), bool)
    feeds[:n, :n], feeds[n, :n] = step[:, :n].T != 0, step[:, n:].any(axis=1)
    return np.sort(breadth_first_order(feeds, n, return_predecessors=False))[:-1]


def _without_spare_integrators(change, B):
    """Integrators beyond the rank of Ki leave a sum of states at zero for ever. This lets that sum decay."""
    still = np.flatnonzero(np.abs(np.diag(change)) < 1e-14)
    if len(still) < 2:
        return change
    rows = np.hstack([change, B])[still]
    sizes = np.abs(rows).max(axis=1, keepdims=True)
    left, values, _ = np.linalg.svd(rows / sizes, full_matrices=False)
    sums = np.linalg.qr(left[:, values < 1e-13] / sizes)[0]
    change = change.copy()
    change[np.ix_(still, still)] -= sums @ sums.T / 2
    return change


def _confirm(model, controller):
    x, largest = np.zeros(len(model.B)), 0.0
    for signals in np.random.default_rng(0).normal(size=(2 * len(x) + 20, model.B.shape[1])):
        u, x = model.C @ x + model.D @ signals, x + model.change @ x + model.B @ signals
        largest = max(largest, np.abs(u).max())
        if largest > 1e20:  # a controller may be unstable on its own
            return
        if np.abs(u - controller.step(*signals.reshape(2, -1).tolist())).max() > 1e-7 * largest:
            raise Undecided("the code does not run as the linear model that probing it gave")
