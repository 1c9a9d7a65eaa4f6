"""Refuse the records that cannot identify a plant, and say what test would."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from autotune.arrays import Array
from autotune.errors import InputError
from autotune.fitting.element import Element
from autotune.fitting.record import Record
from autotune.fitting.regression import Data, Trial, project
from autotune.fitting.response import FIRST, NONE, Held, Shape, responses
from autotune.fitting.search import evidence

STEP_TEST = "put the loop in manual if that is safe, step the input and record until the output settles"
ANY_TEST = f"step the set point, or {STEP_TEST}"


def require_excitation(record: Record, inputs: Array, before: Array) -> None:
    """Every input must move, and in a way of its own."""
    moves = np.diff(np.vstack([before, inputs]), axis=0)
    for name, value, steps in zip(record.input_names, before, moves.T, strict=True):
        if not steps.any():
            raise InputError(
                f"the input {name} stays at {value:g}, so the plant cannot be identified. If the record "
                f"begins at the step, give the earlier value with --input-before; otherwise {STEP_TEST}"
            )
    moves = moves / np.linalg.norm(moves, axis=0)
    values, vectors = np.linalg.eigh(moves.T @ moves)
    if values[0] < 1e-3:
        names = [
            name for name, part in zip(record.input_names, vectors[:, 0], strict=True) if abs(part) > 0.1
        ]
        raise InputError(
            f"{' and '.join(names)} always move together, so their effects cannot be told apart; "
            "step one input at a time"
        )


def is_continuous(u: Array) -> bool:
    """Whether the input moves as a controller's output does, unlike steps, pulses or a relay."""
    return len(np.unique(u)) > 5


def _answers(u: Array, y: Array, stride: int) -> bool:
    """Whether the output foretells the input's moves better than the input's own past (Granger's test)."""
    u, y, order = u[::stride][:50_000], y[::stride][:50_000], 6
    if len(u) < 15 * order:
        return False
    moves = np.diff(u)[order - 1 :]
    own = [np.ones(len(moves)), *(u[k : len(u) - order + k] - u.mean() for k in range(order))]
    seen = [y[k : len(y) - order + k] - y.mean() for k in range(order + 1)]
    alone, helped = (np.sum(project(X, moves)[1] ** 2) + 1e-12 * (moves @ moves) for X in (own, own + seen))
    return bool(helped < 0.9 * alone and len(moves) * np.log(alone / helped) > 40)


def reacts(data: Data, j: int) -> bool:
    """Whether input `j` seems to come from a controller that watches the output."""
    u = data.inputs[j].at(data.t)
    return is_continuous(u) and any(_answers(u, data.y, stride) for stride in (1, 4, 16))


def _mirrors_controller(trial: Trial, j: int) -> bool:
    """Whether the element looks like an inverted PI law: a large lead with next to no dead time."""
    shape = trial.shapes[j]
    if not shape.form.zero or shape.delay > 1.5 * trial.data.dt:
        return False
    gain, slope = trial.coefficients[trial.position(j) :][:2]
    return bool(abs(slope) > 3 * abs(gain) * shape.lag)


def _control_law_fit(t: Array, u: Array, y: Array, dt: float) -> float:
    """The fit, in %, of the input as a PID law with a fixed set point; 0 if it ever jumps off that law."""
    t, y = t - t[0], y - y[0]
    trend = [np.ones(len(t)), t]
    signal = Held(t, y)
    lags = [responses(Shape(FIRST, 0.0, k * dt), signal, t)[0] for k in (0.1, 1, 3, 10)]
    error = project([*trend, y, signal.integral(*signal.locate(t)), *lags], u)[1]
    free = project(trend, u)[1]
    if np.std(free) < 0.05 * np.std(u) or np.abs(error).max() > 0.15 * np.ptp(u):
        return 0.0
    return float(100 * (1 - np.linalg.norm(error) / np.linalg.norm(free)))


def require_outside_moves(record: Record, trial: Trial, name: str) -> list[str]:
    """Refuse a model that describes the controller rather than the plant. Returns warnings."""
    data, fit = trial.data, trial.fit_percent
    y, warnings = data.y, []
    fixed = record.setpoints is not None and not np.any(
        np.nanmax(record.setpoints, 0) > np.nanmin(record.setpoints, 0)
    )
    for j, held in enumerate(data.inputs):
        u = held.at(data.t)
        if not is_continuous(u):
            continue
        answers = reacts(data, j)
        # A step at the very start leaves no trace in the record of the set point that caused it.
        law = 0.0 if u[0] and record.before is not None else _control_law_fit(data.t, u, y, data.dt)
        moved = record.setpoints is not None and not fixed
        suspect = fit < 60 or (fixed and law > 70) or _mirrors_controller(trial, j)
        if not moved and (law > max(90.0, fit) or (answers and suspect)):
            raise InputError(
                f"{record.input_names[j]} only reacts to {name}, as in a closed loop whose set point never "
                f"moves, so the plant cannot be identified. Unless the columns are swapped, {ANY_TEST}"
            )
        if answers and fit < 85:
            warnings.append(
                f"{record.input_names[j]} reacts to {name}: in a closed loop, noise and disturbances bias "
                "the model. Larger set-point moves, or a test in manual, would confirm it"
            )
    return warnings


def responds(trial: Trial) -> bool:
    """Whether the model fits clearly better than it does with inputs that never move."""
    still = [Held(np.zeros(1), np.zeros(1))] * len(trial.shapes)
    nothing = Trial.of(replace(trial.data, inputs=still), trial.shapes, trial.at_rest)
    plain = trial.fit_percent >= 90 and not trial.data.shifts
    return evidence(nothing, trial) >= (10 if plain else 25) or trial.error <= 0.09 * nothing.error


def require_response(record: Record, trial: Trial, name: str, elements: Sequence[Element]) -> list[str]:
    """Refuse a model that describes a disturbance or noise. Returns warnings."""
    data, fit = trial.data, trial.fit_percent
    active = [shape for shape in trial.shapes if shape.form != NONE]
    # Some lag and dead time fit any wandering signal, but they leave a wandering residual and a loose gain.
    wanders = fit < 80 and trial.residual[1:] @ trial.residual[:-1] > 0.7 * trial.error
    loose = all(e.errors["K"] > 0.15 * abs(e.gain) for e in elements if e.gain)
    if not active or not responds(trial) or (wanders and loose):
        raise InputError(
            f"{name} shows no clear response to {', '.join(record.input_names)} (fit {fit:.0f} %), so the "
            f"plant cannot be identified. Check the columns, or with a larger move {ANY_TEST}"
        )
    if all(not shape.form.integrating and shape.scale < data.dt / 4 for shape in active):
        raise InputError(
            f"{name} follows the input within a fraction of a sample, so no dynamics can be identified; "
            f"sample faster, and {STEP_TEST}"
        )
    if fit >= 70 and not wanders:
        return []
    return [
        f"the model of {name} fits only {fit:.0f} %: noise, a disturbance or nonlinearity is large. "
        "Choose a quiet time window, or repeat the test with larger moves"
    ]
