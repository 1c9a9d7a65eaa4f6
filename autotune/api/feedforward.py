"""Add feedforward to a loop."""

from __future__ import annotations

from autotune.api.sources import Design, Given, loop_of
from autotune.methods.feedforward import MAX_RATIO, Feedforward, design


def feedforward(problem: Design, controller: Given = None, *, max_ratio: float = MAX_RATIO) -> Feedforward:
    """The lead-lags with dead time, from each column of Gd to each input, that leave the least `iae_dist`.

    Args:
        problem, controller: As for `simulate`. The plant needs a Gd.
        max_ratio: The largest lead / lag, which is the factor by which the disturbance's noise is amplified.

    Gains are in input units per unit of disturbance, and times in the problem's unit.

    >>> problem = {"plant": {"G": "2 exp(-s)/(5s+1)", "Gd": "3 exp(-2s)/(5s+1)"}}
    >>> round(autotune.feedforward(problem, autotune.PID(1, 0.2)).elements[0][0].gain, 2)
    -1.5
    """
    case, controller, _ = loop_of(problem, controller)
    return design(case.plant, controller, max_ratio)
