"""Metrics of step responses: integral costs, and the shape of each loop's own response."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from autotune.analysis.loop import Loop, Sample
from autotune.analysis.metrics.base import Mesh, Metric, Reading
from autotune.analysis.responses import (
    COARSE,
    FINE,
    Response,
    Signal,
    most_points,
    response,
    ringing_points,
    whole_response,
)
from autotune.analysis.tangent import Rows, Tangent
from autotune.arrays import Array

SETTLED = 0.02  # the band of the settling time
_RESOLUTION = 1e-4  # percent; a smaller overshoot cannot be told from the error of the inversion
_WATCHED = 3  # swings per loop that the optimizer sees, since the largest one changes as it moves
_ROUND_OFF = 1e-9  # of a response
_ACCURATE, _USABLE = 4e-4, 0.01  # relative errors: where refining ends, and where a value is undefined
_JOINED, _LOOSELY_JOINED = 2e-3, 0.02  # the same for the disagreement between windows
_FAIR_SHARE = 30  # percent of the step: the scale for the error of a small overshoot
# With twice the smoothing, its error doubles at a kink and quadruples elsewhere; only that is trusted.
_AT_KINK, _WHERE_SMOOTH = (1.8, 2.15), (3.7, 4.3)
_SMALL = 1.5e-3  # a relative change that may be extrapolated at any order in between
_ALLOWANCE = 0.05  # of the change, for the error of the extrapolation
_ZERO_MARGIN = 20  # percent of overshoot per unit of relative margin, where the limit is zero
_ZERO_SLOPE, _ZERO_SCALE = 30, 0.1  # make the rows of that limit about as steep as those of the other rules


def _constant(value: float) -> Rows:
    def jacobian(tangent: Tangent) -> Array:
        raise ValueError("a metric that is not finite has no gradient")

    return Rows(np.array([value]), jacobian)


def _summed(r: Response, pieces: Array, slopes: Callable[[], Array]) -> Rows:
    return Rows(np.array([pieces.sum()]), lambda tangent: r.gradient(slopes(), tangent))


def _sign(x: Array) -> Array:
    """Zero for round-off, whose sign would put noise into a gradient."""
    return np.asarray(np.sign(x) * (np.abs(x) > _ROUND_OFF * np.abs(x).max()))


def _integral(squared: bool = False, timed: bool = False) -> Callable[[Response], Rows]:
    def rows(r: Response) -> Rows:
        if (r.final != r.target).any():
            return _constant(np.inf)
        error = r.error
        weights = (r.grid.weights * r.t if timed else r.grid.weights)[:, None, None]
        if squared:
            return _summed(r, weights * error**2, lambda: 2 * weights * error)
        return _summed(r, weights * np.abs(error), lambda: weights * _sign(error))

    return rows


def _variation(r: Response) -> Rows:
    moves = np.diff(r.y, axis=0, prepend=0)
    return _summed(r, np.abs(moves), lambda: -np.diff(_sign(moves), axis=0, append=0))


class _Feature(NamedTuple):
    """A number read off one loop's response x = y / final, with its slope over a few samples of x."""

    value: float
    loop: int
    samples: list[int]
    slopes: list[float]


def _features(r: Response, find: Callable[[Array, Array, int], list[_Feature]]) -> Rows:
    final = np.diagonal(r.final)
    if (np.abs(final) < _ROUND_OFF).any():
        return _constant(np.nan)
    features = [f for k in range(len(final)) for f in find(r.t, r.y[:, k, k] / final[k], k)]

    def gradient(feature: _Feature, tangent: Tangent) -> Array:
        _, k, samples, slopes = feature
        dy, dfinal = np.zeros_like(r.y), np.zeros_like(r.final)
        np.add.at(dy[:, k, k], samples, np.array(slopes) / final[k])
        dfinal[k, k] = -dy[:, k, k] @ r.y[:, k, k] / final[k]
        return r.gradient(dy, tangent, dfinal)

    values = np.array([feature.value for feature in features])
    return Rows(values, lambda tangent: np.vstack([gradient(feature, tangent) for feature in features]))


def _local_maxima(z: Array) -> list[int]:
    """The places of the highest few local maxima, ends included; the last is repeated to fill up."""
    padded = np.concatenate([[-np.inf], z, [-np.inf]])
    found = np.flatnonzero((z >= padded[:-2]) & (z > padded[2:]))
    best = found[np.argsort(-z[found])[:_WATCHED]].tolist()
    return list(best + best[-1:] * (_WATCHED - len(best)))


def _excursion(sign: int, level: float, r: Response, margin: float = 0.0) -> Rows:
    """The peaks past `level`, in percent. Each is raised by `margin`, at most half the dip after it."""

    def find(t: Array, x: Array, loop: int) -> list[_Feature]:
        z = 100 * sign * (x - level)
        lift = {k: min(margin, (z[k] - z[k:].min()) / 2) * (sign > 0) for k in _local_maxima(z)}
        return [_Feature(z[k] + lift[k], loop, [k], [100.0 * sign]) for k in _local_maxima(z)]

    return _features(r, find)


