"""Add feedforward to a loop."""

from __future__ import annotations

from typing import TYPE_CHECKING

from autotune.api.sources import Design, Given, loop_of
from autotune.methods.feedforward import MAX_RATIO, Feedforward, design

if TYPE_CHECKING:
    pass


def feedforward(problem: Design, controller: Given = None, *, max_ratio: float = MAX_RATIO) -> Feedforward:
    """The lead-lags with dead time, from each column of Gd to each input, that leave the least `iae_dist`.

    `max_ratio` limits lead / lag, the factor by which noise on a measured disturbance is amplified.
    """
    case, controller, _ = loop_of(problem, controller)
    return design(case.plant, controller, max_ratio)
