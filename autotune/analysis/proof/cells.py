"""Cells of frequency and parameters, and the variables within them.

Axis 0 is the frequency. Up to a reference frequency w it is u = omega / w, from 0 to 1. Above, it is
u = -w / omega, from -1 to 0, so that the last cell reaches infinity. With s = w sigma / tau, the lower half
has (sigma, tau) = (j u, 1) and the upper half (1, j u), and every polynomial is finite in both. In a sampled
loop, Tustin's variable takes the place of s, and infinity is the Nyquist frequency.

The parameters follow. The last two axes are the log gain and the phase of one uncertain term; see `Tie`.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from autotune.analysis.proof.enclosure import TINY, Enclosure, Polar, Value, either
from autotune.arrays import Array

_INFINITE = -1e-200  # a coordinate of the upper half above this is its end
_THINNEST = 1e-12  # of a sector


class Frequencies:
    """s = `reference` sigma / tau over each cell, and the parameters there."""

    def __init__(
        self, sigma: Enclosure, tau: Enclosure, reference: float, values: Mapping[str, Value]
    ) -> None:
        self.sigma, self.tau, self.reference, self.values = sigma, tau, reference, values
        self._monomials: dict[tuple[int, int], Value] = {(0, 0): 1.0, (1, 0): sigma, (0, 1): tau}

    def monomial(self, up: int, down: int) -> Value:
        """sigma^up tau^down."""
        if (up, down) not in self._monomials:
            lower, factor = ((up - 1, down), self.sigma) if up else ((0, down - 1), self.tau)
            self._monomials[up, down] = factor * self.monomial(*lower)
        return self._monomials[up, down]


class Tie(NamedTuple):
    """The variables of the last two axes, as functions of the others. Both lie between -1 and 1.

    The logarithm of a product is nearly linear in its parameters, however many there are, while the closed
    loop is far from linear in that logarithm. So a cell also confines the term to a ring sector, and the
    loop is bounded over two axes in place of many. Where the phase goes round, it is not `tied`.
    """

    gain: Enclosure
    phase: Enclosure
    tied: Array


class Cells(Frequencies):
    """`low` and `high` have a row per axis and a column per cell."""

    def __init__(
        self,
        low: Array,
        high: Array,
        reference: float,
        step: float,
        axes: Mapping[str, int],
        fixed: Mapping[str, float],
    ) -> None:
        self.low, self.high, self.step = low.copy(), high.copy(), step
        self.upper = low[0] < 0
        self.top = self.upper & (high[0] > _INFINITE)
        self.u = u = Enclosure.between(low[0], high[0], 0)
        sigma, tau = (
            Enclosure.line(np.where(half, 1j * u.centre, 1), 1j * half * u.slopes[0], 0)
            for half in (~self.upper, self.upper)
        )
        ranges = {name: Enclosure.between(low[k], high[k], k) for name, k in axes.items()}
        super().__init__(sigma, tau, reference, {**fixed, **ranges})
        self.tie: Tie | None = None

    @cached_property
    def omega(self) -> Enclosure:
        """The true frequency. It means nothing in a cell that reaches infinity."""
        w, upper = self.reference, self.upper
        if self.step:
            x, rate = w * self.step / 2, 2 / self.step
            return self.u.curved(
                lambda u: rate * np.where(upper, np.arctan2(x, -u), np.arctan(x * u)),
                lambda u: rate * x / np.where(upper, x * x + u * u, 1 + (x * u) ** 2),
            )
        turned = upper & ~self.top
        return self.u.curved(
            lambda u: w * np.where(turned, -1 / u, u), lambda u: w * np.where(turned, u**-2.0, 1)
        )

    @cached_property
    def log_tau(self) -> Polar:
        """log tau; in the top cell, the log of its largest size."""
        inner, largest = self.upper & ~self.top, np.log(np.abs(self.low[0]) + TINY) * self.top
        size = self.u.curved(
            lambda u: np.where(inner, np.log(-u), largest), lambda u: np.where(inner, 1 / u, 0)
        )
        return Polar(size, self.u * 0.0 - np.pi / 2 * inner)

    def anywhere_at_top(self, shrinks: bool) -> Enclosure:
        """1, but the whole unit disc in the top cell. `shrinks` says that a higher cell would do better."""
        free = self.top.astype(float)
        return Enclosure(1 - free, 0 * free[None], free, shrinks * free[None], (0,))

    def in_sector(self, log: Polar) -> Polar:
        """`log` in terms of the last two axes, whose ends are first drawn in to what it can reach."""
        gain, phase = log
        fault = either(gain.fault, phase.fault)
        low, high = self.low[-2:], self.high[-2:]
        half = (high[1] - low[1]) / 2
        # Two long arcs could overlap at both ends. It is always safe to forget a sector's phase.
        tied, afresh = phase.radius < np.pi / 2, half >= np.pi / 2
        phase = phase - 2 * np.pi * np.round((phase.centre - (low[1] + half)) / (2 * np.pi))
        centre, radius = np.array([gain.centre, phase.centre]), np.array([gain.radius, phase.radius])
        start, end = np.maximum(low, centre - radius), np.minimum(high, centre + radius)
        start[1], end[1] = np.where(
            tied,
            np.where(afresh, centre[1] + [[-1], [1]] * radius[1], [start[1], end[1]]),
            [[-np.pi], [np.pi]],
        )
        middle, half = (start + end) / 2, np.maximum((end - start) / 2, _THINNEST)
        known = slice(None) if fault is None else fault < 0
        low[:, known], high[:, known] = (middle - half)[:, known], (middle + half)[:, known]
        axes = len(self.low)
        self.tie = Tie(
            ((gain - middle[0]) / half[0]).over(axes), ((phase - middle[1]) / half[1]).over(axes), tied
        )
        sector = Polar(*(Enclosure.line(middle[k], half[k], axes - 2 + k) for k in (0, 1)))
        sector.gain.fault = self.tie.gain.fault = fault
        return sector


def frequency_at(u: float, reference: float, step: float) -> float:
    """The frequency of a coordinate on axis 0."""
    w = reference * (u if u >= 0 else -1 / u)
    return float(2 / step * np.arctan(w * step / 2) if step else w)
