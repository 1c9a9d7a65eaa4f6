"""Controllers as python-control systems."""

from __future__ import annotations

from typing import Any

import numpy as np

from autotune.controllers.base import Controller
from autotune.controllers.cascade import Cascade
from autotune.controllers.discrete.realize import discretize
from autotune.controllers.network import Network
from autotune.controllers.pid import PID
from autotune.controllers.schedule import Schedule
from autotune.controllers.structures import feedback_of, frozen_at
from autotune.errors import InputError
from autotune.plant.interop import library, rational, sampled_system, to_system
from autotune.plant.matrix import TransferMatrix
from autotune.plant.model import Plant
from autotune.plant.statespace import parallel, state_space
from autotune.plant.transfer import S, Transfer


def controller_system(controller: Controller, setpoint: bool, pade: int | None) -> Any:
    """Kr if `setpoint`, else Ky. A PID becomes a `TransferFunction`, and a network a `StateSpace`."""
    controller = feedback_of(controller)
    if isinstance(controller, Cascade):  # Ky has a column for the output and one for the inner measurement
        first = (_pid(controller.inner, True) @ _pid(controller.outer, setpoint)).rows[0]
        return to_system(
            TransferMatrix([first + (() if setpoint else _pid(controller.inner, False).rows[0])]), pade
        )
    if isinstance(controller, Schedule):
        raise InputError(
            f"a schedule is linear only at one value of {controller.over}; convert controller.at(value)"
        )
    if isinstance(controller, PID):
        return to_system(_pid(controller, setpoint), pade)
    if not isinstance(controller, Network):
        raise InputError(f"a {controller.kind} controller is not a block diagram, so it cannot be converted")
    blocks = [([source], target, rational(block, pade)) for _, source, target, block in controller.links]
    if pid := controller.pid:
        if not pid.shortest_filter:
            raise InputError("a derivative without a filter has no state-space form; give Tf")
        rows = zip(_pid(pid, True).rows, (-_pid(pid, False)).rows, strict=True)
        blocks.append((["sp", "pv"], "op", TransferMatrix(a + b for a, b in rows)))

    # With w the vector of all signals: x' = A x + B w, and w = C x + D w + what comes in.
    sizes = list(controller.sizes.values())
    eye = np.eye(sum(sizes))
    pick = dict(zip(controller.sizes, np.split(eye, np.cumsum(sizes)[:-1]), strict=True))
    parts, D = [], np.zeros_like(eye)
    for sources, target, block in blocks:
        part = state_space(block)
        reads = np.vstack([pick[name] for name in sources])[[j for j, _ in part.feeds]]
        parts.append((part.A, part.B @ reads, pick[target].T @ part.C))
        D += pick[target].T @ part.D @ reads
    A, B, C = parallel(parts, D.shape)
    try:
        closed = np.linalg.inv(eye - D)
    except np.linalg.LinAlgError:
        raise InputError("this controller is improper, so it has no state-space form") from None
    into = closed @ (pick["r"].T if setpoint else -pick["y"].T)
    return library().ss(A + B @ closed @ C, B @ into, pick["u"] @ closed @ C, pick["u"] @ into, 0)


def loop_system(plant: Plant, controller: Controller, pade: int | None) -> Any:
    """Ky G with the plant's filter; and with its sample time, the very equations that run around its hold."""
    step, controller = plant.sample_time, feedback_of(frozen_at(controller, plant.at, plant.sample_time))
    inner = plant.inner.filtered.rows if plant.inner and isinstance(controller, Cascade) else ()
    G = TransferMatrix(plant.filtered.rows + inner)
    if not step:
        K = controller_system(controller, False, pade)
        return K * to_system(G, pade)
    discrete = discretize(controller, step)
    system, (inputs, outputs) = discrete.system, discrete.shape
    starts = system.states + np.cumsum([0, *system.lengths])
    both = np.eye(starts[-1] + discrete.reads)  # the states, what the delay lines hold, and y
    z = np.zeros((system.outputs.shape[1], len(both)))
    z[: system.first_input] = both[
        [*range(system.states), *(starts[line] + lag - 1 for line, lag in system.taps)]
    ]
    z[system.first_input + outputs : -inputs] = -both[starts[-1] :]
    lines = (
        np.vstack([write @ z, both[a : b - 1]])
        for write, a, b in zip(system.writes, starts, starts[1:], strict=False)
    )
    # The first states only fade a set point in.
    moves = np.vstack([both[: system.states] + system.increments @ z, *lines])[outputs:, outputs:]
    parts = (
        np.split(rows, [len(moves)], axis=1) for rows in (moves, system.outputs[inputs:] @ z[:, outputs:])
    )
    return library().ss(*(part for pair in parts for part in pair), step) * sampled_system(G, step)


def _pid(pid: PID, setpoint: bool) -> TransferMatrix:
    b, c = (pid.b, pid.c) if setpoint else (1.0, 1.0)
    entries = np.stack(np.broadcast_arrays(b * pid.Kp, pid.Ki, c * pid.Kd, pid.Tf), axis=-1).tolist()
    return TransferMatrix(
        [Transfer.lags(Ki) / S + Kp + S * Transfer.lags(Kd, [Tf]) for Kp, Ki, Kd, Tf in row]
        for row in entries
    )
