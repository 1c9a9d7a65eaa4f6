"""Searches along the one choice that a closed-form rule leaves open, such as lambda."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cache

import numpy as np

from autotune.analysis.loop import Loop
from autotune.analysis.metrics import MS
from autotune.analysis.stability import QUICK_POINTS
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
            peaks[factor] = float(MS.curve(loop, 1j * loop.survey.omega).max())
            if peaks[factor] <= 2:
                return factor
    # Slowing down further is not worth the last few percent.
    return next((f for f, peak in peaks.items() if peak <= 1.1 * np.min(list(peaks.values()))), 1.0)


def first_root(excess: Callable[[float], float], steps: Iterable[float]) -> float:
    """Walk along `steps` until `excess` turns positive, and solve for the place; or stop at an end."""
    from scipy.optimize import brentq

    before, excess = None, cache(excess)  # the solver asks for both ends again
    for value in steps:
        if excess(value) > 0:
            return value if before is None else float(brentq(excess, before, value, xtol=1e-9 * value))
        before = value
    assert before is not None
    return before
