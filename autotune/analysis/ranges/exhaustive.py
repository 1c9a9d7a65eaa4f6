"""The last search of the ranges: for a rule that has no proof, and for a figure that stays in doubt."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from autotune.analysis.loop import Loop
from autotune.analysis.metrics.base import Metric
from autotune.analysis.metrics.faults import Integrity
from autotune.analysis.metrics.transients import Transient
from autotune.analysis.ranges.assessment import Assessment, Finding, badness_of
from autotune.analysis.ranges.climbing import sweep
from autotune.analysis.ranges.points import corners, points_at, shares_of
from autotune.analysis.ranges.searching import EXHAUSTIVE, USUAL, Box
from autotune.arrays import Array
from autotune.plant.model import Family, Point, Region

_BETWEEN_PLANTS = 1e-4  # relative: what a top inside the ranges may rise between the plants that were tried
_BETWEEN_BEATS = 3e-3  # the same where uncertain dead times turn full circles, and make countless tops
_SWEPT_PHASE = 0.2  # radians of a dead time, at the peak's frequency, between neighbours in a careful sweep
_LEAST_SWEPT, _MOST_SWEPT = 5, 200  # plants along one range


def search_exhaustively(assessed: Assessment, metrics: Sequence[Metric]) -> None:
    """For these metrics, and for stability if it has no proof."""
    for metric, found in assessed.suspects(metrics, EXHAUSTIVE).items():
        assert metric is not None
        assessed.keep_worse(metric, "worst", assessed.worst(metric, found, assessed.regions, EXHAUSTIVE))
        _doubt_the_ranking(assessed, metric)
        if isinstance(metric, Transient):
            look_closer(assessed, metric, [suspect.point for suspect in found])
        assessed.ranked.pop(metric, None)


def secure_by_search(assessed: Assessment, metrics: Sequence[Metric], spare: float) -> None:
    """For rules that have no proof: search, and allow for the plants that were not tried.

    Each figure is also made worse by the share `spare`, as far as it differs between the plants at all.
    """
    ranked = [metric for metric in metrics if assessed.ranked.get(metric)]
    search_exhaustively(assessed, metrics)
    for metric in ranked:
        if not isinstance(metric, Integrity):
            finding = assessed.findings[metric, "worst"]
            nominal = assessed.read(metric, [assessed.family.centre]).value if spare else finding.value
            rise = np.nan_to_num(abs(np.divide(nominal, finding.value) - 1))
            more = 1 + float(_unseen(assessed, finding) + min(spare, rise)) * badness_of(metric, 1.0)
            assessed.findings[metric, "worst"] = finding._replace(value=finding.value * more)


def _unseen(assessed: Assessment, finding: Finding) -> float:
    """The share by which a figure may be worse between the plants that were tried."""
    if peak := assessed.lost_peak(finding, assessed.regions):
        delays = [
            Loop(assessed.family.at(point), assessed.controller).delays for point in corners(assessed.family)
        ]
        if peak * np.ptp([own.sum() for own in delays]) > 2 * np.pi:
            return _BETWEEN_BEATS
    return _BETWEEN_PLANTS * _inside(assessed, finding.worst)


def _doubt_the_ranking(assessed: Assessment, metric: Metric) -> None:
    """The coarse grids can step over a sharp peak, so read some corners with care, whatever their rank.

    If one is worse than was found, or the peak lies far up in the ripple, sweep each range in that way.
    """
    ranked = assessed.findings[metric, "worst"]
    for family, anchor in _around(assessed, ranked.worst):
        assessed.keep_worse(metric, "worst", assessed.read(metric, corners(family, only=anchor.alternative)))
    finding = assessed.findings[metric, "worst"]
    lost = finding is not ranked or assessed.lost_peak(finding, assessed.regions)
    if lost and not isinstance(metric, Transient | Integrity):
        for family, _ in _around(assessed, finding.worst):
            assessed.keep_worse(
                metric, "worst", assessed.read(metric, [_swept(assessed, metric, family, finding)])
            )


def _swept(assessed: Assessment, metric: Metric, family: Family, finding: Finding) -> Point:
    """The worst plant on lines along the ranges, in steps that follow the phase of the dead times."""
    peak = max(np.concatenate([[0.0], *finding.plants.values()]))

    def point(shares: Array) -> Point:
        return points_at(family, finding.worst.alternative, shares[None].round(12))[0]

    def count(ends: Array) -> int:
        low, high = (Loop(assessed.family.at(point(end)), assessed.controller).delays.sum() for end in ends)
        return int(np.clip(np.nan_to_num(peak * abs(high - low)) / _SWEPT_PHASE, _LEAST_SWEPT, _MOST_SWEPT))

    def badness(shares: Array) -> float:
        return badness_of(metric, assessed.read(metric, [point(shares)]).value)

    return point(sweep(badness, shares_of(family, finding.worst), count))


def _around(assessed: Assessment, point: Point) -> list[Region]:
    """The regions that have ranges, and hold this plant."""
    return [
        region
        for region in assessed.regions
        if region.anchor.alternative == point.alternative
        and region.family.free(point.alternative)
        and (np.abs(shares_of(region.family, point) - 0.5) < 0.5 + 1e-9).all()
    ]


def look_closer(assessed: Assessment, metric: Transient, others: Sequence[Point]) -> None:
    """Search again around the worst plant, on a fine grid that is made for it.

    The coarse grids are the nominal plant's. They shave late swings, and lose a ringing that it lacks.
    """
    finding = assessed.findings[metric, "worst"]
    for family, _ in _around(assessed, finding.worst):
        box = Box(family, finding.worst, assessed.loop(finding.worst), [*finding.plants, *others], USUAL)
        tops = [suspect.point for suspect in box.along_each_range(metric)]
        assessed.keep_worse(metric, "worst", assessed.read(metric, tops))
    if _inside(assessed, worst := assessed.findings[metric, "worst"].worst):
        assessed.keep_worse(metric, "worst", assessed.read(metric, [assessed.polished(metric, worst)]))


def _inside(assessed: Assessment, point: Point) -> bool:
    """Whether a plant is no corner."""
    shares = shares_of(assessed.family, point)
    return bool(((shares > 0) & (shares < 1)).any())
