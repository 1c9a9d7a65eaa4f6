"""A schedule at one sample time: PIDs in velocity form, whose settings are looked up at every sample.

Each sample adds only what the signals have changed, times the present gains. So a change of the settings does
not move the output, and at a frozen value these are the equations of `discretize`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from autotune.arrays import Array
from autotune.controllers.discrete.diagram import Diagram
from autotune.controllers.discrete.limits import Limits
from autotune.controllers.discrete.pid import integral_times
from autotune.controllers.discrete.realize import fade_times
from autotune.controllers.discrete.running import Limiter
from autotune.controllers.pid import PID
from autotune.controllers.schedule import Schedule
from autotune.controllers.structures import integrates, pids_of

COLUMNS = ("Kp", "Ki", "Kd", "Tf", "b", "c", "tracking", "fading")
"""`tracking` is the share of a cut that an integrator takes in a sample, and `fading` that of a start."""

_FORGETTING = 0.02  # in a sample. Without integral action, what a change of gain leaves behind must fade


@dataclass(frozen=True, eq=False)
class Tables:
    """`settings` has the shape (point, PID, row, column, `COLUMNS`), with a cascade's outer PID first."""

    values: Array
    settings: Array
    sample_time: float
    forgetting: float

    @classmethod
    def of(cls, schedule: Schedule, step: float) -> Tables:
        def row(pid: PID) -> Array:
            tracking = pid.Ki.any(axis=1) * step / np.maximum(integral_times(pid.Kp, pid.Ki), step)
            fading = -np.expm1(-step / fade_times(Diagram.of(pid).network, step))
            own = (
                pid.Kp,
                pid.Ki,
                pid.Kd,
                np.maximum(pid.Tf, step / 2),
                pid.b,
                pid.c,
                tracking[:, None],
                fading,
            )
            return np.stack(np.broadcast_arrays(*own), axis=-1)

        settings = [[row(pid) for pid in pids_of(point).values()] for point in schedule.controllers]
        return cls(
            np.array(schedule.values), np.array(settings), step, _FORGETTING * (not integrates(schedule))
        )

    def at(self, value: float) -> Array:
        k = int(np.clip(np.searchsorted(self.values, value) - 1, 0, len(self.values) - 2))
        share = np.clip((value - self.values[k]) / (self.values[k + 1] - self.values[k]), 0, 1)
        return np.asarray(self.settings[k] + share * (self.settings[k + 1] - self.settings[k]))


class RunningSchedule(Limiter):
    """As `Running`. The last entry of y is the scheduling variable, as its value and not a deviation."""

    def __init__(self, tables: Tables, limits: Limits) -> None:
        super().__init__(limits, tables.sample_time)
        self._tables, (count, rows, columns) = tables, tables.settings.shape[1:4]
        self._sp, self._pv = np.zeros((2, count, columns))
        self._lag, self._slope = np.zeros((2, count, rows, columns))
        self._sum, self.cut = np.zeros((count, rows)), np.zeros(rows)

    def step(self, r: Array, y: Array) -> Array:
        T, sp, settings = self._tables.sample_time, r, np.moveaxis(self._tables.at(y[-1]), -1, 1)
        for k, (Kp, Ki, Kd, Tf, b, c, *_) in enumerate(settings):
            pv = y[k * len(r) : (k + 1) * len(r)]
            raised, risen = sp - self._sp[k], pv - self._pv[k]
            lag = self._lag[k] + c * raised - risen
            slope, integral = lag / (Tf + T / 2), T * Ki @ (sp - pv)
            total = self._sum[k] + (Kp * (b * raised - risen) + Kd * (slope - self._slope[k])).sum(axis=1)
            unbiased = (Kp * (b * sp - pv) + Kd * slope).sum(axis=1)
            self._sp[k], self._pv[k], self._lag[k], self._slope[k] = sp, pv, lag - T * slope, slope
            self._sum[k] = total + integral + self._tables.forgetting * (k == 0) * (unbiased - total)
            sp = total + integral / 2
        self._last = self._limit(sp)
        self.cut = cut = self._last - sp
        for k in reversed(range(len(settings))):
            Kp, Ki, *_, tracking, _ = settings[k]
            self._sum[k] += tracking[:, 0] * cut
            cut = cut / (Kp[0, 0] or Ki[0, 0] * T or 1.0)
        return self._last
