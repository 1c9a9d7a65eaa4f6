"""Read a study database. It has Optuna's tables, and one more that holds our format number.

Reading is plain SQL, because Optuna would load every result to list one study, and writes as it opens.
An earlier release could store a trial twice, and then the first counts.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from typing import Any, Self

import sqlalchemy as sql

from autotune.errors import InputError, unknown
from autotune.study.store import address
from autotune.study.store.address import Address
from autotune.study.store.records import DETAIL, FORMAT, FORMAT_TABLE, HEADER, NUMBER, RECORD, Header, Trial

_PAGE = 500  # rows a query: a long read would hold up a command that is writing

OF_STUDY = """FROM studies s JOIN trials t ON t.study_id = s.study_id
    JOIN trial_user_attributes a ON a.trial_id = t.trial_id"""


class Database:
    """Use it in a `with` block. Nothing here creates or changes a database."""

    def __init__(self, db: str) -> None:
        self.address = Address.parse(db)
        with self.address.guarded():
            self._engine = sql.create_engine(self.address.url, **self.address.engine_options)
        if not self.address.path:  # for each transaction, since a pooler shares its sessions
            patience = f"SET LOCAL lock_timeout = {round(1000 * address.PATIENCE)}"
            sql.event.listen(self._engine, "begin", lambda connection: connection.exec_driver_sql(patience))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._engine.dispose()

    def _rows(self, query: str, **values: Any) -> Sequence[Any]:
        with self.address.guarded(), self._engine.connect() as connection:
            return connection.execute(sql.text(query), values).all()

    def ready(self) -> bool:
        """Whether it has been set up. Raise if it is another program's, or of a newer format."""
        if self.address.missing:
            return False
        with self.address.guarded():
            tables = set(sql.inspect(self._engine).get_table_names())
        if FORMAT_TABLE not in tables:
            if self.address.path and tables and "version_info" not in tables:
                raise self.address.error("belongs to another program; choose another with --db")
            return False
        [(found,)] = self._rows(f"SELECT max(format) FROM {FORMAT_TABLE}")
        if found is not None and (not isinstance(found, int) or found > FORMAT):
            raise self.address.error(f"has format {found}, newer than this release reads; upgrade autotune")
        return found is not None

    def _decoded(self, text: str, read: Any) -> Any:
        try:
            return read(json.loads(text))
        except (ValueError, TypeError, AttributeError):
            raise self.address.error("is corrupt: one of its records cannot be read") from None

    def headers(self, name: str | None = None) -> dict[str, Header]:
        """Our studies, oldest first, or the one of that name. Other Optuna studies are left out."""
        query = f"""SELECT s.study_name, a.value_json FROM studies s
            JOIN study_user_attributes a ON a.study_id = s.study_id
            WHERE a.key = :key {"" if name is None else "AND s.study_name = :name"} ORDER BY s.study_id"""
        rows = self._rows(query, key=HEADER, name=name) if self.ready() else []
        return {found: self._decoded(text, Header.from_dict) for found, text in rows}

    def header(self, name: str) -> Header:
        if self.address.missing:
            raise self.address.error("does not exist")
        if found := self.headers(name):
            return found[name]
        raise InputError(f"{self.address.shown}: {unknown('study', name, list(self.headers())[-20:])}")

    def counts(self) -> dict[str, dict[str, int]]:
        """For each study, how many trials have each status."""
        query = f"""SELECT s.study_name, a.value_json, count(*) {OF_STUDY}
            WHERE a.key = 'status' AND t.trial_id IN (
                SELECT min(t.trial_id) {OF_STUDY} WHERE a.key = '{NUMBER}' GROUP BY s.study_id, a.value_json
            ) GROUP BY s.study_name, a.value_json"""
        counts: dict[str, dict[str, int]] = {}
        for name, status, count in self._rows(query) if self.ready() else []:
            counts.setdefault(name, {})[self._decoded(status, str)] = count
        return counts

    def _paged(self, name: str, column: str, join: str = "") -> Iterator[tuple[Trial, str]]:
        query = f"""SELECT t.trial_id, a.value_json, {column} {OF_STUDY} {join}
            WHERE s.study_name = :name AND a.key = :key AND t.trial_id > :last
            ORDER BY t.trial_id LIMIT {_PAGE}"""
        last, numbers = -1, set[int]()
        while rows := self._rows(query, name=name, key=RECORD, detail=DETAIL, last=last):
            for _, record, more in rows:
                if (trial := self._decoded(record, Trial.from_dict)).number not in numbers:
                    numbers.add(trial.number)
                    yield trial, more
            last = rows[-1][0]

    def trials(self, name: str) -> Iterator[Trial]:
        """A study's trials, in the order in which they first finished."""
        return (trial for trial, _ in self._paged(name, "''"))

    def details(self, name: str) -> Iterator[tuple[Trial, dict[str, Any]]]:
        """Every trial with its detail, as `trial` gives them."""
        join = "JOIN trial_system_attributes d ON d.trial_id = t.trial_id AND d.key = :detail"
        return ((trial, self._decoded(text, dict)) for trial, text in self._paged(name, "d.value_json", join))

    def trial(self, name: str, number: int) -> tuple[Trial, dict[str, Any]]:
        """One trial and its detail: `result`, or `problem` if it failed, and `versions`."""
        query = f"""SELECT r.value_json, d.value_json {OF_STUDY}
            JOIN trial_user_attributes r ON r.trial_id = t.trial_id AND r.key = '{RECORD}'
            JOIN trial_system_attributes d ON d.trial_id = t.trial_id AND d.key = :detail
            WHERE s.study_name = :name AND a.key = '{NUMBER}' AND a.value_json = :number
            ORDER BY t.trial_id LIMIT 1"""
        for record, detail in self._rows(query, name=name, number=str(number), detail=DETAIL):
            return self._decoded(record, Trial.from_dict), self._decoded(detail, dict)
        raise InputError(f"{name} has no trial {number}; `autotune study export {name}` lists its trials")
