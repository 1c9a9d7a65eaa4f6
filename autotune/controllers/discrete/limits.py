"""What an actuator can do."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from autotune.arrays import Array


class Limits(NamedTuple):
    """The range of each plant input, and its largest change per time unit. Infinite where there is none."""

    low: Array
    high: Array
    rate: Array

    @classmethod
    def none(cls, inputs: int) -> Limits:
        return cls(np.full(inputs, -np.inf), np.full(inputs, np.inf), np.full(inputs, np.inf))
