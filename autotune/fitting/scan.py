"""Starting points: a grid of lags, each tried at every dead time at once by cross-correlation."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import fft

from autotune.arrays import Array, log_grid
from autotune.fitting.regression import Data, columns
from autotune.fitting.response import NONE, Form, Shape, responses, transients

DAMPINGS = (0.1, 0.35, 0.7, 1.2)


def _grid(form: Form, data: Data, scale: float) -> list[Shape]:
    """Shapes without dead time; those with two lags lie near `scale`, the time of a simpler fit."""
    if form.lags == 0:
        return [Shape(form)]
    if form.lags == 1 or form.unstable:
        longest = data.span / 4 if form.integrating else data.span
        return [
            Shape(form, 0.0, float(lag), 0.1 * (form.lags - 1), 1.0 if form.unstable else 600.0)
            for lag in log_grid(data.dt / 2, longest, 3.5)
        ]
    scale = min(max(scale, 2 * data.dt), data.span / 2)
    times = log_grid(max(scale / 30, data.dt / 2), 2 * scale, 5).tolist()
    third, fourth = 0.8 * scale * (form.lags > 2), 0.15 * scale * (form.lags > 3)
    pairs = (Shape(form, 0.0, 2 * z * T, 1 / (4 * z * z)) for T in times for z in DAMPINGS)
    return [pair._replace(third=third, fourth=fourth) for pair in pairs]


class Scan:
    """The output averaged on an even grid of at most `points` times, weighted by its samples there."""

    def __init__(self, data: Data, points: int = 8192) -> None:
        self.data = data
        start = min(float(data.t[0]), data.first_move)
        self.step = max(data.dt, (float(data.t[-1]) - start) / points)
        bins = np.rint((data.t - start) / self.step).astype(int)
        counts = np.bincount(bins)
        self.t = start + self.step * np.arange(len(counts))
        self.root = np.sqrt(counts)
        filled = counts > 0
        means = np.bincount(bins, data.y - data.y.mean())[filled] / counts[filled]
        self.y = data.whiten(np.interp(self.t, self.t[filled], means)) * self.root
        self.shifts = max(1, int(0.7 * len(counts)))
        self.length = fft.next_fast_len(len(counts) + self.shifts, real=True) or 2 * len(counts)
        self.weights = fft.rfft(counts, self.length)

    def _correlate(self, spectra: Array, x: Array) -> Array:
        """The sum over k of a[k] x[k - d], for each signal a of `spectra` and each shift d."""
        return np.asarray(
            fft.irfft(spectra * fft.rfft(x, self.length).conj(), self.length)[..., : self.shifts]
        )

    def _remove(self, nuisance: Sequence[Array]) -> Array:
        """The spectra of what `nuisance` leaves of the output, and of an orthonormal basis for it."""
        N = self.data.whiten(np.array(nuisance)) * self.root
        N /= np.linalg.norm(N, axis=1, keepdims=True) + 1e-150
        values, vectors = np.linalg.eigh(N @ N.T)
        Q = (vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10])).T @ N
        return np.asarray(fft.rfft(np.vstack([self.y - (Q @ self.y) @ Q, Q]) * self.root, self.length))

    def _explained(self, regressors: Sequence[Array], spectra: Array) -> Array:
        """The fall in the sum of squares that one or two regressors bring, at each shift."""
        x, *slope = map(self.data.whiten, regressors)
        a = self._correlate(spectra, x)
        energy = self._correlate(self.weights, x * x)
        aa = np.maximum(energy - (a[1:] ** 2).sum(axis=0), 1e-7 * energy.max() + 1e-300)
        fall = a[0] ** 2 / aa
        for z in slope:
            b = self._correlate(spectra, z)
            ab = self._correlate(self.weights, x * z) - (a[1:] * b[1:]).sum(axis=0)
            energy = self._correlate(self.weights, z * z)
            bb = energy - (b[1:] ** 2).sum(axis=0) - ab**2 / aa
            fall += (b[0] - a[0] * ab / aa) ** 2 / np.maximum(bb, 1e-7 * energy.max() + 1e-300)
        return np.asarray(fall)

    def starts(self, shapes: Sequence[Shape], j: int, form: Form, at_rest: bool) -> list[tuple[float, Shape]]:
        """Promising shapes for input `j` beside the other `shapes`, each with the variation it leaves."""
        others = [Shape(NONE) if k == j else shape for k, shape in enumerate(shapes)]
        nuisance = columns(self.data, others, at_rest, self.t)
        spectra = self._remove(nuisance)
        left = np.full(self.shifts, np.inf)
        winners = np.zeros(self.shifts, dtype=int)
        grid = _grid(form, self.data, shapes[j].scale or self.data.span / 10)
        for k, shape in enumerate(grid):
            if not at_rest:
                spectra = self._remove(nuisance + transients(shape, self.t - self.data.t[0], False))
            total = np.sum(
                (fft.irfft(spectra[0], self.length)[: len(self.t)] / np.maximum(self.root, 1)) ** 2
            )
            errors = total - self._explained(responses(shape, self.data.inputs[j], self.t), spectra)
            errors *= self.data.growth([shape]) ** 2
            winners[errors < left] = k
            left = np.minimum(left, errors)
        # A periodic input fits as well half a period later, so the earliest good valley is tried too.
        best = int(np.argmin(left))
        good = left <= left[best] + 0.1 * (left.max() - left[best])
        earliest = int(np.argmax(good & np.r_[left[:-1] <= left[1:], True]))
        return [
            (float(left[d]), grid[winners[d]]._replace(delay=d * self.step)) for d in sorted({earliest, best})
        ]
