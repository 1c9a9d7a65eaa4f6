"""Peaks over frequency: of singular values, and of the structured singular value."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from autotune.analysis.batch import Batch, frequencies
from autotune.analysis.grids import band, fine_grid
from autotune.analysis.loop import Loop, Weights
from autotune.analysis.maps import Map, Part, Sample, Signal
from autotune.analysis.metrics.base import Mesh, Metric, Reading, Screen
from autotune.analysis.metrics.ranking import crest
from autotune.analysis.metrics.supremum import highest
from autotune.analysis.mu import Bound, mu_bound, singular
from autotune.analysis.tangent import Rows, Tangent
from autotune.arrays import Array, frozen, norm
from autotune.plant.matrix import TransferMatrix
from autotune.plant.transfer import ONE, Transfer

_SOFT = 2000.0  # the sharpness of the soft maximum that the optimizer sees
_NEAR_ONE = 0.02  # a limit this close to 1 leaves too little room at zero frequency for the usual margin
_ORIGIN = 1e-7  # of the lowest corner: where the limit at s = 0 is read
_GROWING = 1.5  # a value that changes by more as s halves has no finite, non-zero limit
_SKIPPED, _SKIPPED_IN_SEARCH = 0.95, 0.85  # mu is not minimized where it is under this share of the peak
_ROUGH, _MU_WORK = 500.0, 100  # the sharpness that ranks plants, and its cost beside a singular value
_NEAR_TOP, _MAY_RISE, _SPACING = 0.99, 0.6, 0.03  # shares of the peak, in the ranking of plants
_MU_ALLOWANCE = 5e-5  # other tools stop this far short of the minimum, and should agree that a rule holds


def _may_peak(values: Array) -> Array:
    """Where a nominal curve is high enough for another plant to peak, without most of a level stretch."""
    moved = np.nan_to_num(np.abs(np.diff(values, prepend=0)).cumsum() / values.max())
    kept = np.unique((moved + np.arange(len(values)) * _SPACING / 6) // _SPACING, return_index=True)[1]
    return np.asarray(kept[~(values[kept] < min(_MAY_RISE * values.max(), np.sort(values[kept])[-3]))])


def _soft_rows(sample: Sample, X: Map, bound: Bound) -> Rows:
    return Rows(bound.soft(_SOFT), lambda tangent: sample.pull(X, bound.soft_gradient(_SOFT), tangent))


def _between(rows: Rows, mesh: Mesh) -> Rows:
    """For each frequency, the top of the curve within its cell, on a log-log parabola through three points.

    This leaves the optimizer next to nothing to gain by steering a peak into a gap of the grid.
    """
    log, (before, after, back, ahead) = np.log(rows.values), mesh.cells
    rise, fall = (log[1:-1] - log[:-2]) / before, (log[2:] - log[1:-1]) / after
    bend = (fall - rise) / (before + after)
    slope = rise + bend * before
    x = np.clip(slope / np.maximum(-2 * bend, 1e-12), -back, ahead)
    first, last = x * (x - after) / (before * (before + after)), x * (x + before) / (after * (before + after))
    values = rows.values.copy()
    values[1:-1] *= np.exp(x * (slope + bend * x))

    def jacobian(tangent: Tangent) -> Array:
        J = rows.jacobian(tangent) / rows.values[:, None]
        J[1:-1] += first[:, None] * (J[:-2] - J[1:-1]) + last[:, None] * (J[2:] - J[1:-1])
        return np.asarray(J * values[:, None])

    return Rows(values, jacobian)


def _singular_rows(sample: Sample, X: Map) -> Rows:
    if X.value.shape[1:] != (1, 1):
        return _soft_rows(sample, X, singular(X.value))
    size = np.abs(X.value) + 1e-300
    return Rows(size[:, 0, 0], lambda tangent: sample.pull(X, np.conj(X.value) / size, tangent))


@dataclass(frozen=True)
class Peak(Metric):
    """The peak of the largest singular value of a map; its reciprocal where higher is better."""

    of: Signal
    starts_at_one: bool = False

    def _map(self, loop: Loop) -> Signal:
        """One loop's peak is that of its own entry, with the others closed. An input hears every sensor."""
        return Part(self.of, self.rows_of(loop)[0], own=self.of is not Sample.noise) if self.only else self.of

    def curve(self, loop: Loop, s: Array) -> Array:
        return norm(self._map(loop)(loop.at(s)).value)

    def _oriented(self, peak: float) -> float:
        return (1 / peak if peak else np.inf) if self.higher_is_better else peak

    def read(self, loop: Loop) -> Reading:
        reading = loop.kept(self._map(loop), lambda: highest(loop, lambda s, _: self.curve(loop, s)))
        return reading._replace(value=self._oriented(reading.value))

    def screen(self, nominal: Loop, others: Sequence[Metric]) -> Screen:
        def curve(batch: Batch) -> Array:
            return self.curve(batch, batch.s)

        screen = Screen.in_frequency(
            nominal, lambda batch: crest(batch.apart(curve(batch)), np.log(batch.grid.imag))
        )
        grid = frequencies(nominal)
        return screen._replace(curve=(curve, grid[_may_peak(self.curve(nominal, grid))]))

    def rows(self, loop: Loop, mesh: Mesh) -> Rows:
        sample = loop.at(mesh.s)
        rows = _between(_singular_rows(sample, self._map(loop)(sample)), mesh)
        if not self.higher_is_better:
            return rows
        size = rows.values + 1e-6  # where the curve vanishes, its reciprocal must stay moderate
        return Rows(1 / size, lambda tangent: -rows.jacobian(tangent) / size[:, None] ** 2)

    def excess(self, loop: Loop, mesh: Mesh, limit: float, margin: float) -> Rows:
        if not (self.starts_at_one and 1 <= limit < 1 + _NEAR_ONE):
            return super().excess(loop, mesh, limit, margin)
        # No design keeps a margin at zero frequency, where the curve is 1; judge its curvature there.
        room = np.minimum(1, (mesh.s.imag / mesh.crossover) ** 2 + (limit - 1) / _NEAR_ONE + 1e-6)
        rows = super().excess(loop, mesh, limit, 0.0)
        return Rows(rows.values / room + margin, lambda tangent: rows.jacobian(tangent) / room[:, None])