def _passage(t: Array, x: Array, loop: int, k: int, level: float) -> _Feature:
    """The time at which x passes `level` between the samples k and k + 1."""
    if k < 0 or k == len(t) - 1:
        return _Feature(t[max(k, 0)], loop, [0], [0.0])
    share, slope = (level - x[k]) / (x[k + 1] - x[k]), (x[k + 1] - x[k]) / (t[k + 1] - t[k])
    return _Feature(t[k] + share * (t[k + 1] - t[k]), loop, [k, k + 1], [(share - 1) / slope, -share / slope])


def _rise(t: Array, x: Array, loop: int) -> list[_Feature]:
    start, end = (
        _passage(t, x, loop, int(np.argmax(np.append(x >= level, True))) - 1, level) for level in (0.1, 0.9)
    )
    slopes = end.slopes + [-slope for slope in start.slopes]
    return [_Feature(end.value - start.value, loop, end.samples + start.samples, slopes)]


def _settling(t: Array, x: Array, loop: int) -> list[_Feature]:
    k = int(np.flatnonzero(np.abs(x - 1) > SETTLED).max(initial=-1))
    return [_passage(t, x, loop, k, 1 + SETTLED * np.sign(x[k] - 1))]


@dataclass(frozen=True)
class Transient(Metric):
    signal: Signal
    of: Callable[[Response], Rows]

    def missing(self, loop: Loop) -> str | None:
        return (
            "a disturbance model, [plant] Gd"
            if self.signal is Sample.disturbance and not loop.plant.Gd
            else None
        )

    def _pieces(self, r: Response) -> Array:
        if self.name not in r.measured:
            r.measured[self.name] = self.of(r).values
        return r.measured[self.name]

    def _value(self, r: Response) -> float:
        if not r.bounded:
            return np.inf
        value = float(self._pieces(r).max())
        return 0.0 if self.unit == "%" and value < _RESOLUTION else value

    def estimate(self, loop: Loop, careful: bool) -> float:
        if self._diverges(loop):
            return np.inf
        points = ringing_points(loop)
        if careful:
            return self._refined(loop, points, 4 * points)[0]
        return self._value(whole_response(loop, self.signal, min(points, 16 * FINE) * COARSE // FINE))

    def _diverges(self, loop: Loop) -> bool:
        """Whether Gd has an unstable pole that the loop does not share, and so cannot hold."""
        if self.signal is not Sample.disturbance or loop.plant.Gd is None:
            return False
        poles = loop.plant.Gd.unstable_poles
        poles = poles[poles != 0]
        # A pole that remains makes the map 100 times larger at 1/100 of the distance.
        near, far = (np.abs(self.signal(loop.at(poles + d * np.abs(poles))).value) for d in (1e-6, 1e-4))
        return bool((near > 10 * far + 1e-300).any())

    def confirm(self, loop: Loop) -> Reading:
        # A spike much narrower than the smoothing does not show in how the smoothing changes the value.
        return self.read(loop, 4 * FINE)

    def read(self, loop: Loop, least_points: int = FINE) -> Reading:
        if self._diverges(loop):
            return Reading(np.inf)
        value, known = self._refined(loop, max(least_points, ringing_points(loop)), 2**30)
        return Reading(value if known else np.nan)

    def _refined(self, loop: Loop, points: int, most: int) -> tuple[float, bool]:
        """The value once more points no longer change it, and whether it is then known within 1 %."""
        most = min(most, most_points(loop, whole_response(loop, self.signal).grid))
        while True:
            r = whole_response(loop, self.signal, min(points, most))
            value = self._value(r)
            if not np.isfinite(value):
                return value, True
            correction, converged = self._smoothing_error(loop, r, value)
            runner_up = self._runner_up(r, response(loop, self.signal, r.grid, widen=2)) - value
            if runner_up > correction:
                converged &= runner_up - correction <= _ACCURATE * self._size(value)
                correction = runner_up
            if (converged and r.disagreement < _JOINED) or points >= most:
                close = converged or correction <= _USABLE * self._size(value)
                return max(0.0, value + correction), r.settled and r.disagreement < _LOOSELY_JOINED and close
            points *= 4

    def _size(self, value: float) -> float:
        """What an error is compared with. For a percentage, it is a fair share of the step."""
        return max(value, _FAIR_SHARE if self.unit == "%" else 0)

    def _runner_up(self, r: Response, wider: Response) -> float:
        """The most that a piece which is not the worst one might be, without the smoothing."""
        sharp, blurred = self._pieces(r), self._pieces(wider)
        return float((sharp + (sharp - blurred) / 2)[sharp < sharp.max()].max(initial=0))

    def _smoothing_error(self, loop: Loop, r: Response, value: float) -> tuple[float, bool]:
        """What to add for the smoothing, erring upwards, and whether that is known well enough.

        Doubling the smoothing changes the value by three times its error, or by once at a kink or jump.
        """
        wider = self._value(response(loop, self.signal, r.grid, widen=2))
        change, size = value - wider, self._size(value)
        if abs(change) <= _ACCURATE * size:
            return max(change, change / 3), True
        if abs(change) <= _USABLE * size:
            ratio = (wider - self._value(response(loop, self.signal, r.grid, widen=4))) / change
            orderly = any(low < ratio < high for low, high in (_AT_KINK, _WHERE_SMOOTH))
            if orderly or (abs(change) <= _SMALL * size and ratio > _AT_KINK[0]):
                return change / (min(ratio, 4) - 1) + _ALLOWANCE * abs(change), True
        return max(change, 0), False

    def rows(self, loop: Loop, mesh: Mesh) -> Rows:
        assert mesh.times is not None
        r = response(loop, self.signal, mesh.times)
        return self.of(r) if r.bounded else _constant(np.inf)


def _unsmoothed_peaks(r: Response, wider: Response, height: Callable[[Array], Array]) -> tuple[Array, ...]:
    """For each peak of each loop's response: its time, its height, and at least its true height."""
    final = np.diagonal(r.final)
    sharp, blurred = (height(np.diagonal(each.y, axis1=1, axis2=2) / final) for each in (r, wider))
    k, loop = np.nonzero((sharp[1:-1] >= sharp[:-2]) & (sharp[1:-1] > sharp[2:]))
    seen = sharp[k + 1, loop]
    return r.t[k + 1], seen, seen + (seen - blurred[k + 1, loop]) / 2


@dataclass(frozen=True)
class Excursion(Transient):
    of: partial[Rows]

    def _runner_up(self, r: Response, wider: Response) -> float:
        sign, level = self.of.args
        _, seen, restored = _unsmoothed_peaks(r, wider, lambda x: 100 * sign * (x - level))
        # Round-off before the dead time is over makes peaks, which the wider smoothing then lifts.
        found = float(restored[(sign > 0) | (seen > _RESOLUTION)].max(initial=0))
        return found if found >= _RESOLUTION else 0.0

    def excess(self, loop: Loop, mesh: Mesh, limit: float, margin: float) -> Rows:
        """Every response ends at its final value, so a limit of zero can only ask a margin of its peaks."""
        assert mesh.times is not None
        r = response(loop, self.signal, mesh.times)
        if limit > _RESOLUTION or not r.bounded:
            return super().excess(loop, mesh, limit, margin)
        values, jacobian = self.of(r, _ZERO_MARGIN * margin)
        # Percent would outweigh every other rule; far from the limit, the row grows only as a logarithm.
        over = _ZERO_SLOPE * (values - _RESOLUTION / 2)
        return Rows(
            _ZERO_SCALE * np.arcsinh(over),
            lambda tangent: _ZERO_SCALE * _ZERO_SLOPE * jacobian(tangent) / np.hypot(1, over)[:, None],
        )


class SettlingTime(Transient):
    def _runner_up(self, r: Response, wider: Response) -> float:
        times, _, restored = _unsmoothed_peaks(r, wider, lambda x: np.abs(x - 1))
        return max(super()._runner_up(r, wider), float(times[restored > SETTLED].max(initial=0)))

    def excess(self, loop: Loop, mesh: Mesh, limit: float, margin: float) -> Rows:
        """The time itself jumps, but the distance from the final value after `limit` does not."""
        assert mesh.times is not None
        deadline = limit * (1 - margin)

        def find(t: Array, x: Array, loop: int) -> list[_Feature]:
            k = int(np.clip(np.searchsorted(t, deadline) - 1, 0, len(t) - 2))
            share = min(1.0, (deadline - t[k]) / (t[k + 1] - t[k]))
            picks = [([k, k + 1], np.array([1 - share, share]))]
            picks += [([k + 1 + j], np.ones(1)) for j in _local_maxima(np.abs(x[k + 1 :] - 1))]
            features = []
            for samples, mix in picks:
                # The logarithm of a decaying response is nearly linear in the variables.
                error = (mix @ x[samples] - 1) / SETTLED
                excess = np.log((1 + error**2) / 2) / 4 + 2 * margin
                features.append(
                    _Feature(excess, loop, samples, list(mix * error / (2 * SETTLED * (1 + error**2))))
                )
            return features

        r = response(loop, self.signal, mesh.times)
        return _features(r, find) if r.bounded else _constant(np.inf)


TRANSIENTS = (
    Transient("iae", Sample.tracking, _integral()),
    Transient("ise", Sample.tracking, _integral(squared=True)),
    Transient("itae", Sample.tracking, _integral(timed=True)),
    Transient("iae_load", Sample.load, _integral()),
    Transient("ise_load", Sample.load, _integral(squared=True)),
    Transient("iae_dist", Sample.disturbance, _integral()),
    Transient("ise_dist", Sample.disturbance, _integral(squared=True)),
    Transient("tv", Sample.effort, _variation),
    Excursion("overshoot", Sample.tracking, partial(_excursion, 1, 1.0), unit="%"),
    Excursion("undershoot", Sample.tracking, partial(_excursion, -1, 0.0), unit="%"),
    Transient("rise_time", Sample.tracking, lambda r: _features(r, _rise), unit="time"),
    SettlingTime(
        "settling_time", Sample.tracking, lambda r: _features(r, _settling), unit="time", smooth=False
    ),
)
