"""Write to a study database, through Optuna's storage, so that Optuna's own tools can open it."""

from __future__ import annotations

import hashlib
import json
import math
import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict
from datetime import timedelta
from typing import Any

import optuna
import sqlalchemy as sql
from optuna.distributions import BaseDistribution, CategoricalDistribution
from optuna.study import StudyDirection
from optuna.trial import TrialState

from autotune.solvers.tpe import quiet_optuna
from autotune.study.store.database import Database
from autotune.study.store.records import DETAIL, FORMAT, FORMAT_TABLE, HEADER, Header, Trial, next_run


def as_choice(value: Any) -> Any:
    """A setting as Optuna can hold it: a list or a table becomes its JSON text."""
    return json.dumps(value) if isinstance(value, list | dict) else value


def directions(objectives: Mapping[str, bool]) -> list[StudyDirection]:
    return [StudyDirection.MAXIMIZE if up else StudyDirection.MINIMIZE for up in objectives.values()]


def values_of(trial: Trial, objectives: Mapping[str, bool]) -> list[float]:
    """An undefined figure is the worst possible one."""
    figures = [(trial.figure(name), up) for name, up in objectives.items()]
    return [(-math.inf if up else math.inf) if math.isnan(value) else value for value, up in figures]


class Writer(Database):
    """Sets the database up if it is new. Each trial is one transaction, so a kill leaves none half stored."""

    def __enter__(self) -> Writer:
        with ExitStack() as undo:
            undo.callback(self._engine.dispose)
            self._open()
            undo.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._storage.remove_session()
        self._storage.engine.dispose()
        super().__exit__()

    def _open(self) -> None:
        if self.address.path and not os.path.isdir(self.address.path.parent):
            raise self.address.error("cannot be created: its folder does not exist")
        if self.ready():
            self._connect(create=False)
            return
        with self.exclusive(""):
            if self.ready():
                self._connect(create=False)
                return
            # The table marks the file as ours, and its row says that the set-up was completed.
            self._execute(f"CREATE TABLE IF NOT EXISTS {FORMAT_TABLE} (format INTEGER NOT NULL)")
            self._connect(create=True)
            self._execute(f"INSERT INTO {FORMAT_TABLE} VALUES ({FORMAT})")

    def _connect(self, create: bool) -> None:
        url = self.address.url.render_as_string(hide_password=False)
        with self.address.guarded():
            self._storage = optuna.storages.RDBStorage(
                url, self.address.engine_options, skip_table_creation=not create
            )

    def _execute(self, statement: str) -> None:
        with self.address.guarded(), self._engine.begin() as connection:
            connection.execute(sql.text(statement))

    @contextmanager
    def exclusive(self, name: str, waiting: Callable[[], None] | None = None) -> Iterator[None]:
        """Be the only command that works on `name`. The system frees the lock if the process is killed."""
        key = hashlib.sha256(name.encode()).hexdigest()[:15]
        with ExitStack() as held:
            with self.address.guarded():
                acquire = self._file_lock(key, held) if self.address.path else self._server_lock(key, held)
                while not acquire():
                    if waiting:
                        waiting()
                    waiting = None
                    time.sleep(0.05)
            yield

    def _file_lock(self, key: str, held: ExitStack) -> Callable[[], bool]:
        import filelock

        assert self.address.path
        path = self.address.path.with_name(f".{self.address.path.name}.{key}.lock")
        lock = filelock.FileLock(path)

        def release() -> None:
            with suppress(OSError):  # Windows removes no open file, and filelock tidies up there
                path.unlink()
            lock.release()

        def acquire() -> bool:
            try:
                lock.acquire(timeout=0)
            except filelock.Timeout:
                return False
            held.callback(release)
            return True

        return acquire

    def _server_lock(self, key: str, held: ExitStack) -> Callable[[], bool]:
        connection = self._engine.connect().execution_options(isolation_level="AUTOCOMMIT")
        held.callback(connection.close)
        held.callback(connection.invalidate)  # ends the session, and with it the lock
        return lambda: bool(connection.scalar(sql.text(f"SELECT pg_try_advisory_lock({int(key, 16)})")))

    def _create(self, name: str, objectives: Mapping[str, bool]) -> int | None:
        """The id of a new study, or None if the name is taken."""
        with self.address.guarded(), quiet_optuna():
            try:
                return self._storage.create_new_study(directions(objectives), name)
            except optuna.exceptions.DuplicatedStudyError:
                return None

    def new_run(self) -> tuple[str, int]:
        """The name and id of a study for one run."""
        names = self._rows("SELECT study_name FROM studies WHERE study_name LIKE 'run-%'")
        number = next_run(name for (name,) in names)
        while (study := self._create(f"run-{number}", {"objective": False})) is None:
            number += 1
        return f"run-{number}", study

    def study_id(self, name: str, objectives: Mapping[str, bool]) -> int:
        """The study of that name, new or ours. `objectives` says of each whether it is maximized."""
        study = self._create(name, objectives)
        with self.address.guarded():
            if study is None:
                study = self._storage.get_study_id_from_name(name)
                if self.headers(name):
                    return study
                # An empty one may be ours, from a command that was killed before it wrote the header.
                ours = self._storage.get_study_directions(study) == directions(objectives)
                if self._storage.get_n_trials(study) or not ours:
                    raise self.address.error(f"has another program's study named {name}; pass --name")
            self._storage.set_study_system_attr(study, "study:metric_names", list(objectives))
        return study

    def describe(self, study: int, header: Header) -> None:
        with self.address.guarded():
            self._storage.set_study_user_attr(study, HEADER, asdict(header))

    def add(
        self,
        study: int,
        trial: Trial,
        detail: Mapping[str, Any],
        objectives: Mapping[str, bool],
        space: Mapping[str, BaseDistribution],
    ) -> None:
        """Store a trial. Its settings within `space` are Optuna's parameters."""
        given = trial.labels | trial.settings
        params = {
            key: as_choice(given[key]) if isinstance(axis, CategoricalDistribution) else given[key]
            for key, axis in space.items()
            if key in given
        }
        failed = trial.status == "failed"
        frozen = optuna.trial.create_trial(
            state=TrialState.FAIL if failed else TrialState.COMPLETE,
            values=None if failed else values_of(trial, objectives),
            params=params,
            distributions={key: space[key] for key in params},
            user_attrs=trial.attributes(),
            system_attrs={DETAIL: detail},
            constraints=trial.constraints(),
        )
        if frozen.datetime_complete:
            frozen.datetime_start = frozen.datetime_complete - timedelta(seconds=trial.seconds)
        with self.address.guarded():
            self._storage.create_new_trial(study, frozen)
