"""Least squares for one output. Gains, zeros, the offset and the initial state are linear, and are
solved exactly at every step; only the lags and dead times are searched (variable projection)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import fftconvolve, lfilter

from autotune.arrays import Array
from autotune.fitting.response import NONE, Held, Shape, ending, responses, transients

STEP = 1e-6
MIN_RATIO = 1e-4  # the second lag has vanished


@dataclass(frozen=True, eq=False)
class Data:
    """Samples `y` of one output at the times `t`, and the inputs as deviations from before the record."""

    t: Array
    y: Array
    inputs: Sequence[Held]
    drifting: bool = False  # whether the output's offset changes at a steady rate
    shifts: Sequence[float] = ()  # the times at which it jumps
    whitener: Array | None = None  # the taps of a filter that leaves of the disturbance only white noise
    adjustments: Sequence[Array] = ()  # the slopes of the whitened residual with respect to that filter

    def whiten(self, x: Array) -> Array:
        """A signal, or each row of several, as the fit weighs it."""
        return x if self.whitener is None else np.asarray(lfilter(self.whitener, [1.0], x))

    def growth(self, shapes: Sequence[Shape]) -> float:
        """How far an unstable mode grows in a sample, if the residual is to be an error of prediction.

        The bounded response of such a mode looks ahead in time. The true predictor differs from it by an
        all-pass filter, which has this gain.
        """
        if self.whitener is None:
            return 1.0
        return math.exp(sum(self.dt / shape.lag for shape in shapes if shape.form.unstable))

    def solve(self, shapes: Sequence[Shape], regressors: Sequence[Array]) -> tuple[Array, Array]:
        """The least-squares coefficients of the regressors of `shapes`, and the whitened residual."""
        c, residual = project([*map(self.whiten, regressors), *self.adjustments], self.whiten(self.y))
        return c[: len(regressors)], self.growth(shapes) * residual

    def baseline(self, t: Array) -> list[Array]:
        """The regressors of the offset."""
        return [
            *(1.0 * (t >= at) for at in self.shifts),
            *([t - self.t[0]] if self.drifting else []),
            np.ones(len(t)),
        ]

    @cached_property
    def dt(self) -> float:
        steps = np.diff(self.t)
        return float(np.median(steps[steps > 0]))

    @cached_property
    def span(self) -> float:
        return float(self.t[-1] - self.t[0])

    @cached_property
    def variation(self) -> float:
        """The sum of squares about the mean."""
        return float(np.var(self.whiten(self.y)) * len(self.y))

    @cached_property
    def first_move(self) -> float:
        return float(min(u.moves[0] if len(u.moves) else self.t[-1] for u in self.inputs))


def columns(data: Data, shapes: Sequence[Shape], at_rest: bool, t: Array) -> list[Array]:
    """The regressors at the times `t`: each element's responses in turn, the transients, the offset."""
    forced = [x for shape, u in zip(shapes, data.inputs, strict=True) for x in responses(shape, u, t)]
    free = [] if at_rest else [x for shape in shapes for x in transients(shape, t - data.t[0])]
    ends = [x for shape in shapes for x in ending(shape, t - data.t[-1])]
    return [*forced, *free, *ends, *data.baseline(t)]


def project(regressors: Sequence[Array], y: Array) -> tuple[Array, Array]:
    """The least-squares coefficients and the residual. Regressors may repeat one another."""
    X = np.array(regressors)
    gram = X @ X.T
    size = np.sqrt(np.diag(gram)) + 1e-150
    scales = np.outer(size, size)
    inverse = np.linalg.pinv(gram / scales, rcond=1e-12, hermitian=True) / scales
    c = inverse @ (X @ y)
    c += inverse @ (X @ (y - c @ X))  # wins back the digits that the normal equations lose
    return c, y - c @ X


@dataclass(frozen=True, eq=False)
class Trial:
    """A model of one output, with the best linear coefficients for its shapes."""

    data: Data
    shapes: tuple[Shape, ...]
    at_rest: bool
    coefficients: Array
    residual: Array

    @classmethod
    def of(cls, data: Data, shapes: Sequence[Shape], at_rest: bool) -> Trial:
        return cls(data, tuple(shapes), at_rest, *data.solve(shapes, columns(data, shapes, at_rest, data.t)))

    def predict(self, t: Array) -> Array:
        return np.asarray(self.coefficients @ np.array(columns(self.data, self.shapes, self.at_rest, t)))

    def position(self, j: int) -> int:
        """Where the gain of input `j` is among the coefficients."""
        return sum(1 + shape.form.zero for shape in self.shapes[:j] if shape.form != NONE)

    @property
    def size(self) -> int:
        """The number of fitted parameters."""
        return len(self.coefficients) + sum(1 + s.form.lags for s in self.shapes if s.form != NONE)

    @cached_property
    def error(self) -> float:
        """The sum of squares, with a floor so that rounding never decides between exact fits."""
        return float(self.residual @ self.residual) + 1e-9 * self.data.variation

    @cached_property
    def misfit(self) -> Array:
        """The measurement less the simulation. It is the residual, but for any whitening."""
        if self.data.whitener is None:
            return self.residual
        misfit = self.data.y - self.predict(self.data.t)
        return np.asarray(misfit - misfit.mean())

    @property
    def fit_percent(self) -> float:
        """100 (1 - |y - fit| / |y - mean y|)."""
        return 100 * (1 - math.sqrt(np.mean(self.misfit**2) / np.var(self.data.y)))

    @cached_property
    def autocovariance(self) -> Array:
        """Of the residual, at lags -M to M, under a Bartlett window of four times its first zero crossing."""
        r, n = self.residual, len(self.residual)
        c = fftconvolve(r, r[::-1])[n - 1 :] / n
        width = min(n, 4 * int(np.argmax(c <= 0)) + 1)
        c = c[:width] * (1 - np.arange(width) / width)
        return np.asarray(np.r_[c[:0:-1], c])

    @cached_property
    def independent(self) -> float:
        """How many independent samples the residual is worth."""
        c = self.autocovariance
        return len(self.residual) / max(1.0, float(c.sum() / (c.max() + 1e-300)))


