"""Standard errors that allow for correlated residuals, and warnings for what a record leaves open."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.signal import oaconvolve
from scipy.special import stdtrit

from autotune.arrays import Array, log_grid
from autotune.fitting.element import Element, Trust
from autotune.fitting.regression import STEP, Coordinates, Trial, columns
from autotune.fitting.response import NONE, Shape, transients

LOOSE = 0.25  # a value is not pinned down if two standard errors exceed this fraction of it
_PER_DEGREE = (
    2  # independent samples for each degree of freedom, in a noise level that is read through a window
)
_APART = 0.01  # of its variation: what a regressor needs beside the others, for its effect to be told
_KNOWN = 0.5  # the frequency response is not known where two standard errors exceed this fraction of it
_PER_SAMPLE = 0.5  # radians: sampling hides up to a sample of dead time, which then costs 30 degrees
WIDEST = 0.8  # of the gain, for a range that keeps its sign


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
    if data.whitener is not None:
        J = np.vstack([data.whiten(J), *data.adjustments])
    size = np.linalg.norm(J, axis=1) + 1e-100
    J /= size[:, None]
    inverse = np.linalg.inv(J @ J.T + 1e-13 * np.eye(len(J)))
    middle = np.array([J @ oaconvolve(row, trial.autocovariance, mode="same") for row in J])
    # The fit has absorbed part of the noise, most of all where few samples are independent.
    free = max(trial.independent - trial.size, trial.independent / 4)
    # Nor is its size then well known, so Student's quantile stands in for the normal one.
    absorbed = trial.independent / free * (stdtrit(max(free / _PER_DEGREE, 2), 0.975) / 1.96) ** 2
    # A direction that the data do not see at all has a large variance, which the sandwich would lose.
    blind = 1e-13 * trial.error / len(data.t) * np.eye(len(J))
    covariance = absorbed * inverse @ (middle + blind) @ inverse
    # A drift or an unsettled start that is too faint to be fitted still moves the values.
    t = data.t - data.t[0]
    settling = [x for shape in trial.shapes for x in transients(shape, t, False)[:1] if trial.at_rest]
    for z in map(data.whiten, settling if data.drifting else [t, *settling]):
        taken = inverse @ (J @ z)
        if (left := z - taken @ J) @ left > _APART * np.var(z) * len(z):
            doubt = left @ oaconvolve(left, trial.autocovariance, mode="same")
            covariance += (
                np.outer(taken, taken) * max((left @ trial.residual) ** 2 - doubt, 0) / (left @ left) ** 2
            )
    return np.asarray(covariance / np.outer(size, size))


def _values(shape: Shape, linear: Array, oscillates: bool) -> dict[str, float]:
    values = {"K": float(linear[0])}
    if shape.form.unstable:
        values |= {"Tu": shape.lag} | ({"T": shape.ratio * shape.lag} if shape.form.lags == 2 else {})
    elif shape.form.lags == 1:
        values["T"] = shape.lag
    elif oscillates or shape.third:
        beside = sorted(filter(None, (shape.third, shape.fourth)), reverse=True)
        values |= {f"Tp{k}": T for k, T in enumerate(beside, start=1)}
        values |= {"T": shape.lag * math.sqrt(shape.ratio), "zeta": 0.5 / math.sqrt(shape.ratio)}
    elif shape.form.lags:
        root = math.sqrt(abs(1 - 4 * shape.ratio))
        values |= {"T1": shape.lag * (1 + root) / 2, "T2": shape.lag * (1 - root) / 2}
    if shape.form.zero:
        values["lead"] = float(linear[1] / linear[0])
    lags = shape.lag + shape.third + shape.fourth
    return values | {"L": shape.delay, "sum": lags, "arrival": shape.delay + lags}


def _response(shape: Shape, linear: Array, s: Array) -> Array:
    lags = (
        sum(c / (T * s + 1) + np.conj(c) / (np.conj(T) * s + 1) for T, c in shape.modes()) / 2
        if shape.form.lags
        else 1
    )
    top = linear[0] + (linear[1] * s if shape.form.zero else 0)
    return np.asarray(top * lags * np.exp(-shape.delay * s) / s**shape.form.integrating)


def trust_of(
    omega: Array, slopes: Array, covariance: Array, values: Mapping[str, float], errors: Mapping[str, float]
) -> Trust:
    """`slopes` are those of the logarithm of the frequency response, at frequencies that the data could show.

    The values trade against each other, so a box around each would be far too wide. What a loop needs is the
    error in gain and phase where it will cross over.
    """
    gain, phase = (
        2 * np.sqrt(np.abs(np.einsum("wi,ij,wj->w", x, covariance, x))) for x in (slopes.real, slopes.imag)
    )
    total = np.nan_to_num(np.hypot(gain, phase), nan=np.inf)
    best = int(total.argmin())
    last = best + int(np.argmax(np.append(total[best + 1 :], np.inf) > _KNOWN))
    near = omega[: last + 1] * (values["L"] + 2 * errors["L"]) <= 1
    own = slice(min(best, max(near.sum() - 1, 0)), max(near.sum(), 1))
    share = max(gain[own].max(), min(2 * errors["K"] / abs(values["K"]), LOOSE))
    late = max(phase[own][-1] / omega[own][-1], min(2 * errors["L"], 1 / omega[own][-1]))
    interval = 2 * errors["K"] / abs(values["K"])
    # A cross gain may be too faint to show its sign, and then its range holds both.
    share = interval if interval >= 1 and total[best] > _KNOWN else np.fmin(share, WIDEST)
    return Trust(float(omega[last]), float(share), float(np.nan_to_num(late)))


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
        # Only the element's own parameters move, each by a step that round-off cannot swamp.
        sizes = {k: 1.0 for k, (owner, _) in enumerate(coordinates.slots) if owner == j}
        sizes[first] = abs(point[first])
        if shape.form.zero:
            sizes[first + 1] = max(abs(point[first + 1]), abs(point[first]) * shape.lag)
        own, steps = covariance[np.ix_([*sizes], [*sizes])], STEP * np.array([*sizes.values()])
        points = [point, *(point + np.eye(len(point))[[*sizes]] * steps[:, None])]
        versions = [(coordinates.at(p[:count])[j], p[first:]) for p in points]
        values, *moved = (_values(*version, oscillates) for version in versions)
        errors = {}
        for name, value in values.items():
            slope = (np.array([other[name] for other in moved]) - value) / steps
            errors[name] = math.sqrt(abs(slope @ own @ slope))
        doubts = list(_doubts(trial, j, values, errors))
        omega = log_grid(1 / trial.data.span, _PER_SAMPLE / trial.data.dt, 12)
        base, *others = (_response(*version, 1j * omega) for version in versions)
        trust = trust_of(omega, np.log(np.array(others) / base).T / steps, own, values, errors)
        for name in ("sum", "arrival"):
            del values[name], errors[name]
        if values["L"] < 1e-3 * trial.data.dt:
            values["L"] = 0.0
        found.append((Element(values, shape.form.integrating, errors, trust), doubts))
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
    if (
        not (shape.form.integrating or shape.form.unstable)
        and len(moves)
        and data.t[-1] - moves[0] < shape.delay + 2 * shape.lag
    ):
        yield "the record ends long before the response settles, so the gain is extrapolated"
    if shape.form.lags and not shape.form.integrating and shape.scale - shape.delay < data.dt / 2:
        yield "the lag is shorter than the sampling can show"
