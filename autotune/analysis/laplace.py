"""Step responses from samples of their Laplace transform, with no time stepping.

Each window samples the transform on a line Re s = a and inverts it with one damped FFT. Windows grow by
a factor of four and each supplies only its late part, so a few of them span a stiff loop's fast start
and its slow tail. The result is the response smoothed by a Gaussian of under 1/100 of the window: it
never rings, so it shows no overshoot that is not there.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from autotune.arrays import Array, as_stack, lazy
from autotune.clock import checkpoint
from autotune.plant.delays import in_runs

GROWTH = 4
DAMPING = 16.0  # a times the period: aliasing is exp(-16)
_SMOOTHING = 7.5  # the Gaussian's width times the highest frequency: truncation is exp(-28)
_SLOW, _FAST = 1e-3, 1e10  # s times the longest and the shortest window, where the two limits are read
_GROWING = 1.5  # a transform that changes by more as s halves or doubles has no limit there
_MOST_SHARED = 4096  # points in a window; a finer grid is not worth its memory
_ROUND_OFF = 1e-6  # of the largest entry: one that is smaller may seem to grow


def _width(points: int) -> float:
    """Of the Gaussian, in a window of unit length."""
    return _SMOOTHING / (np.pi * points)


@lru_cache(maxsize=24)
def _kernel(points: int, widen: float) -> tuple[Array, Array, Array]:
    """For a window of unit length: the points s, the weights of the samples, and the undamping."""
    s = DAMPING / 2 + 1j * np.pi * np.arange(points)
    width = widen * _width(points)
    weights = np.append(points * np.exp((width * s) ** 2 / 2) / s, 0)  # the FFT takes one more
    return s, weights, np.exp(DAMPING / 2 * np.arange(points) / points)


def _windows(first: float, horizon: float) -> int:
    return 1 + max(0, math.ceil(math.log(horizon / first, GROWTH) - 1e-9))


def trapezoid_weights(x: Array) -> Array:
    """The weight of each sample in an integral over x."""
    padded = np.concatenate([x[:1], x, x[-1:]])
    return np.asarray((padded[2:] - padded[:-2]) / 2)


def shared_grid(first: float, horizon: float, points: int) -> TimeGrid:
    """Loops that need the same grid get one object, on which their common blocks remember their values."""
    make = _shared if points <= _MOST_SHARED else TimeGrid
    return make(first, first * GROWTH ** (_windows(first, horizon) - 1), points)


@lru_cache(maxsize=8)
def _shared(first: float, horizon: float, points: int) -> TimeGrid:
    return TimeGrid(first, horizon, points)


class TimeGrid:
    """Graded times `t` from 0 to at least `horizon`, and the points `s` that they need.

    `forever` is a time by which even a mode too faint to need a window has died out.
    """

    def __init__(self, first: float, horizon: float, points: int, forever: float = 0.0) -> None:
        self.lengths, self.points = first * float(GROWTH) ** np.arange(_windows(first, horizon)), points
        # Two real points at each end give the final and the initial value.
        slow, fast = _SLOW / max(self.lengths[-1], forever), _FAST / first
        s = np.empty(len(self.lengths) * points + 4, dtype=complex)
        np.divide(
            _kernel(points, 1)[0].view(float),
            self.lengths[:, None],
            out=s[:-4].view(float).reshape(-1, 2 * points),
        )
        s[-4:] = slow, 2 * slow, fast, 2 * fast
        self.s = in_runs(s, (len(self.lengths), points))

    @lazy
    def t(self) -> Array:
        return self.join(
            np.outer(self.lengths, np.arange(self.points) / self.points)[:, :, None, None]
        ).ravel()

    @lazy
    def weights(self) -> Array:
        return trapezoid_weights(self.t)

    def smoothing(self, t: Array) -> Array:
        """The width of the Gaussian at these times. Past the last window, nothing is left."""
        lengths = np.append(self.lengths, np.inf)[self.lengths.searchsorted(t)]
        return np.asarray(lengths * _width(self.points))

    def limits(self, F: Array, round_off: float = 0.0) -> tuple[Array, Array]:
        """The initial and the final value of the step response; infinite where the transform grows."""
        slowest, slow, fast, fastest = F[-4:].real
        nearer, further = np.array([fastest, slowest]), np.array([fast, slow])
        size = np.abs(F[: -4 : self.points]).max(axis=0)
        growing = np.abs(nearer) > _GROWING * np.abs(further) + (size + (_ROUND_OFF * size.max() + round_off))
        initial, final = np.where(growing, np.inf, 2 * nearer - further)
        return initial, final

    def windows(self, F: Array, initial: Array, final: Array, widen: float = 1) -> Array:
        """The response over the whole of each window, with shape (window, time, row, column).

        F may leave out the points of the first few windows, and so does the result.
        """
        checkpoint()
        _, weights, undamp = _kernel(self.points, widen)
        # Taking out the initial jump keeps the start sharp; taking out the final value stops aliasing.
        count = len(F) // self.points
        first = slice(int(count == len(self.lengths)))
        offsets = np.empty((*F.shape[1:], count, 1))  # time goes last, where NumPy's loops are quick
        offsets[..., 0], offsets[:, :, first, 0] = final[:, :, None], initial[:, :, None]
        spectrum = np.empty((*offsets.shape[:3], self.points + 1), dtype=complex)
        spectrum[..., :-1], spectrum[..., -1] = F[:-4].transpose(1, 2, 0).reshape(*offsets.shape[:3], -1), 0
        spectrum.real -= offsets
        spectrum *= weights
        y = np.fft.irfft(spectrum)[..., : self.points] * undamp
        checkpoint()
        y += offsets
        y[:, :, first, 0] = initial[:, :, None]
        return np.asarray(y.transpose(2, 3, 0, 1))

    def join(self, windows: Array) -> Array:
        """The response at the times `t`."""
        each = windows.transpose(2, 3, 0, 1)
        late = each[:, :, 1:, self.points // GROWTH :].reshape(*each.shape[:2], -1)
        return np.concatenate([each[:, :, 0], late], axis=2).transpose(2, 0, 1)

    def adjoint(self, dy: Array, dfinal: Array | float = 0.0) -> Array:
        """W such that the change of sum(dy * y) + sum(dfinal * final) is Re sum(W * dF)."""
        _, weights, undamp = _kernel(self.points, 1)
        n, each = self.points, dy.transpose(1, 2, 0)
        spread = np.zeros((*dy.shape[1:], len(self.lengths), 2 * n))
        late = spread[:, :, 1:, n // GROWTH : n]
        spread[:, :, 0, 1:n], late[:] = each[:, :, 1:n], each[:, :, n:].reshape(late.shape)
        offsets = spread[..., :n].sum(axis=-1)
        spread[..., :n] *= undamp
        W = np.conj(np.fft.rfft(spread)[..., :n]) * (weights[:n] / n)
        W[..., 0] /= 2
        offsets -= W.real.sum(axis=-1)
        initial, final = (
            offsets[:, :, :1] + each[:, :, :1],
            (offsets[:, :, 1:].sum(axis=-1) + dfinal)[:, :, None],
        )
        parts = [W.reshape(*dy.shape[1:], -1), 2 * final, -final, -initial, 2 * initial]
        return as_stack(np.concatenate(parts, axis=-1))
