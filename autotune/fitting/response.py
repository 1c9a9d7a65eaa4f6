"""Exact responses of low-order models to a held input, at any sample times."""

from __future__ import annotations

import cmath
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dtbtrs, ztbtrs

from autotune.arrays import Array


class Form(NamedTuple):
    """The structure of one element."""

    lags: int
    integrating: bool = False
    zero: bool = False
    unstable: bool = False


NONE = Form(0)
FIRST = Form(1)
RESONANT = (Form(3), Form(4), Form(2, integrating=True))  # a pair of poles beside lags or an integrator
UNSTABLE = (Form(1, unstable=True), Form(2, unstable=True))


class Shape(NamedTuple):
    """exp(-delay s) / (ratio lag^2 s^2 + lag s + 1), over s if it integrates.

    `lag` is the sum of the time constants. A `ratio` above 1/4 oscillates, so one smooth
    parameter spans overdamped and underdamped plants. An unstable form has the factors lag s - 1 and
    ratio lag s + 1 instead. A third and a fourth lag are the factors third s + 1 and fourth s + 1.
    """

    form: Form
    delay: float = 0.0
    lag: float = 0.0
    ratio: float = 0.0
    max_ratio: float = 600.0  # a damping of 0.02
    third: float = 0.0
    fourth: float = 0.0

    @property
    def scale(self) -> float:
        """The time in which the response takes shape."""
        return self.delay + self.third + self.fourth + self.lag * max(1.0, self.ratio**0.5)

    @property
    def memory(self) -> float:
        """The dead time plus the time constant of the decay."""
        return self.delay + self.third + self.fourth + self.lag * max(1.0, 2 * self.ratio)

    def modes(self) -> Sequence[tuple[complex, complex]]:
        """(T, c) such that the lags equal the real part of the sum of c / (T s + 1)."""
        if self.form.unstable:
            ratio = self.ratio * (self.form.lags - 1)
            return [(-self.lag, -1 / (1 + ratio)), (ratio * self.lag, -ratio / (1 + ratio))][: self.form.lags]
        if self.form.lags < 2:
            return [(self.lag, 1.0)] * self.form.lags
        if self.form.lags > 2:
            others = self._replace(form=Form(self.form.lags - 1)).modes()
            E = self.third if self.form.lags == 3 else self.fourth
            shares = [(T, c * T / ((T - E) or 1e-9 * E)) for T, c in others]
            return [*shares, (E, 1 - sum(c.real for _, c in shares))]
        # Partial fractions need distinct poles; splitting a double one by 1e-4 errs by 1e-8.
        gap = 1 - 4 * self.ratio
        root = cmath.sqrt(gap) if abs(gap) > 1e-8 else 1e-4 + 0j
        if root.imag:
            return [(self.lag * (1 + root) / 2, (1 + root) / root)]
        return [(self.lag * (1 + r) / 2, (1 + r) / (2 * r)) for r in (root.real, -root.real)]


@dataclass(frozen=True, eq=False)
class Held:
    """A signal that is `levels[k]` from `times[k]` on, and zero before the first."""

    times: Array
    levels: Array

    @classmethod
    def of(cls, time: Array, values: Array) -> Held:
        keep = np.r_[True, values[1:] != values[:-1]]
        return cls(time[keep], values[keep])

    @property
    def moves(self) -> Array:
        """The times at which the signal changes."""
        return self.times if self.levels[0] else self.times[1:]

    def locate(self, t: Array) -> tuple[Array, Array]:
        """For each time, the last change and the time since; (0, 0) before the first."""
        k = np.maximum(np.searchsorted(self.times, t, side="right") - 1, 0)
        return k, np.maximum(t - self.times[k], 0.0)

    def at(self, t: Array) -> Array:
        return np.where(t < self.times[0], 0.0, self.levels[self.locate(t)[0]])

    def integral(self, k: Array, since: Array) -> Array:
        """The integral up to the located times."""
        areas = np.r_[0.0, np.cumsum(self.levels[:-1] * np.diff(self.times))]
        return np.asarray(areas[k] + self.levels[k] * since)

    def lagged(self, T: complex, k: Array, since: Array) -> Array:
        """The response of 1 / (T s + 1) at the located times.

        From change to change, x' = x + (1 - exp(-dt / T)) (u - x). That recurrence is a
        bidiagonal system, which LAPACK solves in one pass however uneven the times are.
        """
        rise = -np.expm1(np.diff(self.times) / -T)
        band = np.ones((2, len(self.times)), dtype=rise.dtype, order="F")
        band[1, :-1] = rise - 1
        solve: Any = ztbtrs if np.iscomplexobj(band) else dtbtrs
        states = solve(band, np.r_[0.0, rise * self.levels[:-1]], uplo="L", diag="U")[0][k]
        return np.asarray(states - np.expm1(since / -T) * (self.levels[k] - states))

    def foreseen(self, T: float, t: Array) -> Array:
        """The bounded response of 1 / (1 - T s), which is that of a lag with time running backwards.

        A loop that holds an unstable plant makes its output bounded, so this is the response that it has.
        """
        backwards = Held(
            -np.append(self.times, self.times[-1] + T)[::-1],
            np.append(self.levels[::-1], 0) - self.levels[-1],
        )
        return np.asarray(self.levels[-1] + backwards.lagged(T, *backwards.locate(-t)))


def responses(shape: Shape, u: Held, t: Array) -> list[Array]:
    """The response of `shape` to `u` and, if it has a zero, that of s times `shape`.

    An element K (lead s + 1) `shape` is K times the first plus K lead times the second.
    """
    if shape.form == NONE:
        return []
    k, since = u.locate(t - shape.delay)
    modes = [
        (T, c * (u.lagged(T, k, since) if T.real > 0 else u.foreseen(-T.real, t - shape.delay)))
        for T, c in shape.modes()
    ]
    lagged = sum((x.real for _, x in modes), np.zeros(len(t)))
    if shape.form.integrating:
        behind = sum((T * x).real for T, x in modes)
        return [u.integral(k, since) - behind, lagged][: 1 + shape.form.zero]
    if not shape.form.zero:
        return [lagged]
    return [lagged, -sum(((x / T).real for T, x in modes), np.zeros(len(t)))]


def transients(shape: Shape, t: Array, pending: bool = True) -> list[Array]:
    """What the element can do by itself from t = 0 on: its modes, and a move `pending` in its dead time.

    An integrator drifts instead, which already covers such a move.
    """
    if shape.form == NONE:
        return []
    t = np.maximum(t, 0.0)
    free = [t] if shape.form.integrating else []
    for T in (T for T, _ in shape.modes() if T.real > 0):
        decay = np.exp(t / -T)
        free += [decay.real, decay.imag] if np.iscomplexobj(decay) else [decay]
    if shape.form.integrating or not pending:
        return free
    return free + responses(shape, Held(np.zeros(1), np.ones(1)), t)[:1]


def ending(shape: Shape, t: Array) -> list[Array]:
    """What an unstable mode does up to t = 0, for the moves that come after it."""
    return [np.exp(np.minimum(t, 0.0) / shape.lag)] if shape.form.unstable else []
