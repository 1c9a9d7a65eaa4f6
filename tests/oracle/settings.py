"""What a PID's loop survives: one setting that is wrong, or one input that is held."""

import numpy as np

from tests.oracle.frequency import crossings, grid
from tests.oracle.sampled import loop_of

NAMES = ("setting_margin", "integrity")


def setting_margin(loop):
    """Scaling one gain by 1 + x puts a pole on the axis where x L = 1, with L the way round its term."""
    w, pid = grid(loop), loop.pid
    set_point, measurement, output = loop.pid_ends

    def around(w):
        s = 1j * w
        kick = np.broadcast_to(np.eye(len(pid.Kp)), (len(w), len(pid.Kp), len(pid.Kp)))
        paths = [*loop.paths(s), ("u", "y", loop.raw_plant(s)[1]), ("kick", output, kick)]
        sp, pv = (loop.solve(paths, ["kick"], name).swapaxes(1, 2) for name in (set_point, measurement))
        return np.stack([term * (weight * sp - pv) for weight, term in pid.terms(loop.pid_variable(s))])

    values, gains = around(w), [0.0]
    for term, i, j in np.argwhere([pid.Kp, pid.Ki, pid.Kd]):
        own = term, slice(None), i, j
        _, L = crossings(lambda w, own=own: around(w)[own], w, values[own], np.imag, 20)
        L = np.append(L, values[own][[0, -1]])
        gains += list(np.abs(L.real[np.abs(L.imag) < 1e-2 * np.abs(L.real)]))
    return 1 / max(gains) if max(gains) > 1e-6 else np.inf


def integrity(problem, controller, values):
    gains = {
        key: np.array(controller[key], float, ndmin=2) for key in ("Kp", "Ki", "Kd") if key in controller
    }
    for kept in 1 - np.eye(len(gains["Kp"])):
        held = controller | {key: kept[:, None] * gain for key, gain in gains.items()}
        if not loop_of(problem, held, values).stable:
            return 0.0
    return 1.0
