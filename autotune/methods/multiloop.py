"""Two rules for a PI in each of several loops, which are shown beside every result for such a plant.

Both are detuned until the peak of W / (1 + W), with W = det(I + G K) - 1, is 2 dB for each loop. That is
Luyben's criterion for his biggest log modulus tuning (BLT).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from autotune.arrays import Array, determinant, log_grid, plus_identity, rank
from autotune.clock import checkpoint
from autotune.controllers.pid import PID
from autotune.methods.rules import ziegler_nichols
from autotune.methods.seeding import first_root
from autotune.plant.interaction import SINGULAR, loop_gain, pairing, time_scale
from autotune.plant.matrix import TransferMatrix
from autotune.plant.reduction import low_order, response_time

_LUYBEN = 1 / 2.2 / 0.45  # his Ziegler-Nichols gain is Ku / 2.2
_Gains = Callable[[float], tuple[Array, Array]]  # Kp and Ki of each loop, for one degree of detuning


def lee_rule(G: TransferMatrix) -> _Gains:
    """Lee's rule for a stable plant that is paired on its diagonal, as a function of lambda."""
    K, T, _, L = np.array([low_order(G[k, k], 1) for k in range(G.shape[0])]).T
    inverse = np.diagonal(np.linalg.inv(G.series(1)[0]))
    return lambda lam: ((T + L**2 / (2 * (lam + L))) / (K * (lam + L)), inverse / (lam + L))


def _detuned(G: TransferMatrix, gains: _Gains, steps: Array) -> tuple[Array, Array]:
    """Coming from the slowest of the `steps`, the place that meets the criterion is on the stable side."""
    times = [time for k in range(G.shape[0]) for time in response_time(G[k, k]) if time]
    s = 1j * log_grid(1e-3 / max(times), 5 / min(times), 100)
    response, limit = G(s), 10 ** (G.shape[0] / 10)

    @cache
    def excess(step: float) -> float:
        checkpoint()
        Kp, Ki = gains(step)
        return float(
            np.abs(1 - 1 / determinant(plus_identity(response * (Kp + Ki / s[:, None, None])))).max() - limit
        )

    # Around an integrator, too little gain makes a peak too.
    first = next((k for k, step in enumerate(steps) if excess(step) <= 0), None)
    return gains(min(steps, key=excess) if first is None else first_root(excess, steps[first:]))


def multiloop_rules(G: TransferMatrix) -> dict[str, PID]:
    """Those of the two that exist. BLT needs an ultimate gain in each loop, and Lee's rule a stable plant."""
    if min(G.shape) < 2 or G.shape[0] > G.shape[1]:
        return {}
    places = np.eye(G.shape[1])[:, pairing(loop_gain(G))]
    paired, found = G @ TransferMatrix.static(places), {}
    loops = [paired[k, k] for k in range(G.shape[0])]
    if all(loops) and all(rules := [ziegler_nichols(g, derivative=False) for g in loops]):
        Kp, Ki, _ = _LUYBEN * np.array(rules).T
        found["BLT"] = _detuned(paired, lambda F: (Kp / F, Ki / F**2), log_grid(1, 100, 5)[::-1])
    if (
        paired.stable
        and rank(gain := paired.series(1)[0], SINGULAR) == len(loops)
        and np.diagonal(gain).all()
    ):
        lambdas = time_scale(paired)[0] * log_grid(0.1, 300, 4)[::-1]
        found["Lee"] = _detuned(paired, lee_rule(paired), lambdas)
    return {name: PID(places * Kp, places * Ki) for name, (Kp, Ki) in found.items()}
