"""From a design to the plant: simulate it, add feedforward, and export it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from autotune.analysis.loop import Loop
from autotune.analysis.sampled import is_stable, windup_model
from autotune.api.design import Source, given_controller, load
from autotune.controllers.base import Controller
from autotune.controllers.discrete.realize import discretize
from autotune.controllers.interop import controller_system
from autotune.errors import InputError, located
from autotune.exporting.checks import instability, integrity_warnings, limit_warnings, sampling_warnings
from autotune.exporting.code import LANGUAGES, Code, source
from autotune.exporting.settings import Labels, Sheet, sheet
from autotune.exporting.units import time_factor
from autotune.methods.feedforward import MAX_RATIO, Feedforward, design
from autotune.plant.interop import from_system, to_system
from autotune.problem.case import Case
from autotune.problem.scenario import ScenarioTable, Signals
from autotune.problem.schema import plain_data, spelled
from autotune.result import Result
from autotune.simulation.run import run
from autotune.simulation.trace import Trace
from autotune.tuning.run import require_fit

if TYPE_CHECKING:
    from autotune.plant.nonlinear import NonlinearPlant

Design = Result | Source
Given = Controller | Result | str | Path | None
"""A controller, a result or a result file; by default the one that comes with the problem."""


def _case(problem: Design) -> Case:
    return problem.case if isinstance(problem, Result) else load(problem)


def _loop(problem: Design, controller: Given) -> tuple[Case, Controller, Result | None]:
    """The case, the controller for it, and the result that the controller comes from."""
    case = _case(problem)
    if controller is None and isinstance(problem, Result):
        controller = problem
    elif controller is None and isinstance(problem, str | Path) and Path(problem).suffix.lower() == ".json":
        controller = problem  # a result file holds its controller beside its problem
    given = given_controller(controller)
    if isinstance(given, Result):
        return case, require_fit(case, given.controller), given
    if not isinstance(given, Controller | None):
        raise InputError(f"expected a controller or a result, not {type(given).__name__}")
    return case, require_fit(case, given), None


def _scenario(case: Case, changes: Mapping[str, Any] | None = None) -> ScenarioTable:
    written = ScenarioTable.read(case.data.get("scenario", {})).written()
    return ScenarioTable.read(written | ScenarioTable.read(plain_data(changes or {})).written())


def simulate(
    problem: Design,
    controller: Given = None,
    *,
    scenario: Mapping[str, Any] | None = None,
    model: NonlinearPlant | None = None,
) -> Trace:
    """Step the loop through time, with its limits, noise, sample time and measurement filter.

    `scenario` takes the keys of `[scenario]`, and overrides them. A nonlinear `model` stands in for the
    problem's plant, and starts from its own operating point.
    """
    case, controller, _ = _loop(problem, controller)
    plant, loop = case.plant, Loop(case.plant, controller)
    disturbances = len(model.d) if model else plant.Gd.shape[1] if plant.Gd else 0
    with located("scenario"):
        table = _scenario(case, scenario)
        if model:
            if model.shape != plant.shape:
                raise InputError(
                    "the nonlinear model does not have the problem's number of inputs and outputs"
                )
            if table.events is None:
                raise InputError("a nonlinear model needs events, since its response depends on their size")
            table = table.model_copy(update={"input_start": list(model.u), "output_start": list(model.y)})
        script = table.scenario(loop, Signals(case.inputs, case.outputs, disturbances))
    trace = run(plant, controller, script, model)
    stable = is_stable(plant, discretize(controller, plant.sample_time)) if plant.sample_time else loop.stable
    unstable = [] if stable else [f"the {'linearized ' if model else ''}loop is unstable"]
    warnings = (*unstable, *trace.warnings)
    return replace(trace, stable=stable, inputs=case.inputs, outputs=case.outputs, warnings=warnings)


def feedforward(problem: Design, controller: Given = None, *, max_ratio: float = MAX_RATIO) -> Feedforward:
    """The lead-lags with dead time, from each column of Gd to each input, that leave the least `iae_dist`.

    `max_ratio` limits lead / lag, the factor by which noise on a measured disturbance is amplified.
    """
    case, controller, _ = _loop(problem, controller)
    return design(case.plant, controller, max_ratio)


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
    """The controller as "settings" for a DCS, or as source code in "python" or "c".

    Settings take a `form` (standard, parallel, series) and a kind of `gain` (units, span, band).
    Code takes a `sample_time` if the plant has none, and a `name`; it is refused if the sampled loop is
    unstable, unless `force`. Every time, `sample_time` too, is in `time_unit` or else in the problem's.
    """
    case, controller, result = _loop(problem, controller)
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
        table = _scenario(case)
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


def from_control(
    G: Any, delay: ArrayLike = 0.0, *, Gd: Any = None, Gd_delay: ArrayLike = 0.0
) -> dict[str, Any]:
    """A problem for `tune` from python-control systems. A delay is one number, one per input, or a matrix."""
    with located("G"):
        plant: dict[str, Any] = {"G": from_system(G, delay).text()}
    if Gd is not None:
        with located("Gd"):
            plant["Gd"] = from_system(Gd, Gd_delay).text()
    for key, labels, unnamed in (("inputs", G.input_labels, "u[0]"), ("outputs", G.output_labels, "y[0]")):
        if labels[0] != unnamed:
            plant[key] = list(labels)
    return {"plant": plant}


def to_control(problem: Design | Controller, part: str = "Ky", *, pade: int | None = None) -> Any:
    """A python-control system: "Ky" or "Kr" of the controller u = Kr r - Ky y, or the plant's "G" or "Gd".

    A dead time is an error unless `pade` gives the order at which to approximate it.
    """
    part = spelled("part", part, ("Ky", "Kr", "G", "Gd"))
    if part in ("Ky", "Kr"):
        controller = problem if isinstance(problem, Controller) else _loop(problem, None)[1]
        return controller_system(controller, part == "Kr", pade)
    if isinstance(problem, Controller):
        raise InputError(f"a controller has no {part}; pass the problem or the result")
    matrix = getattr(_case(problem).plant, part)
    if matrix is None:
        raise InputError("the plant has no Gd")
    return to_system(matrix, pade)
