"""What the smoothing of a step response takes from a mode that rings for hundreds of cycles.

Late windows are too coarse for such a mode. If it is faint, it fades from them unnoticed, although it may
last long enough to be much of an integral. Its pole and its size show plainly in the frequency response.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from autotune.analysis.laplace import GROWTH, TimeGrid
from autotune.analysis.loop import Loop
from autotune.analysis.maps import Signal
from autotune.arrays import Array

_LIGHT = 3e-3  # a mode with more damping dies out in windows that still show it
_STENCIL = np.arange(4)[:, None]  # samples that place one pole beside a background with a slope
_BELOW_NYQUIST = 0.99  # above this, a sampled loop's grid is fine whether or not there is a pole
_LIFETIMES = 20  # how long a mode is followed
_PER_WINDOW, _EARLIER = 16, 3  # times in each window, and how many windows' worth the first one gets


class Ringing(NamedTuple):
    """The amplitudes of all modes, and of their slopes, with shape (time, mode, channel)."""

    t: Array
    weights: Array
    sizes: Array
    slopes: Array
    kept: Array  # the share of each amplitude that the smoothing leaves

    def _area(self, sizes: Array, weights: Array) -> float:
        """Exact for one sine, and a little high for several."""
        return float(2 / np.pi * weights @ np.linalg.norm(_missed(self.kept) * sizes, axis=1).sum(axis=1))

    def integral(self, squared: bool = False, timed: bool = False) -> float:
        weights = self.weights * self.t if timed else self.weights
        if squared:
            return float(weights @ (_missed(self.kept**2) * self.sizes**2).sum(axis=(1, 2)) / 2)
        return self._area(self.sizes, weights)

    def variation(self) -> float:
        return self._area(self.slopes, self.weights)


def _missed(kept: Array) -> Array:
    """The share that is lost, even after the extrapolation from twice the smoothing."""
    return np.asarray(1 - kept - (kept - kept**4) / 3)


def _modes(loop: Loop, signal: Signal) -> tuple[Array, Array]:
    """The lightly damped poles of the step response, and the amplitude of each in every channel."""
    omega = np.unique(loop.survey.omega)
    omega = omega[omega < _BELOW_NYQUIST * loop.nyquist]
    close = np.flatnonzero(omega[3:] < (1 + 3 * _LIGHT) * omega[:-3])
    if not len(close):
        return np.zeros(0), np.zeros(0)
    used, at = np.unique(close + _STENCIL, return_inverse=True)
    at, s = at.reshape(len(_STENCIL), -1), 1j * omega[used]
    Y, s = (signal(loop.at(s)).value.reshape(len(s), -1) / s[:, None])[at], s[at, None]
    # The second divided difference of R / (s - p) is R over the product of the three s - p.
    slopes = np.diff(Y, axis=0) / np.diff(s, axis=0)
    low, high = np.diff(slopes, axis=0) / (s[2:] - s[:2])
    with np.errstate(all="ignore"):
        ratio = (high * low.conj()).sum(axis=1) / (np.abs(low) ** 2).sum(axis=1)
        poles = (s[0, :, 0] - ratio * s[3, :, 0]) / (1 - ratio)
        sizes = 2 * np.abs(low * (s[:3] - poles[:, None]).prod(axis=0))
    first, last = omega[close], omega[close + 3]
    inside = (first <= poles.imag) & (poles.imag <= last)
    light = (-poles.real < _LIGHT * poles.imag) & (-poles.real > (last - first) / 8)
    found: list[int] = []
    for k in np.flatnonzero(inside & light).tolist():  # up to three stencils hold the same pole
        if not found or abs(poles[k] - poles[found[-1]]) > -poles[k].real:
            found.append(k)
    return poles[found], sizes[found]


def ringing(loop: Loop, signal: Signal, grid: TimeGrid) -> Ringing | None:
    """The modes of a response that can outlast the windows of this grid, if it has any."""
    poles, sizes = loop.kept((_modes, signal), lambda: _modes(loop, signal))
    if not len(poles):
        return None
    windows = max(np.log(_LIFETIMES / -poles.real.max() / grid.lengths[0]) / np.log(GROWTH), 0)
    place = (np.arange(-_EARLIER * _PER_WINDOW, windows * _PER_WINDOW) + 0.5) / _PER_WINDOW
    t = grid.lengths[0] * float(GROWTH) ** place
    kept = np.exp(-(np.outer(grid.smoothing(t), poles.imag) ** 2) / 2)
    sizes = np.exp(np.outer(t, poles.real))[:, :, None] * sizes
    weights = t * np.log(GROWTH) / _PER_WINDOW
    return Ringing(t, weights, sizes, sizes * poles.imag[:, None], kept[:, :, None])
