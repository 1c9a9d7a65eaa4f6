"""Standard errors that allow for correlated residuals, and warnings for what a record leaves open."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.signal import oaconvolve

from autotune.arrays import Array
from autotune.fitting.element import Element
from autotune.fitting.regression import STEP, Coordinates, Trial, columns
from autotune.fitting.response import NONE, Shape

LOOSE = 0.25  # a value is not pinned down if two standard errors exceed this fraction of it


def _covariance(trial: Trial, coordinates: Coordinates) -> Array:
    """(J'J)^-1 J' R J (J'J)^-1 for the coordinates, then the coefficients; R is the residual's covariance."""
    data = trial.data
    X = columns(data, trial.shapes, trial.at_rest, data.t)
    forced = trial.position(len(trial.shapes))

    def response(shapes: Sequence[Shape]) -> Array:
        return np.asarray(
            trial.coefficients[:forced] @ np.array(columns(data, shapes, True, data.t)[:forced])
        )

    # The transients are left out of the slopes: they are not trusted to tell anything about the plant.
    base = response(trial.shapes)
    J = np.array(
        [(response(coordinates.at(1 + STEP * e)) - base) / STEP for e in np.eye(len(coordinates.slots))] + X
    )
    del X
    size = np.linalg.norm(J, axis=1) + 1e-100
    J /= size[:, None]
    inverse = np.linalg.inv(J @ J.T + 1e-13 * np.eye(len(J)))
    middle = np.array([J @ oaconvolve(row, trial.autocovariance, mode="same") for row in J])
    # The fit has absorbed part of the noise, most of all where few samples are independent.
    absorbed = trial.independent / max(trial.independent - trial.size, trial.independent / 4)
    # A direction that the data do not see at all has a large variance, which the sandwich would lose.
    blind = 1e-13 * trial.error / len(data.t) * np.eye(len(J))
    return np.asarray(absorbed * inverse @ (middle + blind) @ inverse / np.outer(size, size))


def _values(shape: Shape, linear: Array, oscillates: bool) -> dict[str, float]:
    values = {"K": float(linear[0])}
    if shape.form.lags == 1:
        values["T"] = shape.lag
    elif oscillates:
        values |= {"T": shape.lag * math.sqrt(shape.ratio), "zeta": 0.5 / math.sqrt(shape.ratio)}
    elif shape.form.lags:
        root = math.sqrt(abs(1 - 4 * shape.ratio))
        values |= {"T1": shape.lag * (1 + root) / 2, "T2": shape.lag * (1 - root) / 2}
    if shape.form.zero:
        values["lead"] = float(linear[1] / linear[0])
    return values | {"L": shape.delay, "sum": shape.lag, "arrival": shape.delay + shape.lag}


def elements(trial: Trial) -> list[tuple[Element, list[str]]]:
    """Each input's element with its standard errors, and what the record does not pin down in it."""
    coordinates = Coordinates(trial.data, trial.shapes)
    count = len(coordinates.slots)
    covariance = _covariance(trial, coordinates)
    point = np.r_[np.ones(count), trial.coefficients]
    found: list[tuple[Element, list[str]]] = []
    for j, shape in enumerate(trial.shapes):
        if shape.form == NONE:
            found.append((Element({"K": 0.0}), []))
            continue
        first, oscillates = count + trial.position(j), shape.ratio > 0.25
        steps = STEP * np.where(point, np.abs(point), 1.0)
        values, *moved = (
            _values(coordinates.at(p[:count])[j], p[first:], oscillates)
            for p in (point, *(point + np.diag(steps)))
        )
        errors = {}
        for name, value in values.items():
            slope = (np.array([other[name] for other in moved]) - value) / steps
            errors[name] = math.sqrt(abs(slope @ covariance @ slope))
        doubts = list(_doubts(trial, j, values, errors))
        for name in ("sum", "arrival"):
            del values[name], errors[name]
        if values["L"] < 1e-3 * trial.data.dt:
            values["L"] = 0.0
        found.append((Element(values, shape.form.integrating, errors), doubts))
    return found


def _doubts(trial: Trial, j: int, values: dict[str, float], errors: dict[str, float]) -> Iterator[str]:
    shape, data = trial.shapes[j], trial.data
    # Lags trade against each other and against dead time without harm, so their sums are judged.
    lag = "arrival" if shape.form.integrating else "sum"
    for name, word, size in (
        ("K", "gain", abs(values["K"])),
        (lag, "lag", max(values[lag], data.dt) if shape.form.lags else math.inf),
        ("L", "dead time", max(shape.scale, 4 * data.dt)),
    ):
        if 2 * errors[name] > LOOSE * size:
            value = values["sum" if word == "lag" else name]
            yield f"the {word} is {value:.3g} +- {2 * errors[name]:.2g}"
    moves = data.inputs[j].moves
    if not shape.form.integrating and len(moves) and data.t[-1] - moves[0] < shape.delay + 2 * shape.lag:
        yield "the record ends long before the response settles, so the gain is extrapolated"
    if shape.form.lags and not shape.form.integrating and shape.scale - shape.delay < data.dt / 2:
        yield "the lag is shorter than the sampling can show"
