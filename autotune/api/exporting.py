"""Give a controller as settings or as code."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from autotune.analysis.loop import Loop
from autotune.analysis.sampled import windup_model
from autotune.api.sources import Design, Given, loop_of, scenario_of
from autotune.controllers.discrete.realize import discretize
from autotune.errors import InputError, located
from autotune.exporting.checks import instability, integrity_warnings, limit_warnings, sampling_warnings
from autotune.exporting.code import LANGUAGES, Code, source
from autotune.exporting.settings import Labels, Sheet, sheet
from autotune.exporting.units import time_factor
from autotune.problem.schema import spelled

if TYPE_CHECKING:
    pass


def export(
    problem: Design,
    controller: Given = None,
    *,
    to: str = "settings",
    form: str | None = None,
    gain: str | None = None,
    time_unit: str | None = None,
    sample_time: float | None = None,
    name: str | None = None,
    force: bool = False,
) -> Sheet | Code:
    """The controller as settings for a DCS, or as source code.

    Args:
        problem, controller: As for `simulate`.
        to: "settings", "python" or "c".
        form, gain: For settings: "standard", "parallel" or "series"; and "units", "span" or "band".
        time_unit: The unit of every time, `sample_time` included. By default it is the problem's.
        sample_time, name: For code: the scan, if it is not the plant's; and the class or prefix.
        force: Write code even if the sampled loop is unstable.

    >>> autotune.export({"plant": {"G": "1/(s+1)"}}, autotune.PID(2, 0.5)).elements[0].values
    {'Kc': 2.0, 'Ti': 4.0, 'Td': 0.0, 'Tf': 0.0}
    """
    case, controller, result = loop_of(problem, controller)
    to, plant = spelled("format", to, ("settings", *LANGUAGES)), case.plant
    labels = Labels(case.title, case.inputs, case.outputs, case.time_unit)
    unused = {"sample time": sample_time, "name": name} if to == "settings" else {"form": form, "gain": gain}
    for option, value in unused.items():
        if value is not None:
            raise InputError(
                f"a {option} applies only to {'Python and C' if to == 'settings' else 'settings'}"
            )
    warnings = []
    if result and not result.feasible:
        warnings.append("this result is infeasible: the controller does not meet its goal")

    if to == "settings":
        found = sheet(controller, plant, labels, form or "standard", gain, time_unit)
        if not Loop(plant, controller).stable:
            warnings.append("the loop is unstable with these settings; do not install them")
        return replace(found, warnings=(*warnings, *found.warnings))

    factor = time_factor(case.time_unit, time_unit)
    if sample_time is None and not plant.sample_time:
        raise InputError("code needs a sample time; give one, or set sample_time in [plant]")
    if sample_time is not None and not 1e-30 < sample_time < 1e30:
        raise InputError(f"the sample time must be a positive number, not {sample_time:g}")
    step = plant.sample_time if sample_time is None else sample_time / factor
    discrete = discretize(controller, step, windup_model(plant, controller, step))
    unstable = instability(plant, controller, discrete, factor)
    if unstable and not force:
        raise InputError(f"no code was written: {unstable}")
    with located("scenario"):
        table = scenario_of(case)
        limits = table.limits(plant.shape[1])
    if unstable:
        warnings.append(unstable)
    else:
        warnings += sampling_warnings(case.family, controller, discrete)
        warnings += integrity_warnings(plant, discrete, case.inputs)
    warnings += [*discrete.ringing, *discrete.windup, *limit_warnings(limits, table.input_start is not None)]
    text = source(to, controller, discrete, limits, labels, name, time_unit, warnings)
    shown = step * factor if sample_time is None else sample_time
    return Code(to, text, shown, time_unit or case.time_unit, not unstable, tuple(warnings))
