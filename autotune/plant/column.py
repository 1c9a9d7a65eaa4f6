"""Skogestad's column A, a binary distillation column, as an example of a nonlinear plant."""

from __future__ import annotations

from typing import Any

import casadi
import numpy as np

from autotune.plant.nonlinear import NonlinearPlant

STAGES = 41  # the first is the reboiler, and the last the total condenser
FEED_STAGE = 21
VOLATILITY = 1.5
HOLDUP = 0.5  # kmol on each stage


def _rates(x: Any, u: Any, d: Any) -> Any:
    """The balance of the light component on each stage, with constant molar flows and a liquid feed."""
    (L, V), (F, zF) = casadi.vertsplit(u), casadi.vertsplit(d)
    vapour = VOLATILITY * x / (1 + (VOLATILITY - 1) * x)
    # The net flow of the light component upwards: into the reboiler, between the stages, and out at the top.
    between = [V * vapour[k] - (L + F if k + 1 < FEED_STAGE else L) * x[k + 1] for k in range(STAGES - 1)]
    up = casadi.vertcat(-(L + F - V) * x[0], *between, (V - L) * x[-1])
    feed = F * zF * casadi.DM(np.arange(1, STAGES + 1) == FEED_STAGE)
    return (up[:-1] - up[1:] + feed) / HOLDUP


def column(input_delay: float = 0.0) -> NonlinearPlant:
    """Reflux L and boil-up V (kmol/min) set the light fractions xD and xB of the two products.

    The disturbances are the feed's rate and its light fraction. `input_delay` is in minutes.
    """
    return NonlinearPlant(
        _rates,
        lambda x, u, d: [x[-1], x[0]],
        x=np.linspace(0.01, 0.99, STAGES),
        u=[2.70629, 3.20629],
        d=[1.0, 0.5],
        input_delay=input_delay,
        inputs=["L", "V"],
        outputs=["xD", "xB"],
        title="Column A",
        time_unit="min",
    )
