"""Figures that no rule has had searched further. Each gets a rule's care until no doubt of it is left."""

from __future__ import annotations

import math
from collections.abc import Collection

import numpy as np

from autotune.analysis.metrics.base import Metric
from autotune.analysis.metrics.faults import Integrity
from autotune.analysis.metrics.transients import Transient
from autotune.analysis.ranges.assessment import MISRANKED, MOST_MISRANKED, Assessment, badness_of
from autotune.analysis.ranges.exhaustive import look_closer, search_exhaustively
from autotune.analysis.ranges.points import shares_of
from autotune.analysis.ranges.searching import APART, EXHAUSTIVE, USUAL, Suspect

_TIGHT = 3e-3  # relative: a bound this near to the figure leaves nothing to search for
_CONFIRMED = 1e-3  # relative: a closer look that changes a figure by less has confirmed it
_WITH_RUNNERS_UP = USUAL._replace(runners_up=EXHAUSTIVE.runners_up)
_OTHERS_ERR = 3  # times the error of the coarse grids at the worst plant: how far off they may be at another
_SMALL_SHARE = 10  # percent of the step: the scale for the error of a small overshoot


def settle(assessed: Assessment, metrics: Collection[Metric]) -> None:
    """A figure in doubt gets the proof, or a closer look. If that fails, it gets the last search."""
    first = {metric: assessed.findings[metric, "worst"] for metric in metrics}
    _read_runners_up(assessed, metrics)
    unsettled = [metric for metric in metrics if _has_rivals(assessed, metric)]
    doubted = [metric for metric in metrics if metric not in unsettled and _in_doubt(assessed, metric)]
    assessed.prove({(metric, "worst"): None for metric in doubted}, doubted=True)
    for metric in doubted:
        if isinstance(metric, Transient):
            look_closer(assessed, metric, [suspect.point for suspect in assessed.ranked.pop(metric)])
            value = assessed.findings[metric, "worst"].value
            unsettled += [metric] * (not math.isclose(value, first[metric].value, rel_tol=_CONFIRMED))
        elif _in_doubt(assessed, metric):
            unsettled.append(metric)
    if unsettled:
        search_exhaustively(assessed, unsettled)
    # A plant that the first search missed for one figure may be the worst for others too.
    now = {metric: assessed.findings[metric, "worst"].worst for metric in metrics}
    for point in dict.fromkeys(point for metric, point in now.items() if point != first[metric].worst):
        for metric in metrics:
            if not math.isnan((there := assessed.read(metric, [point])).value):
                assessed.keep_worse(metric, "worst", there)


def _suspects(assessed: Assessment, metric: Metric) -> list[Suspect]:
    """Those of the first search, the worst first. There are none for 0, for infinity, or for a yes or no."""
    value = assessed.findings[metric, "worst"].value
    if not (value and math.isfinite(value)) or isinstance(metric, Integrity):
        return []
    return sorted(assessed.ranked.get(metric, []), key=lambda suspect: -suspect.badness)


def _error(assessed: Assessment, metric: Metric) -> float:
    """How far the coarse grids were from the careful reading, as a share of that."""
    if not (found := _suspects(assessed, metric)):
        return 0.0
    value = assessed.findings[metric, "worst"].value
    size = max(abs(value), _SMALL_SHARE * (metric.unit == "%"))
    return abs(badness_of(metric, value) - found[0].badness) / size


def _read_runners_up(assessed: Assessment, metrics: Collection[Metric]) -> None:
    """Where the coarse grids were worse than they are taken to be, they may have misranked more plants."""
    errors = {
        metric: error
        for metric in metrics
        if assessed.findings[metric, "worst"].bound is None
        and (error := _error(assessed, metric)) > MISRANKED
    }
    found = assessed.suspects(list(errors), _WITH_RUNNERS_UP) if errors else {}
    for metric, error in errors.items():
        ranked = sorted(found[metric], key=lambda suspect: -suspect.badness)
        reach, offsets = _OTHERS_ERR * min(error, MOST_MISRANKED) * abs(ranked[0].badness), []
        for point, coarse, _ in ranked:
            if ranked[0].badness - coarse > reach:
                break
            assessed.keep_worse(metric, "worst", there := assessed.read(metric, [point]))
            offsets.append(badness_of(metric, there.value) - coarse)
            if offsets[1:]:  # an error that all plants share misranks none
                reach = _OTHERS_ERR * (max(offsets) - min(offsets))


def _in_doubt(assessed: Assessment, metric: Metric) -> bool:
    """A bound decides, where there is one. Otherwise the coarse grids must be right, and show no jump."""
    finding = assessed.findings[metric, "worst"]
    if not (found := _suspects(assessed, metric)):
        return False
    if finding.bound is not None:
        return not math.isclose(finding.bound, finding.value, rel_tol=_TIGHT)
    return found[0].may_jump or _error(assessed, metric) > MOST_MISRANKED


def _has_rivals(assessed: Assessment, metric: Metric) -> bool:
    """A time of a response rises in steps, which stop a climb. Two that end equally high suggest a third."""
    if not (
        isinstance(metric, Transient) and metric.unit == "time" and (found := _suspects(assessed, metric))
    ):
        return False
    top, *others = found
    return any(
        np.abs(shares_of(assessed.family, other.point) - shares_of(assessed.family, top.point)).sum() > APART
        for other in others
        if other.point.alternative == top.point.alternative
        and other.badness > (1 - MOST_MISRANKED) * top.badness
    )
