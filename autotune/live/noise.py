"""What the measurement does by itself: its noise, its resolution, and whether it has frozen."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

_COARSEST = 0.02  # of the trips' range; a larger change is a response, and no sensor's resolution
_LIVELY = 5  # different values, and turns, that show a noise well above the resolution
_SHORTEST_FREEZE = 15  # samples


def trend(time: Sequence[float], values: Sequence[float]) -> tuple[float, float, float]:
    """The straight line through the values, as its last value and its slope; and their scatter about it."""
    t, y = np.subtract(time, time[-1]), np.subtract(values, values[-1])
    line = np.polyfit(t, y, 1)
    return float(line[1] + values[-1]), float(line[0]), float(np.std(y - np.polyval(line, t), ddof=2))


class Sensor:
    """`repeated` is for how many samples its value has stayed the same."""

    def __init__(self, span: float) -> None:
        self._span, self._last, self._resolution, self._scatter = span, math.nan, math.inf, 0.0
        self._lively, self._longest, self.repeated = False, 0, 0

    def see(self, value: float) -> None:
        if value == self._last:
            self.repeated += 1
            return
        self._resolution = min(self._resolution, abs(value - self._last))
        self._last, self._longest, self.repeated = value, max(self._longest, self.repeated), 0

    def at_rest(self, values: Sequence[float], scatter: float) -> None:
        changes = np.diff(values)
        turns = int(np.count_nonzero(np.diff(np.sign(changes[changes != 0]))))
        self._scatter, self._lively = scatter, min(len(set(values)), turns) >= _LIVELY

    @property
    def noise(self) -> float:
        """As a standard deviation. Rounding counts too, since a value may flicker between two steps."""
        resolution = min(self._resolution, _COARSEST * self._span) if self._resolution < math.inf else 0.0
        return max(self._scatter, resolution / 3, 1e-9 * self._span)

    @property
    def frozen(self) -> bool:
        """Whether a noisy value has repeated itself for far longer than ever before."""
        return self._lively and self.repeated > max(_SHORTEST_FREEZE, 5 * self._longest)
