"""From the models of a test to the problem that is tuned."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from autotune.errors import located
from autotune.fitting.result import Fit
from autotune.live.models import Model, fit_of
from autotune.live.setup import Setup
from autotune.plant.expression import names_in
from autotune.problem.case import Case
from autotune.problem.method import method_name, problem_for, registered
from autotune.problem.schema import spelled
from autotune.solvers import require_known
from autotune.tuning.run import tune

# The keys of [plant] that describe a guess, and so give way to what the test shows.
_GUESSED = ("G", "Ku", "Tu", "gain", "parameters", "uncertainty", "alternatives", "at", "noise")
_DROPPED = ("device", "warnings")


def joint_fit(setup: Setup, models: Sequence[Model]) -> Fit:
    """Several levels need one form of model, so that their values make ranges."""
    fit = fit_of([model.record for model in models]) if models[1:] else models[0].fit
    suffix = "_fitted" if _kept_parameters(setup.data["plant"]) else ""
    return replace(fit, over=setup.data.get("schedule", {}).get("over", ""), suffix=suffix)


def _kept_parameters(plant: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the disturbance's model, which a test does not replace."""
    given = plant.get("parameters", {})
    used = {name for row in plant.get("Gd", ()) for text in row for name in names_in(text, given)}
    return {name: own for name, own in given.items() if name in used}


def problem_of(setup: Setup, fitted: Mapping[str, Any]) -> dict[str, Any]:
    """The file's problem, with the fitted plant in place of any guess."""
    own, found = setup.data["plant"], fitted["plant"]
    kept = _kept_parameters(own)
    plant = {key: value for key, value in own.items() if key not in _GUESSED} | found
    plant["bandwidth"] = min(found["bandwidth"], own.get("bandwidth", found["bandwidth"]))
    plant |= {"parameters": kept | found.get("parameters", {})} if kept else {}
    rest = {key: value for key, value in setup.data.items() if key not in _DROPPED}
    return {**fitted, **rest, "plant": plant}


def case_of(setup: Setup, fit: Fit) -> Case:
    """The rule of mp_gm works on ranges, so it gets the errors of the fit however small they are."""
    case = Case(problem_of(setup, fit.problem()), warnings=setup.warnings)
    if (name := method_name(case)) and spelled("method", name, registered()) == "mp_gm":
        return Case(problem_of(setup, replace(fit, matters=0.0).problem()), warnings=setup.warnings)
    return case


def require_tunable(setup: Setup) -> None:
    """A fault in the goal or the block must show before the test, so a rule is tried on a stand-in plant."""
    _ = setup.guess
    L, levels = 10 * setup.sample_time, setup.table.levels if "schedule" in setup.data else []
    G, gain = f"K_test*exp(-{L}*s)/({3 * L}*s + 1)", {"K_test": {"min": 1, "max": 1.1}}
    plant: dict[str, Any] = {
        "G": G,
        "parameters": gain,
        "bandwidth": 1 / L,
        "noise": 1e-4 * setup.trips.width,
    }
    plant |= {"inputs": setup.data["plant"].get("inputs", ["output"])}
    plant |= {"outputs": setup.data["plant"].get("outputs", ["measurement"])}
    if levels:
        plant |= {"at": levels[0], "alternatives": [{"G": G, "at": level} for level in levels[1:]]}
    data = problem_of(setup, {"time_unit": setup.time_unit, "plant": plant})
    case = Case(data, setup.origin)
    require_known(case)
    with located(setup.origin):
        problem = problem_for(case.changed({"solver.name": "none", "solver.sampler": None}))
    tune(problem, compare=False)
