"""Record single runs, and find them and the trials of studies again by name."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from autotune.errors import InputError, located
from autotune.result import Result
from autotune.study.store.database import Database
from autotune.study.store.records import RUN_NAME, STUDY_NAME, Header, Trial, versions
from autotune.study.store.writer import Writer

_TITLE = 80


def log_run(result: Result, db: str) -> str:
    """Store a result as a study of one trial, and return its name."""
    case = result.case
    plant = case.data["plant"]
    model = "; ".join(map(", ".join, plant["G"])) if "G" in plant else "Ku {Ku:g}, Tu {Tu:g}".format(**plant)
    title = case.title or case.origin or model
    header, trial = Header("run", f"{result.method}: {title}"[:_TITLE]), Trial.of(result)
    detail = {"result": result.to_dict(), "versions": versions()}
    with Writer(db) as writer:
        return writer.add_run(header, trial, detail, result.solver_trials)


def trial_name(name: str) -> tuple[str, int] | None:
    """The study and the number in `STUDY:NUMBER`, or in a run's name."""
    if RUN_NAME.fullmatch(name):
        return name, 0
    match = re.fullmatch(f"({STUDY_NAME.pattern}):([0-9]{{1,9}})", name)
    return (match[1], int(match[2])) if match else None


def stored_result(name: str, trial: Trial, detail: Mapping[str, Any]) -> Result:
    if "result" not in detail:
        raise InputError(f"{name} failed, so it has no result: {trial.reason}")
    with located(name):
        return Result.from_dict(detail["result"])


def find_run(name: str, db: str) -> Result | None:
    """A stored run or trial. None if there is no such database or study; no file is created."""
    if not (found := trial_name(name)):
        return None
    with Database(db) as database:
        return stored_result(name, *database.trial(*found)) if database.headers(found[0]) else None