def leverage(trial: Trial, t: Array) -> float:
    """How much samples at these times would say about the coefficients; all of its own say 1 for each."""
    own, new = (np.array(columns(trial.data, trial.shapes, trial.at_rest, x)) for x in (trial.data.t, t))
    size = np.linalg.norm(own, axis=1, keepdims=True) + 1e-150
    own, new = own / size, new / size
    return float(np.sum(new * (np.linalg.pinv(own @ own.T, rcond=1e-12, hermitian=True) @ new)))


class Coordinates:
    """Well-scaled coordinates for the lags and dead times, all 1 at the given shapes."""

    def __init__(self, data: Data, shapes: Sequence[Shape]) -> None:
        self.shapes = shapes
        self.units = [max(data.dt, s.delay, min(s.scale, data.span) / 10) for s in shapes]
        self.slots: list[tuple[int, str]] = []
        # Beside other elements, a lag longer than the record would only serve to absorb drift.
        longest = data.span * (100 if len(shapes) == 1 else 1)
        limits = []
        for j, shape in enumerate(shapes):
            if shape.form == NONE:
                continue
            names = ("delay", "lag", "ratio", "third", "fourth")[: 1 + shape.form.lags]
            self.slots += [(j, name) for name in names]
            limits.append((np.array([0, data.span]) - shape.delay) / self.units[j])
            for name in names[1:]:
                ends = [MIN_RATIO, shape.max_ratio] if name == "ratio" else [data.dt / 50, longest]
                limits.append(np.log(np.array(ends) / getattr(shape, name)))
        low, high = np.array(limits).reshape(-1, 2).T
        self.bounds = (1 + np.minimum(low, 0), 1 + np.maximum(high, 0))

    def at(self, x: Array) -> list[Shape]:
        shapes = list(self.shapes)
        for (j, name), move in zip(self.slots, (x - 1).tolist(), strict=True):
            shape = shapes[j]
            if name == "delay":
                shapes[j] = shape._replace(delay=max(0.0, shape.delay + move * self.units[j]))
            else:
                shapes[j] = shape._replace(**{name: getattr(shape, name) * math.exp(move)})
        return shapes


def refine(data: Data, shapes: Sequence[Shape], at_rest: bool, steps: int = 40) -> Trial:
    """The nearest least-squares minimum."""
    coordinates = Coordinates(data, shapes)
    count, size = len(coordinates.slots), math.sqrt(data.variation)
    if not count:
        return Trial.of(data, shapes, at_rest)
    known: dict[tuple[int, Shape], list[Array]] = {}
    last: dict[bytes, Array] = {}
    baseline = data.baseline(data.t)

    def residual(x: Array, remember: bool = True) -> Array:
        # A derivative moves one element, so the regressors of the others are kept.
        moved = coordinates.at(x)
        parts = {
            (j, shape): known.get((j, shape))
            or responses(shape, data.inputs[j], data.t)
            + ([] if at_rest else transients(shape, data.t - data.t[0]))
            + ending(shape, data.t - data.t[-1])
            for j, shape in enumerate(moved)
        }
        r = data.solve(moved, [*baseline, *(c for part in parts.values() for c in part)])[1] / size
        if remember:
            known.clear()
            known.update(parts)
            last.clear()
            last[x.tobytes()] = r
        return r

    def jacobian(x: Array) -> Array:
        r = last[x.tobytes()] if x.tobytes() in last else residual(x)
        return np.array([(residual(x + STEP * e, False) - r) / STEP for e in np.eye(count)]).T

    found = least_squares(
        residual,
        np.ones(count),
        jacobian,
        bounds=coordinates.bounds,
        ftol=min(1e-5, 0.01 / len(data.t)),
        xtol=1e-6,
        gtol=1e-13,
        max_nfev=steps,
    )
    return Trial.of(data, coordinates.at(found.x), at_rest)
