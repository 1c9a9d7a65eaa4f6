"""An independent judge of controllers. It shares no code and no numerical method with autotune.

    verdict = judge(problem, controller)        # both as JSON data, such as the parts of Result.to_dict()
    verdict.stable, verdict.metrics["iae"], verdict.errors["iae"]

With a sample time the loop is the sampled one, and `code=` takes the exported Python as its controller.
`loop_of` gives one plant under the controller, with its `poles`. `Loop` is the continuous kind, and
`responses(loop)` gives its step responses.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from tests.oracle import frequency, settings, structures, transients
from tests.oracle.diagram import Undecided
from tests.oracle.loop import Loop, nominal
from tests.oracle.sampled import loop_of
from tests.oracle.traces import responses

__all__ = ["Loop", "Undecided", "Verdict", "judge", "known", "loop_of", "responses"]

LARGER_IS_BETTER = ("GM", "PM", "delay_margin", "disk_margin", "GM_mismatch", "gamma", *settings.NAMES)
_ON_REQUEST = (*transients.ON_REQUEST, *frequency.ON_REQUEST, *settings.NAMES)


class Verdict(NamedTuple):
    """The worst figures, the oracle's own absolute uncertainty in each, and the parameters that gave each.

    An unstable loop has no metrics; `where["stable"]` then holds the parameters that make it so.
    """

    stable: bool
    metrics: dict
    errors: dict
    where: dict


def known(problem, controller):
    """The names of all the metrics that the oracle can judge for this problem and controller."""
    if "points" in controller:
        return known(problem, controller["points"][0])
    if "outer" in controller:
        return [name for name in structures.CASCADE_NAMES if name != "iae_dist" or "Gd" in problem["plant"]]
    plant, weights, blocks = problem["plant"], problem.get("weights", {}), controller.get("blocks", [])
    names = (*transients.NAMES, *frequency.NAMES, *_ON_REQUEST)
    missing = {
        name: "Gd" not in plant or ("feedforward" in controller and name != "iae_dist")
        for name in names
        if name.endswith("_dist")
    } | {
        "mu_rs": "wu" not in weights,
        "mu_rp": "wp" not in weights,
        "GM_mismatch": all(block["to"] != "mismatch" for block in blocks),
        "input_noise": "noise" not in plant,
        "setting_margin": "Kp" not in controller,
        "integrity": "Kp" not in controller or bool(blocks),
    }
    return [name for name in names if not missing.get(name)]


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


def _judged(problem, controller, values, code, names):
    """{name: (value, error)} for one plant, or None if its loop is unstable."""
    if "outer" in controller:
        return structures.measured(problem, controller, values, names)
    fed = [name for name in names if name == "iae_dist" and "feedforward" in controller]
    loop = loop_of(problem, controller, values, None if "feedforward" in controller else code)
    if not loop.stable:
        return None
    found = _measured(loop, [name for name in names if name not in fed])
    if "integrity" in names:
        found["integrity"] = settings.integrity(problem, controller, values), 0.0
    return found | (structures.measured(problem, controller, values, fed) if fed else {})


def _measured(loop, names):
    """{name: (value, error)} for all but integrity, which needs other loops."""
    found = {}
    for domain in (transients, frequency):
        if own := [name for name in names if name in (*domain.NAMES, *domain.ON_REQUEST)]:
            found |= domain.measure(loop, own)
    if "setting_margin" in names:
        margin = settings.setting_margin(loop)
        found["setting_margin"] = margin, 1e-6 * margin
    return found


def judge(problem, controller, names=None, *, code=None, inside=4, nominal_only=False):
    """Stability and the metrics `names`, at their worst over the ranges.

    By default these are all that are `known`, less those computed only on request. `code` is the text of
    the exported Python. The metrics that change the controller or break it open (setting_margin, integrity
    and GM_mismatch) come from its JSON even so.

    Raises Undecided where the oracle cannot tell whether the loop is stable, or cannot follow its response.
    """
    metrics, errors, where, possible = {}, {}, {}, known(problem, controller)
    wanted = [name for name in possible if name not in _ON_REQUEST] if names is None else names
    if unknown := set(wanted) - set(possible):
        raise KeyError(f"no such metric for this loop: {sorted(unknown)}")
    designs, code = (
        (structures.frozen(problem, controller), None)
        if "points" in controller
        else ([(problem, controller)], code)
    )
    for one, design, values in (
        (one, design, values)
        for own, design in designs
        for one, values in ([(own, {})] if nominal_only else _plants(own, inside))
    ):
        if (found := _judged(one, design, values, code, wanted)) is None:
            return Verdict(False, {}, {}, {"stable": values})
        for name, (value, error) in found.items():
            sign = -1 if name in LARGER_IS_BETTER else 1
            if name not in metrics or sign * value > sign * metrics[name]:
                metrics[name], where[name] = float(value), values
                errors[name] = float(error) if np.isfinite(value) else 0.0
    return Verdict(True, metrics, errors, where)
