"""An independent judge of controllers. It shares no code and no numerical method with autotune.

    verdict = judge(problem, controller)        # both as JSON data, such as the parts of Result.to_dict()
    verdict.stable, verdict.metrics["iae"], verdict.errors["iae"]

`Loop` is one plant under the controller, with its `poles`; `responses(loop)` gives its step responses.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from tests.oracle import frequency, transients
from tests.oracle.diagram import Undecided
from tests.oracle.loop import Loop, nominal
from tests.oracle.transients import responses

__all__ = ["Loop", "Undecided", "Verdict", "judge", "responses"]

LARGER_IS_BETTER = ("GM", "PM", "delay_margin", "disk_margin", "GM_mismatch", "gamma")


class Verdict(NamedTuple):
    """The worst figures, the oracle's own absolute uncertainty in each, and the parameters that gave each.

    An unstable loop has no metrics; `where["stable"]` then holds the parameters that make it so.
    """

    stable: bool
    metrics: dict
    errors: dict
    where: dict


def _applicable(loop):
    missing = {
        "iae_dist": not loop.Gd,
        "ise_dist": not loop.Gd,
        "mu_rs": "wu" not in loop.weights,
        "mu_rp": "wp" not in loop.weights,
        "GM_mismatch": all(target != "mismatch" for _, target, _ in loop.blocks),
    }
    return [name for name in (*transients.NAMES, *frequency.NAMES) if not missing.get(name)]


def _plants(problem, inside):
    """Each operating point at nominal, at every corner, and at `inside` seeded random points."""
    plant = problem["plant"]
    ranges = {
        name: (given.get("min", nominal(given)), given.get("max", nominal(given)))
        for name, given in plant.get("parameters", {}).items()
        if isinstance(given, dict) and given.keys() & {"min", "max"}
    }
    points = [{}]
    if ranges:
        low, high = np.array(list(ranges.values())).T
        drawn = np.random.default_rng(0).uniform(low, high, (inside, len(ranges))).tolist()
        points += [dict(zip(ranges, point, strict=True)) for point in [*product(*ranges.values()), *drawn]]
    for other in [{}, *plant.get("alternatives", [])]:
        for values in points:
            yield problem | {"plant": plant | other}, values


def judge(problem, controller, names=None, *, inside=4, nominal_only=False):
    """Stability and the metrics `names` (by default all that apply), at their worst over the ranges.

    Raises Undecided where the oracle cannot tell whether the loop is stable.
    """
    metrics, errors, where = {}, {}, {}
    for one, values in [(problem, {})] if nominal_only else _plants(problem, inside):
        loop = Loop(one, controller, values)
        if not loop.stable:
            return Verdict(False, {}, {}, {"stable": values})
        wanted = _applicable(loop) if names is None else names
        if unknown := set(wanted) - set(_applicable(loop)):
            raise KeyError(f"no such metric for this loop: {sorted(unknown)}")
        for domain in (transients, frequency):
            own = [name for name in wanted if name in domain.NAMES]
            for name, (value, error) in (domain.measure(loop, own) if own else {}).items():
                sign = -1 if name in LARGER_IS_BETTER else 1
                if name not in metrics or sign * value > sign * metrics[name]:
                    metrics[name], where[name] = float(value), values
                    errors[name] = float(error) if np.isfinite(value) else 0.0
    return Verdict(True, metrics, errors, where)
