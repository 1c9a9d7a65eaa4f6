"""The one choice that the closed-form rules leave open: lambda."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from autotune.analysis.loop import Loop
from autotune.analysis.stability import QUICK_POINTS
from autotune.arrays import norm
from autotune.controllers.base import Controller
from autotune.plant.model import Plant
from autotune.problem.space import Unbuildable

_FACTORS = (1, 1.5, 2.2, 3.3, 5, 8, 14, 25, 50, 120, 300, 0.6, 0.3, 1e3, 3e3, 1e4, 1e5)


def cautious_factor(plant: Plant, build: Callable[[float], Controller]) -> float:
    """The first factor on the rule's lambda that gives a stable loop with Ms <= 2, or else the least Ms."""
    peaks = {}
    for factor in _FACTORS:
        try:
            loop = Loop(plant, build(factor), limit=QUICK_POINTS)
        except Unbuildable:
            continue
        if loop.stable:
            peaks[factor] = float(norm(loop.at(1j * loop.survey.omega).S).max())
            if peaks[factor] <= 2:
                return factor
    # Slowing down further is not worth the last few percent.
    return next((f for f, peak in peaks.items() if peak <= 1.1 * np.min(list(peaks.values()))), 1.0)
