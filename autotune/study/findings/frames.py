"""Trials as a pandas frame."""

from __future__ import annotations

import json
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from autotune.errors import InputError, unknown
from autotune.study.store.records import Trial

LABELS = ("part", "case", "design")
_CHUNK = 500  # rows as dicts take ten times the memory of a frame


@dataclass(frozen=True)
class Trials:
    """`frame` has a row per trial. The lists say which of its columns are of which sort."""

    frame: pd.DataFrame
    keys: list[str]
    variables: list[str]
    named: dict[str, list[str]]
    """By part, the metrics that the goals name."""

    def of_part(self, title: str) -> Trials:
        """The rows of one part, without the columns that are empty there."""
        rows = self.frame[self.frame["part"] == title] if title and "part" in self.frame else self.frame
        rows = rows[[name for name in rows if name == "objective" or rows[name].notna().any()]]
        keys, variables = ([name for name in names if name in rows] for names in (self.keys, self.variables))
        return replace(
            self, frame=rows, keys=keys, variables=variables, named={"": self.named.get(title, [])}
        )

    def column(self, name: str) -> str | None:
        """The column of that name, or else the varied key that ends in it: T for plant.parameters.T."""
        if name in self.frame:
            return name
        ends = [key for key in self.keys if name in key.split(".")[1:]]
        if len(ends) > 1:
            raise InputError(f"{name} could be {' or '.join(ends)}; write the whole key")
        return ends[0] if ends else None

    def required(self, name: str) -> str:
        if found := self.column(name):
            return found
        raise unknown("column", name, map(str, self.frame.columns))


def _cell(value: Any) -> Any:
    """A list or a table is written out. So is a truth value, which a column would mix up with 0 and 1."""
    return json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict | bool) else value


def tabulate(trials: Iterable[Trial]) -> Trials:
    seen: dict[str, dict[str, None]] = {sort: {} for sort in ("settings", "variables", "pid", "metrics")}
    named: dict[str, dict[str, None]] = {}
    chunks, rows = [], []
    for trial in trials:
        row: dict[str, Any] = {}
        for sort, names in seen.items():
            names |= dict.fromkeys(getattr(trial, sort))
            row |= {name: _cell(value) for name, value in getattr(trial, sort).items()}
        named.setdefault(trial.labels.get("part", ""), {}).update(dict.fromkeys(trial.named))
        own = {name: getattr(trial, name) for name in ("number", "status", "objective", "seconds", "reason")}
        rows.append(row | trial.labels | own)
        if len(rows) == _CHUNK:
            chunks.append(pd.DataFrame(rows))
            rows = []
    frame = pd.concat([*chunks, *[pd.DataFrame(rows)] * (bool(rows) or not chunks)], ignore_index=True)
    order = [
        "number",
        *(label for label in LABELS if label in frame),
        *seen["settings"],
        "status",
        "objective",
    ]
    order += [*seen["variables"], *seen["pid"], *seen["metrics"], "seconds", "reason"]
    frame = frame.reindex(columns=list(dict.fromkeys(order))).sort_values("number", ignore_index=True)
    return Trials(
        frame, list(seen["settings"]), list(seen["variables"]), {k: list(v) for k, v in named.items()}
    )
