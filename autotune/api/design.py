"""Load a problem, tune it, and check or retune a controller."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from autotune.controllers.base import Controller
from autotune.errors import InputError, located
from autotune.files.problems import read_case, read_controller
from autotune.problem.case import Case
from autotune.problem.method import Problem, problem_for
from autotune.problem.schema import overridden, plain_data
from autotune.result import Result
from autotune.retuning import run as retuning
from autotune.tuning import run
from autotune.tuning.watch import Watch

Source = str | Path | Mapping[str, Any] | Case
"""A problem file, an example's name, the same keys as a dict, or a loaded case."""


def load(problem: Source, changes: Mapping[str, Any] | None = None) -> Case:
    """Read and check a problem. `changes` sets dotted keys, as in {"method.form": "PID"}."""
    if isinstance(problem, Case):
        return problem.changed(changes or {})
    if isinstance(problem, Mapping):
        return Case(overridden(plain_data(problem), changes or {}))
    if isinstance(problem, str | Path):
        return read_case(problem, changes)
    raise InputError(f"expected a path, an example's name, a dict or a case, not {type(problem).__name__}")


def problem_object(problem: Source | Problem[Any], changes: Mapping[str, Any] | None = None) -> Problem[Any]:
    if isinstance(problem, Problem):
        return type(problem)(problem.case.changed(changes)) if changes else problem
    case = load(problem, changes)
    with located(case.origin):
        return problem_for(case)


def _logged(result: Result, db: str | Path | None) -> Result:
    if db is not None:
        from autotune.study.store.runs import log_run

        try:
            log_run(result, str(db))
        except InputError as error:  # the controller matters more than its record
            return replace(result, warnings=[*result.warnings, f"the run was not recorded: {error}"])
    return result


def tune(
    problem: Source | Problem[Any], changes: Mapping[str, Any] | None = None, *, db: str | Path | None = None
) -> Result:
    """The best verified controller for a problem. The run is recorded only if a database is given."""
    return _logged(run.tune(problem_object(problem, changes)), db)


def given_controller(controller: Controller | Result | str | Path | None) -> Controller | Result | None:
    return read_controller(controller) if isinstance(controller, str | Path) else controller


def check(
    problem: Source,
    controller: Controller | Result | str | Path | None = None,
    *,
    db: str | Path | None = None,
) -> Result:
    """Judge a controller, by default the problem's own. Without a goal it need only be stable."""
    given = given_controller(controller)
    return _logged(run.check(load(problem), given.controller if isinstance(given, Result) else given), db)


def retuned(case: Case, given: Controller | Result | None, watch: Watch | None = None) -> Result:
    if isinstance(given, Result):
        return retuning.retune(case, given.controller, given.variables, watch)
    return retuning.retune(case, given, None, watch)


def retune(
    problem: Source,
    controller: Controller | Result | str | Path | None = None,
    *,
    max_change: float | str | None = None,
    freeze: Sequence[str] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    digits: int | None = None,
    decimals: int | None = None,
    db: str | Path | None = None,
) -> Result:
    """The smallest change of a controller that meets the goal. The keywords are those of [retune]."""
    options = {
        "max_change": max_change,
        "freeze": freeze,
        "bounds": bounds,
        "digits": digits,
        "decimals": decimals,
    }
    case = load(problem, {f"retune.{key}": value for key, value in options.items() if value is not None})
    return _logged(retuned(case, given_controller(controller)), db)
