"""Step a loop through time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from autotune.analysis.loop import Loop
from autotune.api.sources import Design, Given, loop_of, scenario_of
from autotune.errors import InputError, located
from autotune.problem.scenario import Signals
from autotune.simulation.run import run
from autotune.simulation.trace import Trace

if TYPE_CHECKING:
    from autotune.plant.nonlinear import NonlinearPlant


def simulate(
    problem: Design,
    controller: Given = None,
    *,
    scenario: Mapping[str, Any] | None = None,
    model: NonlinearPlant | None = None,
) -> Trace:
    """Step the loop through time, with its limits, noise, sample time and measurement filter.

    Args:
        problem: A result, or a problem as for `load`.
        controller: As for `check`. By default it is that of the result or the problem.
        scenario: Keys of [scenario], which override the problem's. Signals are in engineering units, and
            times in the problem's unit.
        model: A nonlinear plant to run in place of the problem's. It starts from its own operating point.

    >>> step = {"events": [{"setpoint": 1, "size": 2}], "duration": 30}
    >>> trace = autotune.simulate(autotune.tune("optimal_pi"), scenario=step)
    >>> trace.y[-1].round(2)
    array([2.])
    """
    case, controller, _ = loop_of(problem, controller)
    plant, loop = case.plant, Loop(case.plant, controller)
    disturbances = case.disturbances
    if model and len(model.d) != len(disturbances):
        disturbances = [f"d{k + 1}" for k in range(len(model.d))]
    with located("scenario"):
        table = scenario_of(case, scenario)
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
    unstable = [] if loop.stable else [f"the {'linearized ' if model else ''}loop is unstable"]
    warnings = (*unstable, *trace.warnings)
    return replace(trace, stable=loop.stable, inputs=case.inputs, outputs=case.outputs, warnings=warnings)