def balanced_sensitivity(sample: Sample) -> Map:
    """S - 1/2 of each loop, broken alone at the plant input, on a diagonal."""
    return Map((sample.Si - 0.5) * np.eye(sample.Si.shape[1]), lambda: (-sample.Si, sample.SG))


class LowFrequencyError(Metric):
    """The limit of |S(s)| / |s| at s = 0, which for a PID is the norm of (G(0) Ki)^-1."""

    def read(self, loop: Loop) -> Reading:
        s = _ORIGIN * min(loop.survey.slow, band(loop).low) * np.array([1, 2], dtype=complex)
        near, far = norm(loop.at(s).S) / s.real
        return Reading(np.inf if near > _GROWING * far else 0.0 if far > _GROWING * near else 2 * near - far)

    def screen(self, nominal: Loop, others: Sequence[Metric]) -> Screen:
        return Screen.in_frequency(nominal, lambda batch: norm(batch.apart(batch.at(batch.s).S)[:, 0]))

    def rows(self, loop: Loop, mesh: Mesh) -> Rows:
        s = 1e-3 * mesh.s[:1].imag.astype(complex)
        sample = loop.at(s)
        rows = _singular_rows(sample, sample.sensitivity())
        return Rows(rows.values / s.real, lambda tangent: rows.jacobian(tangent) / s.real)


class _Interconnection(NamedTuple):
    """N = left right, which has the rank of the plant."""

    left: Array
    right: Array | None
    sizes: list[int]
    sides: Callable[[], tuple[Array, Array]]


@lru_cache(maxsize=8)
def _column(weights: tuple[Transfer, ...]) -> TransferMatrix:
    return TransferMatrix([weight] for weight in weights)


def _diagonal(weights: Sequence[Transfer], s: Array) -> Array:
    return _column(tuple(weights))(s)


