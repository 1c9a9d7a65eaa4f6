"""Record one run in a SQLite file without loading Optuna and SQLAlchemy, which takes longer than a tuning.

It writes the rows that `Writer` would, in one transaction. Anything out of the ordinary is left to `Writer`,
which also explains what is wrong.
"""

from __future__ import annotations

import json
import math
import os
import re
import sqlite3
from collections.abc import Mapping
from contextlib import closing
from dataclasses import asdict
from datetime import datetime, timedelta
from importlib.resources import files
from typing import Any

from autotune.study.store.records import (
    DETAIL,
    FORMAT,
    FORMAT_TABLE,
    HEADER,
    Header,
    Trial,
    next_run,
    versions,
)

_OPTUNA, _SCHEMA = "5", "v3.2.0.a"  # the major release that was compared with, and the tables in tables.sql
_PATIENCE = 1.0  # seconds to wait for a lock


def _usable(database: sqlite3.Connection) -> bool:
    """Whether it has the tables that we know. An empty file is given them."""
    if not database.execute("SELECT 1 FROM sqlite_master").fetchone():
        for statement in files(__package__).joinpath("tables.sql").read_text("utf-8").split(";"):
            database.execute(statement)
        database.execute("INSERT INTO version_info VALUES (1, 12, ?)", [versions()["optuna"]])
        database.execute("INSERT INTO alembic_version VALUES (?)", [_SCHEMA])
        database.execute(f"INSERT INTO {FORMAT_TABLE} VALUES (?)", [FORMAT])
    query = f"SELECT (SELECT max(format) FROM {FORMAT_TABLE}), version_num FROM alembic_version"
    return database.execute(query).fetchall() == [(FORMAT, _SCHEMA)]


def _add(database: sqlite3.Connection, header: Header, trial: Trial, detail: Mapping[str, Any]) -> str:
    def insert(table: str, **row: Any) -> int | None:
        columns = ", ".join(f'"{column}"' for column in row)
        query = f"INSERT INTO {table} ({columns}) VALUES ({', '.join('?' * len(row))})"
        return database.execute(query, list(row.values())).lastrowid

    name = f"run-{next_run(name for (name,) in database.execute('SELECT study_name FROM studies'))}"
    study, end = insert("studies", study_name=name), datetime.now()
    insert("study_directions", direction="MINIMIZE", study_id=study, objective=0)
    insert("study_user_attributes", study_id=study, key=HEADER, value_json=json.dumps(asdict(header)))
    start, complete = (
        time.isoformat(" ", "microseconds") for time in (end - timedelta(seconds=trial.seconds), end)
    )
    row = insert(
        "trials", number=0, study_id=study, state="COMPLETE", datetime_start=start, datetime_complete=complete
    )
    kind = "FINITE" if math.isfinite(trial.objective) else "INF_NEG" if trial.objective < 0 else "INF_POS"
    insert(
        "trial_values",
        trial_id=row,
        objective=0,
        value=trial.objective if kind == "FINITE" else None,
        value_type=kind,
    )
    for key, value in trial.attributes().items():
        insert("trial_user_attributes", trial_id=row, key=key, value_json=json.dumps(value))
    for key, value in {
        DETAIL: detail,
        **{f"constraints:{k}": v for k, v in trial.constraints().items()},
    }.items():
        insert("trial_system_attributes", trial_id=row, key=key, value_json=json.dumps(value))
    return name


def add_run(db: str, header: Header, trial: Trial, detail: Mapping[str, Any]) -> str | None:
    """The run's name; or None, with nothing written."""
    path = (
        os.path.realpath(os.path.expanduser(db))
        if re.fullmatch(r"(\w:)?[^:=@\0]+", db) and db.strip()
        else None
    )
    if (
        not path
        or (os.path.exists(path) and not os.path.isfile(path))
        or versions()["optuna"].split(".")[0] != _OPTUNA
    ):
        return None
    try:
        with closing(sqlite3.connect(path, _PATIENCE, isolation_level=None)) as database, database:
            database.execute("BEGIN IMMEDIATE")
            return _add(database, header, trial, detail) if _usable(database) else None
    except (sqlite3.Error, ValueError):
        return None
