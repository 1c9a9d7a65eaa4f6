"""One controller against a whole family of plants: the worst, nominal and mean value of each metric.

The box of parameters is screened at its corners, its axes and inside, and then climbed one parameter at
a time from the worst plants seen. The cost grows with the number of parameters, not of corners. It is a
numerical search, not a proof.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from autotune.analysis.loop import Loop, Weights
from autotune.analysis.metrics import METRICS
from autotune.analysis.metrics.base import Metric
from autotune.arrays import Array
from autotune.controllers.base import Controller
from autotune.plant.model import Family, Point

_ALL_CORNERS = 4  # parameters
_SAMPLED_ENTRIES = 64  # over all plants whose sampled responses are kept; each takes about a megabyte


class Unstable(Exception):
    def __init__(self, point: Point) -> None:
        self.point = point


class Finding(NamedTuple):
    """A metric's value, and the peak frequencies at the plants that decide it, the worst first."""

    value: float
    plants: dict[Point, Array]


def _point(family: Family, alternative: int, shares: Iterable[float]) -> Point:
    """The plant whose free parameters lie these shares of the way through their ranges."""
    values, ranges = list(family.centre.values), list(family.parameters.values())
    for k, share in zip(family.free(alternative), shares, strict=True):
        values[k] = float((1 - share) * ranges[k].min + share * ranges[k].max)
    return Point(alternative, tuple(values))


def _shares(family: Family, point: Point) -> Array:
    ranges = list(family.parameters.values())
    return np.array(
        [(point.values[k] - ranges[k].min) / np.ptp(ranges[k]) for k in family.free(point.alternative)]
    )


def _latin(count: int, size: int) -> Array:
    """A fixed Latin hypercube, so that a verdict can be repeated."""
    columns = np.tile((np.arange(count) + 0.5) / count, (size, 1))
    return np.random.default_rng(0).permuted(columns, axis=1).T


def corners(family: Family) -> list[Point]:
    """The corners of the box at each operating point; a sample of them where there are many."""
    points = []
    for alternative in range(max(1, len(family.models))):
        size = len(family.free(alternative))
        ends = product((0, 1), repeat=size) if size <= _ALL_CORNERS else _latin(16, size).round().tolist()
        points += [_point(family, alternative, shares) for shares in ends]
    return points


def screen(family: Family) -> list[Point]:
    """The plants at which every search starts."""
    points = [family.centre, *corners(family)]
    for alternative in range(max(1, len(family.models))):
        if size := len(family.free(alternative)):
            middle = _shares(family, Point(alternative, family.centre.values))
            axes = [np.where(np.arange(size) == k, end, middle) for k in range(size) for end in (0, 1)]
            points += [_point(family, alternative, shares) for shares in (middle, *axes, *_latin(16, size))]
    return list(dict.fromkeys(points))


def quadrature(family: Family) -> dict[Point, float]:
    """Plants and weights for the mean over uniform parameters and equally likely operating points."""
    rule: dict[Point, float] = {}
    alternatives = max(1, len(family.models))
    nodes, weights = np.polynomial.legendre.leggauss(3)
    for alternative in range(alternatives):
        size = len(family.free(alternative))
        if size <= 3:
            picks = [list(pick) for pick in product(range(3), repeat=size)]
            shares = [((nodes[pick] + 1) / 2, float(np.prod(weights[pick] / 2))) for pick in picks]
        else:
            shares = [(row, 1 / 32) for row in np.vstack([_latin(16, size), 1 - _latin(16, size)])]
        for row, weight in shares:
            point = _point(family, alternative, row)
            rule[point] = rule.get(point, 0.0) + float(weight) / alternatives
    return rule


