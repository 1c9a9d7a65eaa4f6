"""Run studies and read them back, with their trials as pandas frames."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from autotune.result import Result
from autotune.study import loading
from autotune.study.outcome import Study
from autotune.study.store.runs import stored_result

if TYPE_CHECKING:
    import pandas as pd


@contextmanager
def database_or_scratch(db: str | Path | None) -> Iterator[str]:
    """The database; or, without one, a temporary file that is gone afterwards."""
    if db is not None:
        yield str(db)
        return
    with tempfile.TemporaryDirectory(prefix="autotune-") as folder:
        yield str(Path(folder, "study.db"))


def run_study(
    study: str | Path | Mapping[str, Any],
    changes: Mapping[str, Any] | None = None,
    *,
    db: str | Path | None = None,
    name: str | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    seed: int | None = None,
    time_limit: float | None = None,
) -> Study:
    """Run a study file, a shipped study, or the same keys as a dict. With a database, it resumes.

    `changes` sets dotted keys of every trial's problem. Without a database no file is left behind.
    """
    from autotune.files.studies import read_study
    from autotune.study.run import running

    file = read_study(study, changes, seed=seed)
    name = file.name if name is None else name
    with database_or_scratch(db) as where:
        running.run_study(name, file.data, file.plan, where, workers, scheduler, time_limit)
        done = loading.load_study(name, where)
    return replace(done, warnings=[*file.warnings, *done.warnings])


def list_studies(db: str | Path) -> pd.DataFrame:
    """A row for each study and each recorded run, oldest first."""
    import pandas as pd

    return pd.DataFrame(loading.listing(str(db)), columns=list(loading.LISTED))


def load_study(name: str, db: str | Path) -> Study:
    """A stored study, finished or not."""
    return loading.load_study(name, str(db))


def load_trial(name: str, db: str | Path) -> Result:
    """The whole result of `STUDY:NUMBER`, or of a recorded run."""
    return stored_result(name, *loading.load_trial(name, str(db)))


def rerun_trial(name: str, db: str | Path) -> Result:
    """Compute `STUDY:NUMBER` or a recorded run again, as it was computed then. Nothing is stored."""
    return loading.rerun(name, str(db))
