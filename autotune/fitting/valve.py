"""A valve that loses a part of each reversal, or ignores small moves, makes the plant's gain seem too low."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from autotune.arrays import Array
from autotune.fitting.record import is_continuous
from autotune.fitting.regression import Coordinates, Data, Trial
from autotune.fitting.response import Held
from autotune.fitting.search import earns, polish

_SIZES = 3  # of the moves, to tell apart the gain, the backlash and where in it the valve began
_PLAINLY = 0.1  # the fall in the error
_ROWS = 50_000  # a longer record is thinned


def moved(position: float, demand: float, stiction: float, backlash: float) -> float:
    """The stem sticks until the demand has gone past both, and then trails it by half the backlash."""
    gap, play = demand - position, backlash / 2
    return demand - math.copysign(play, gap) if abs(gap) > stiction + play else position


def _from_position(data: Data, backlash: float = 0.0, start: float = 0.0, stiction: float = 0.0) -> Data:
    """With the valve's travel as the input. It began at `start` in its play, from -1/2 to 1/2."""
    demand, positions = data.inputs[0], [start * backlash]
    for level in demand.levels.tolist():
        positions.append(moved(positions[-1], level, stiction, backlash))
    return replace(data, inputs=[Held.of(demand.times, np.array(positions[1:]) - positions[0])])


def _with_backlash(trial: Trial, largest: float) -> tuple[Trial, str]:
    coordinates = Coordinates(trial.data, trial.shapes)

    def at(x: Array) -> Trial:
        data = _from_position(trial.data, x[0] * largest, x[1])
        return Trial.of(data, coordinates.at(x[2:]), trial.at_rest)

    def misses(x: Array) -> Array:
        return np.asarray(at(x).residual / np.sqrt(trial.error))

    (low, high), start = coordinates.bounds, np.r_[0.05, 0.0, np.ones(len(coordinates.slots))]
    bounds = (np.r_[0, -0.5, low], np.r_[0.8, 0.5, high])
    x = least_squares(misses, start, bounds=bounds, ftol=1e-3, max_nfev=15).x
    return at(x), f"has a backlash of about {x[0] * largest:.2g}"


def _with_stiction(trial: Trial, size: float) -> tuple[Trial, str]:
    data = _from_position(trial.data, stiction=size)
    return polish(data, trial.shapes, trial.at_rest), f"sticks through moves of up to {size:.2g}"


def with_valve_fault(trial: Trial) -> tuple[Trial, str] | None:
    """The model from the valve's position, and its fault in words, if steps of several sizes show one."""
    demand, *others = trial.data.inputs
    moves = np.abs(np.diff(np.r_[0, demand.levels]))
    largest = float(moves.max())
    sizes = np.setdiff1d(np.ceil(20 * moves / largest), 0) * largest / 20
    if others or len(sizes) < _SIZES or is_continuous(demand.at(trial.data.t)):
        return None
    # A drift also leaves the output off its former level when the input comes back.
    rows = slice(None, None, 1 + len(trial.data.t) // _ROWS)
    data = replace(trial.data, t=trial.data.t[rows], y=trial.data.y[rows], drifting=True)
    trial = polish(data, trial.shapes, trial.at_rest)
    faults = [_with_backlash(trial, largest), *(_with_stiction(trial, size) for size in sizes[: _SIZES - 1])]
    best = min(faults, key=lambda fault: fault[0].error)
    return best if earns(trial, best[0], _PLAINLY, 1.0) else None
