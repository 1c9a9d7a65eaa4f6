"""What must be known about a loop before its controller leaves for the plant."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice, product

import numpy as np

from autotune.analysis.loop import Loop
from autotune.analysis.metrics import METRICS
from autotune.analysis.sampled import is_stable, weak_inputs
from autotune.controllers.base import Controller
from autotune.controllers.discrete.limits import Limits
from autotune.controllers.discrete.realize import Discrete, discretize
from autotune.plant.model import Family, Plant, Point

_MAX_CORNERS = 32  # for each operating point
_DEGRADED = 1.1
_REMEDY = "sample faster, or tune with sample_time in [plant]"


def instability(plant: Plant, controller: Controller, discrete: Discrete, factor: float) -> str | None:
    """Why the sampled loop is unstable and what would help, or None. Times are shown times `factor`."""
    if is_stable(plant, discrete):
        return None
    step = discrete.sample_time
    unstable = f"the loop is unstable at a sample time of {step * factor:g}"
    if not Loop(replace(plant, sample_time=0.0), controller).stable:
        return f"{unstable}, and faster sampling does not help; retune it"
    for shorter in step / 2.0 ** np.arange(1, 11):
        if is_stable(plant, discretize(controller, shorter)):
            return f"{unstable}, though stable at {shorter * factor:.3g}; {_REMEDY}"
    return f"{unstable}, and still at {shorter * factor:.3g}; {_REMEDY}"


def sampling_warnings(family: Family, controller: Controller, discrete: Discrete) -> list[str]:
    """For a stable nominal loop: the robustness that sampling costs, and the first unstable corner."""
    plant, warnings = family.nominal, []
    tuned = Loop(plant, controller)
    sampled = Loop(replace(plant, sample_time=discrete.sample_time), controller)
    if not sampled.stable:  # a pole on the unit circle passes the exact test, and not this one
        warnings.append("the loop is only just stable at this sample time, if at all; judge it with `check`")
    elif tuned.stable:
        before, after = (METRICS["Ms"].read(loop).value for loop in (tuned, sampled))
        if after > _DEGRADED * max(before, 1):
            warnings.append(f"sampling raises Ms from {before:.3g} to about {after:.3g}; {_REMEDY}")
    for k in range(len(family.models) if family.uncertain else 0):
        free = family.free(k)
        ends = [
            (r.max, r.min) if n in free else (r.nominal,) for n, r in enumerate(family.parameters.values())
        ]
        for values in islice(product(*ends), _MAX_CORNERS):
            if not is_stable(family.at(Point(k, values)), discrete):
                where = ", ".join(f"{name} = {v}" for name, v in family.describe(Point(k, values)).items())
                return [*warnings, f"the sampled loop is unstable for the plant with {where}"]
    return warnings


def integrity_warnings(plant: Plant, discrete: Discrete, names: Sequence[str]) -> list[str]:
    """For a stable loop: the inputs whose saturation leaves the rest of it unstable."""
    weak = [names[k] for k in weak_inputs(plant, discrete)]
    if not weak:
        return []
    return [f"the loop is unstable while {' or '.join(weak)} is held at a limit; simulate it with its limits"]


def limit_warnings(limits: Limits, placed: bool) -> list[str]:
    """`placed` says that the scenario gives the inputs' operating point, so that its limits are absolute."""
    if not np.isfinite([limits.low, limits.high]).any():
        return ["without input_min and input_max in [scenario], nothing stops windup"]
    if not placed and ((limits.low < 0) & np.isfinite(limits.low)).any():
        return ["input_min and input_max are taken as absolute, not as changes from the operating point"]
    return []
