"""How fast a continuous design must be scanned."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace

from autotune.analysis.grids import band
from autotune.analysis.loop import Loop
from autotune.analysis.ranges.ways import same_ways
from autotune.errors import InputError
from autotune.plant.model import Point
from autotune.problem.goal import Constraint
from autotune.result import Result
from autotune.tuning.context import working_on
from autotune.tuning.watch import Watch

_WITHIN = 0.05
_MOST_SAMPLES = 100_000
_ROUND = (1, 1.5, 2, 3, 5, 7)
_DECADES = range(-4, 1)  # around the time of the loop's highest crossover


def _holds(result: Result, rules: dict[Point, list[Constraint]], scan: float, every_way: bool) -> bool:
    """On the plants that were worst. The last way is the one with the most lag."""
    try:
        case = result.case.changed({"plant.sample_time": scan})
    except InputError:  # its block or its plant does not allow this scan
        return False
    if case.scenario.duration and not 1 <= case.scenario.duration / scan <= _MOST_SAMPLES:  # too long to try
        rules = {point: [r for r in own if not r.quantity.metric.simulated] for point, own in rules.items()}
    family = case.covered
    ways = dict.fromkeys(same_ways(family, result.controller)) if every_way else [family.ways - 1]
    for way in reversed(ways):
        for point, own in rules.items():
            loop = Loop(family.at(family.in_way(point, way)), result.controller, case.weights)
            if not (
                loop.stable
                and all(r.excess(case.bound(r.quantity).metric.read(loop).value) <= _WITHIN for r in own)
            ):
                return False
    return True


def _longest(result: Result, rules: Sequence[tuple[Constraint, Point]]) -> float | None:
    by_plant: dict[Point, list[Constraint]] = {}
    for rule, point in rules:
        by_plant.setdefault(point, []).append(rule)
    power = math.ceil(-math.log10(band(Loop(result.case.plant, result.controller)).high))
    scans = [float(f"{number}e{power + decade}") for decade in _DECADES for number in _ROUND]
    count = bisect_left(scans, True, key=lambda scan: not _holds(result, by_plant, scan, every_way=False))
    return next((scan for scan in reversed(scans[:count]) if _holds(result, by_plant, scan, True)), None)


def with_longest_scan(result: Result, watch: Watch) -> Result:
    """The longest round scan at which it stays within 5 % of its rules, or without any, of its own Ms."""
    case, family = result.case, result.case.family
    if case.plant.sample_time or watch.halted or not result.feasible or "Ms" not in result.metrics:
        return result
    rules = [
        (
            replace(Constraint.parse(check.rule), limit=check.limit),
            family.described(check.worst_plant) if check.worst_plant else family.centre,
        )
        for check in result.constraints
        if not check.metric.startswith("mean(") and check.bound != check.value
    ]
    subject = "its rules" if rules else "its Ms"
    rules = rules or [(Constraint.parse(f"Ms <= {result.metrics['Ms']!r}"), family.centre)]
    with working_on(case):
        scan = watch.in_time(lambda: _longest(result, rules))
    if watch.halted:
        note = "This controller is continuous, and time ran out before its longest scan was found."
    elif scan is None:
        note = f"This controller is continuous, and no scan was found that keeps it within 5 % of {subject}."
    else:
        time = f"{scan:g} {case.time_unit}".strip()
        note = (
            f"This controller is continuous. Scan it every {time} or faster, to stay within 5 % of {subject}."
        )
    return replace(
        result,
        longest_scan=scan,
        notes=[*result.notes, f"{note} Give plant.sample_time to tune for your scan."],
    )
