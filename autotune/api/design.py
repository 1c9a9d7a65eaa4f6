"""Load a problem, tune it, and check or retune a controller."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from autotune.controllers.base import Controller
from autotune.errors import InputError, located
from autotune.files.problems import read_case, read_controller
from autotune.problem.case import Case
from autotune.problem.method import Problem, method_name, problem_for, registered
from autotune.problem.program import Solver
from autotune.problem.schema import overridden, plain_data
from autotune.result import Result
from autotune.retuning import run as retuning
from autotune.tuning import run
from autotune.tuning.choices import choices as calm_to_fast
from autotune.tuning.code import Code
from autotune.tuning.watch import Watch

if TYPE_CHECKING:
    from autotune.plant.nonlinear import NonlinearPlant

Source = str | Path | Mapping[str, Any] | Case
"""A problem file, an example's name, the same keys as a dict, or a loaded case."""


def load(problem: Source, changes: Mapping[str, Any] | None = None, *, encoding: str | None = None) -> Case:
    """Read and check a problem.

    Args:
        problem: A problem file, an example's name, a dict with the same keys, or a case. Every time in it
            is in the problem's own unit.
        changes: Dotted keys to set. None removes a key.
        encoding: The code page of a file that is not Unicode, such as "cp1251".

    >>> autotune.load("wood_berry", {"method.form": "PID"}).outputs
    ['top', 'bottom']
    """
    code = Code()
    named = code.taken_from(changes or {})
    if isinstance(problem, Case):
        return code.given_to(problem.changed(named))
    if isinstance(problem, Mapping):
        return code.given_to(Case(overridden(plain_data(code.taken_from(problem)), named)))
    if isinstance(problem, str | Path):
        return code.given_to(read_case(problem, named, encoding))
    raise InputError(f"expected a path, an example's name, a dict or a case, not {type(problem).__name__}")


def problem_object(
    problem: Source | Problem[Any],
    changes: Mapping[str, Any] | None = None,
    encoding: str | None = None,
    model: NonlinearPlant | None = None,
    solver: Solver | None = None,
) -> Problem[Any]:
    if isinstance(problem, Problem):
        case = load(problem.case, changes).on_model(model).solved_by(solver)
        return problem if case is problem.case else problem.on(case)
    case = load(problem, changes, encoding=encoding).on_model(model).solved_by(solver)
    with located(case.origin):
        return problem_for(case)


def case_with(
    problem: Source | Problem[Any], changes: Mapping[str, Any] | None = None, encoding: str | None = None
) -> Case:
    """A problem's case, with the metrics and rules of its method where a user has written that."""
    if not isinstance(problem, Problem):
        case = load(problem, changes, encoding=encoding)
        name = str(method_name(case)).lower()
        if name not in registered() or registered()[name].module.startswith("autotune."):
            return case
        problem, changes = problem_object(case), None
    return problem_object(problem, changes).whole_case()


def logged(result: Result, db: str | Path | None) -> Result:
    if db is not None:
        from autotune.study.store.runs import log_run

        try:
            log_run(result, str(db))
        except InputError as error:  # the controller matters more than its record
            return replace(result, warnings=[*result.warnings, f"the run was not recorded: {error}"])
    return result


def tune(
    problem: Source | Problem[Any],
    changes: Mapping[str, Any] | None = None,
    *,
    model: NonlinearPlant | None = None,
    solver: Solver | None = None,
    db: str | Path | None = None,
    encoding: str | None = None,
) -> Result:
    """The best verified controller for a problem.

    Args:
        problem: As for `load`, or a problem object.
        changes: Dotted keys to set first.
        model: A nonlinear plant on which the goal's `scenario(...)` figures are read, as for `simulate`.
            The other figures stay those of the problem's linear plant.
        solver: A solver of your own, in place of the one that the problem names.
        db: A database in which to record the run. Without one, nothing is written.
        encoding: As for `load`.

    The controller's gains are in input units per output unit, with the problem's unit of time.

    >>> result = autotune.tune({"plant": {"G": "2 exp(-3s)/(10s+1)"}}, {"goal.subject_to": "Ms <= 1.4"})
    >>> result.status, round(result.metrics["Ms"], 2)
    ('feasible', 1.4)
    """
    return logged(run.tune(problem_object(problem, changes, encoding, model, solver)), db)


def choices(
    problem: Source | Problem[Any], changes: Mapping[str, Any] | None = None, *, db: str | Path | None = None
) -> dict[str, Result]:
    """Five verified and rounded designs by name, from calm to fast; fewer if the rules leave no room.

    Args:
        problem, changes: As for `tune`.
        db: A database in which to record each as a run.

    >>> found = autotune.choices({"plant": {"G": "2 exp(-3s)/(10s+1)"}})
    >>> [round(result.metrics["Ms"], 1) for result in found.values()]
    [1.2, 1.4, 1.6, 1.8, 2.0]
    """
    found = calm_to_fast(problem_object(problem, changes), Watch())
    return {name: logged(result, db) for name, result in found.items()}


def given_controller(
    controller: Controller | Result | str | Path | None, case: Case, encoding: str | None = None
) -> Controller | Result | None:
    if isinstance(controller, str | Path):
        return read_controller(controller, case.time_unit, encoding)
    if not isinstance(controller, Controller | Result | None):
        raise InputError(f"expected a controller or a result, not {type(controller).__name__}")
    return controller


def check(
    problem: Source | Problem[Any],
    controller: Controller | Result | str | Path | None = None,
    *,
    model: NonlinearPlant | None = None,
    db: str | Path | None = None,
    encoding: str | None = None,
) -> Result:
    """Judge a controller against the problem's rules. Without rules it need only be stable.

    Args:
        problem, encoding: As for `tune`.
        controller: A controller in engineering units, a result, or a result's file. By default it is the
            problem's [controller].
        model: As for `tune`.
        db: A database in which to record the run.

    >>> round(autotune.check({"plant": {"G": "exp(-s)/(s+1)"}}, autotune.PID(0.5, 0.5)).metrics["GM"], 2)
    3.14
    """
    case = case_with(problem, encoding=encoding).on_model(model)
    return logged(run.check(case, given_controller(controller, case, encoding)), db)


def retune(
    problem: Source | Problem[Any],
    controller: Controller | Result | str | Path | None = None,
    *,
    max_change: float | str | None = None,
    freeze: Sequence[str] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    digits: int | None = None,
    decimals: int | None = None,
    model: NonlinearPlant | None = None,
    db: str | Path | None = None,
    encoding: str | None = None,
) -> Result:
    """The smallest change of a controller that meets the rules.

    Args:
        problem, controller, model, db, encoding: As for `check`.
        max_change: A percentage. If it is given, the objective is optimized within that change of each
            setting.
        freeze: The names of settings, or of loops, to keep.
        bounds: The lowest and highest value of a setting, by name, in the units in which it was given.
        digits, decimals: Round the settings to this many significant digits, or decimal places.

    >>> problem = {"plant": {"G": "2 exp(-3s)/(10s+1)"}, "goal": {"subject_to": "Ms <= 1.6"}}
    >>> autotune.retune(problem, autotune.PID(1.5, 0.1), freeze=["Ki"], digits=2).variables
    {'Kp': 0.75, 'Ki': 0.1}
    """
    options = {
        "max_change": max_change,
        "freeze": freeze,
        "bounds": bounds,
        "digits": digits,
        "decimals": decimals,
    }
    case = case_with(
        problem,
        {f"retune.{key}": value for key, value in options.items() if value is not None},
        encoding=encoding,
    ).on_model(model)
    return logged(retuning.retune(case, given_controller(controller, case, encoding)), db)