class Assessment:
    """Every method raises `Unstable` as soon as it meets a plant that the controller does not stabilize."""

    def __init__(
        self, family: Family, controller: Controller, weights: Weights | None, ruled: Collection[str]
    ) -> None:
        """The `ruled` metrics decide feasibility, so their search is thorough and takes no short cuts."""
        self._ruled = {*ruled, "Ms"}
        self.family, self.controller, self._weights = family, controller, weights
        self._loops: dict[Point, Loop] = {}
        self._sampled: dict[Point, Loop] = {}  # the loops that hold sampled responses, the oldest first
        self._room = 1 + _SAMPLED_ENTRIES // max(family.nominal.shape) ** 2
        self._badness: dict[tuple[str, Point], float] = {}
        self._findings: dict[tuple[str, str], Finding] = {}
        self._screen = screen(family)

    def loop(self, point: Point) -> Loop:
        if point not in self._loops:
            self._loops[point] = Loop(self.family.at(point), self.controller, self._weights)
        loop = self._loops[point]
        self._sampled[point] = self._sampled.pop(point, loop)
        self.release(self._room)
        if not loop.stable:
            raise Unstable(point)
        return loop

    def release(self, keep: int = 0) -> None:
        """Drop the sampled responses of all but the last few plants."""
        while len(self._sampled) > keep:
            self._sampled.pop(next(iter(self._sampled))).forget()

    def prepare(self, metrics: Sequence[Metric]) -> None:
        """Test stability over the family, and screen it for all `metrics` with one visit to each plant."""
        self.loop(self.family.centre)
        if self.family.uncertain:
            for point, metric in product(self._screen, [*metrics, METRICS["Ms"]]):
                self._estimate(metric, point)
            self.find(METRICS["Ms"], "worst")  # Ms rises towards any pocket of instability

    def _estimate(self, metric: Metric, point: Point) -> float:
        if (metric.name, point) not in self._badness:
            value = metric.estimate(self.loop(point), careful=metric.name in self._ruled)
            self._badness[metric.name, point] = _badness(metric, value)
        return self._badness[metric.name, point]

    def _climb(self, metric: Metric, start: Point) -> Point:
        thorough = metric.name in self._ruled
        best, shares = start, _shares(self.family, start)

        def tries(k: int, candidates: Iterable[float]) -> bool:
            nonlocal best, shares
            before = best
            for share in [c for c in candidates if 0 <= c <= 1 and abs(c - shares[k]) > 1e-9]:
                moved = np.where(np.arange(len(shares)) == k, share, shares)
                point = _point(self.family, start.alternative, moved)
                worst = self._estimate(metric, best)
                if self._estimate(metric, point) > worst + 1e-6 * abs(worst):
                    best, shares = point, moved
            return best != before

        if not np.isfinite(self._estimate(metric, start)):
            return start
        axes, line = range(len(shares)), (0, 0.25, 0.5, 0.75, 1) if thorough else (0, 1)
        for _ in range(4):
            if not sum(tries(k, line) for k in axes):
                break
        for step in 0.5 ** np.arange(3, 9 if thorough else 6):
            # At the end of a range, a long and a short step inwards are enough to look for a rise.
            active = [k for k in axes if 0 < shares[k] < 1 or step in (2**-3, 2**-6)]
            for _ in range(4):
                if not sum(tries(k, (shares[k] - step, shares[k] + step)) for k in active):
                    break
        return best

    def find(self, metric: Metric, scope: str) -> Finding:
        if (metric.name, scope) not in self._findings:
            self._findings[metric.name, scope] = self._find(metric, scope)
        return self._findings[metric.name, scope]

    def _find(self, metric: Metric, scope: str) -> Finding:
        points, weights = [self.family.centre], {}
        if self.family.uncertain and scope == "mean":
            weights = quadrature(self.family)
            points = list(weights)
        elif self.family.uncertain and scope == "worst":
            points = self._suspects(metric)
        read = metric.confirm if metric.name in self._ruled else metric.read
        readings = {point: read(self.loop(point)) for point in points}
        points.sort(key=lambda point: -_badness(metric, readings[point].value))
        value = (
            sum(w * readings[point].value for point, w in weights.items())
            if weights
            else readings[points[0]].value
        )
        return Finding(float(value), {point: readings[point].peaks for point in points})

    def _suspects(self, metric: Metric) -> list[Point]:
        thorough = metric.name in self._ruled
        ranked = sorted(self._screen, key=lambda point: -self._estimate(metric, point))
        # A corner that beats every other corner and every plant inside is believed, if no rule is at stake.
        shares = _shares(self.family, ranked[0])
        if not thorough and len(shares) <= _ALL_CORNERS and np.allclose(shares, shares.round()):
            return ranked[:1]
        starts: list[Point] = []
        for point in ranked:
            apart = (
                point.alternative != other.alternative
                or np.abs(_shares(self.family, point) - _shares(self.family, other)).max(initial=0) > 0.3
                for other in starts
            )
            if len(starts) < (3 if thorough else 1) and all(apart):
                starts.append(point)
        return list(dict.fromkeys(self._climb(metric, start) for start in starts))


def _badness(metric: Metric, value: float) -> float:
    return np.inf if np.isnan(value) else -value if metric.higher_is_better else value