@dataclass(frozen=True)
class Mu(Metric):
    """The peak of mu for robust stability or, with `performance`, for robust performance.

    `fixed` replaces the problem's weights by constant wu and wp on independent errors at the inputs.
    """

    performance: bool
    fixed: tuple[float, float] | None = None

    def missing(self, loop: Loop) -> str | None:
        if self.fixed or (loop.weights and (loop.weights.wp or not self.performance)):
            return None
        return "the weights wu and wp in [weights]" if self.performance else "the weight wu in [weights]"

    def _interconnection(self, loop: Loop, sample: Sample) -> _Interconnection:
        outputs, inputs = loop.plant.shape
        weights = loop.weights
        if self.fixed:
            weights = Weights((ONE * self.fixed[0],) * inputs, (ONE * self.fixed[1],) * outputs)
        assert weights is not None
        wu = _diagonal(weights.wu, sample.s)
        sizes = [1] * len(weights.wu) if weights.diagonal else [len(weights.wu)]
        one = np.broadcast_to(np.eye(outputs), sample.S.shape)
        back, entry = (sample.KS, sample.G) if weights.at_input else (sample.T, one)
        wp = _diagonal(weights.wp, sample.s) if self.performance and weights.wp else None
        right = entry if wp is None else np.concatenate([entry, one], axis=2)

        def sides() -> tuple[Array, Array]:
            left = -wu * (sample.Si if weights.at_input else sample.SG)
            return left if wp is None else np.concatenate([left, -wp * sample.SG], axis=1), sample.S @ right

        if wp is None:
            return _Interconnection(-wu * (sample.Ti if weights.at_input else sample.T), None, sizes, sides)
        left = np.concatenate([-wu * back, wp * sample.S], axis=1)
        return _Interconnection(left, right, [*sizes, outputs], sides)

    def _bound(self, loop: Loop, s: Array, start: Array | None = None, floor: float = 0.0) -> Bound:
        N = self._interconnection(loop, loop.at(s))
        return mu_bound(N.left, N.sizes, N.right, start, floor)

    def curve(self, loop: Loop, s: Array) -> Array:
        return self._bound(loop, s).value

    def read(self, loop: Loop) -> Reading:
        if loop.plant.shape == (1, 1):
            return highest(loop, lambda s, _: self.curve(loop, s))
        # Scales interpolated from a few frequencies rule most of the others out at the first look.
        grid = fine_grid(loop)
        known = grid[np.unique(np.round(8 * np.log10(grid.imag / grid[0].imag)), return_index=True)[1]]
        first = self._bound(loop, known)
        scales, least = first.x, _SKIPPED * first.value.max()

        def curve(s: Array, floor: float) -> Array:
            nonlocal known, scales
            start = np.empty((len(s), scales.shape[1]))
            for k, column in enumerate(scales.T):
                start[:, k] = np.interp(np.log(s.imag), np.log(known.imag), column)
            bound = self._bound(loop, s, start, max(floor, least))
            if s is grid:
                known, scales = s, bound.x
            return bound.value

        value, peaks = highest(loop, curve)
        return Reading(value * (1 + _MU_ALLOWANCE), peaks)

    def screen(self, nominal: Loop, others: Sequence[Metric]) -> Screen:
        """The nominal plant's scales give a bound, which is made tight only near each plant's top."""
        bound = self._bound(nominal, frequencies(nominal))
        kept = _may_peak(bound.value)
        s, scales = frozen(frequencies(nominal)[kept]), bound.x[kept]

        def figures(batch: Batch) -> Array:
            N, start = (
                self._interconnection(batch, batch.at(batch.copies(s))),
                np.tile(scales, (batch.count, 1)),
            )
            curves = batch.apart(mu_bound(N.left, N.sizes, N.right, start, np.inf).value.copy())
            loose = np.ones(curves.shape, dtype=bool)
            while (
                high := np.flatnonzero(loose & (curves > _NEAR_TOP * curves.max(axis=1, keepdims=True)))
            ).size:
                right = None if N.right is None else N.right[high]
                curves.flat[high] = mu_bound(
                    N.left[high], N.sizes, right, start[high], sharpness=_ROUGH
                ).value
                loose.flat[high] = False
            return crest(curves, np.log(s.imag))

        def curve(batch: Batch) -> Array:
            return self._bound(batch, batch.s, scales[np.searchsorted(s.imag, batch.s.imag)], np.inf).value

        return Screen(figures, self, len(s), curve=(curve, s), weight=_MU_WORK)

    def rows(self, loop: Loop, mesh: Mesh) -> Rows:
        sample = loop.at(mesh.s)
        N = self._interconnection(loop, sample)
        # Well below the lowest peak seen, the last iterate's scales give a bound that is good enough.
        scales, lowest = mesh.scales.get(self.name, (None, np.inf))
        floor = _SKIPPED_IN_SEARCH * lowest if scales is not None else 0
        bound = mu_bound(N.left, N.sizes, N.right, scales, floor, _SOFT)
        mesh.scales[self.name] = bound.x, min(lowest, bound.value.max())
        return _between(_soft_rows(sample, Map(N.left, N.sides), bound), mesh)
