"""What an actuator can do."""

from __future__ import annotations

from typing import NamedTuple

from autotune.arrays import Array


class Limits(NamedTuple):
    """The range of each plant input, and its largest change per time unit. Infinite where there is none."""

    low: Array
    high: Array
    rate: Array
