"""The difference equations of a PID."""

from __future__ import annotations

import numpy as np

from autotune.arrays import Array
from autotune.controllers.discrete.equations import Equations
from autotune.controllers.pid import PID


def add_pid(
    equations: Equations, pid: PID, signals: dict[str, list[int]], correction: list[int], patience: float
) -> None:
    """One integrator for each output of the PID, and one derivative filter for each measurement and Tf.

    Each integrator also follows its correction, with `patience` times its integral time.
    """
    step, op, both = equations.step, signals["op"], signals["sp"] + signals["pv"]
    equations.add(op, both, np.hstack([pid.b * pid.Kp, -pid.Kp]))
    times = integral_times(pid.Kp, pid.Ki)
    for i in np.flatnonzero(pid.Ki.any(axis=1)):
        integral = equations.states(1, f"integral, row {i + 1}")
        rise = step * np.hstack([pid.Ki[[i]], -pid.Ki[[i]]])
        equations.add([op[i]], integral + both, np.hstack([[[1]], rise / 2]))
        equations.add(integral, both, rise)
        equations.add(integral, [correction[i]], step / max(patience * times[i], step))
    # At Tf = step/2 Tustin's rule is the backward difference. A shorter filter would only ring.
    filters = np.maximum(pid.Tf, step / 2) * np.ones(pid.shape)
    for j, Tf in sorted({(j, filters[i, j]) for i, j in np.argwhere(pid.Kd)}):
        filtered, slope = equations.states(1, f"derivative filter, column {j + 1}"), equations.signals(1)
        sources = [signals["sp"][j], signals["pv"][j], *filtered]
        equations.add(slope, sources, np.array([[pid.c, -1, -1]]) / (Tf + step / 2))
        equations.add(filtered, slope, step)
        equations.add(op, slope, (pid.Kd * (filters == Tf))[:, [j]])


def integral_times(Kp: Array, Ki: Array) -> Array:
    """Kp/Ki of each row, averaged over its entries in a way that the units of the columns do not change."""
    size = np.abs(Ki).max(axis=0)
    P, I = (np.abs(K) @ np.divide(1, size, out=np.zeros_like(size), where=size > 0) for K in (Kp, Ki))
    return np.asarray(np.divide(P, I, out=np.zeros_like(P), where=I > 0))
