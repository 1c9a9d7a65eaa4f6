"""Run a discrete controller within its limits. The exported Python and C do the same arithmetic."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from autotune.arrays import Array, rank
from autotune.controllers.discrete.limits import Limits
from autotune.controllers.discrete.realize import Discrete
from autotune.controllers.discrete.recurrence import Memory
from autotune.errors import InputError


class Limiter:
    """Keeps a controller's outputs within their range and rates, from rest."""

    def __init__(self, limits: Limits, step: float) -> None:
        self._low, self._high, self._move = limits.low, limits.high, limits.rate * step
        self._free = not np.isfinite(limits).any()
        self._last = np.zeros(len(limits.low))

    def _limit(self, wanted: Array) -> Array:
        """The nearest value within the rates and then the range."""
        if self._free:
            return wanted
        near = np.minimum(np.maximum(wanted, self._last - self._move), self._last + self._move)
        return np.asarray(np.minimum(np.maximum(near, self._low), self._high))


class Running(Limiter):
    """A controller that starts at rest. Signals and limits are deviations from that point."""

    def __init__(self, discrete: Discrete, limits: Limits) -> None:
        super().__init__(limits, discrete.sample_time)
        outputs, self._memory = discrete.shape[1], Memory(discrete.system)
        self._r, self._y, self.cut = np.split(self._memory.inputs, [outputs, outputs + discrete.reads])
        self._wanted, self._output = np.split(discrete.system.outputs, 2)

    def _read(self, r: Array, y: Array) -> Array:
        """The wanted value, before the limits."""
        self._r[:], self._y[:] = r, y
        return np.asarray(self._wanted.dot(self._memory.z))

    def step(self, r: Array, y: Array) -> Array:
        """The plant input for this sample."""
        wanted = self._read(r, y)
        self._last = self._limit(wanted)
        self.cut[:] = self._last - wanted
        u = self._output.dot(self._memory.z)
        self._memory.advance()
        return np.asarray(u if self._free else np.minimum(np.maximum(u, self._low), self._high))

    def closure(self, direct: Array) -> Callable[[Array, Array], Array]:
        """For a plant whose u adds `direct` u to the same step's measurement: (r, y without it) -> y."""
        outputs, inputs = direct.shape
        of_y, of_cut = np.split(self._output[:, -inputs - outputs :], [outputs], axis=1)
        around = np.eye(outputs) - direct @ of_y
        if rank(around) < outputs or np.abs(around).max() < 1e-12:
            raise InputError("the loop has a gain of exactly 1 without any lag, so it has no solution")
        closed, passed = np.linalg.solve(around, direct), direct @ of_cut

        def measurement(r: Array, y: Array) -> Array:
            self._r[:], self._y[:], self.cut[:] = r, y, 0
            y = y + closed.dot(self._output.dot(self._memory.z))
            if self._free:
                return np.asarray(y)
            wanted = self._read(r, y)
            return np.asarray(y + passed.dot(self._limit(wanted) - wanted))

        return measurement
