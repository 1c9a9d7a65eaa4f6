"""Record one run in a SQLite file without loading Optuna and SQLAlchemy, which takes longer than a tuning.

Anything out of the ordinary is left to `Writer`, which also explains what is wrong.
"""

from __future__ import annotations

import os
import re
import sqlite3
from collections.abc import Mapping
from contextlib import closing
from importlib.resources import files
from typing import Any

from autotune.study.store.records import (
    FORMAT,
    FORMAT_TABLE,
    Header,
    Trial,
    versions,
)
from autotune.study.store.rows import Rows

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
            rows = Rows(lambda statement, values: database.execute(statement, values).fetchall())
            return rows.add_run(header, trial, detail) if _usable(database) else None
    except (sqlite3.Error, ValueError):
        return None
