"""A sheet of loops as a study: a trial for each row that can be read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from autotune.analysis.metrics import METRICS
from autotune.errors import InputError
from autotune.exporting.loops import BEFORE, Row, loop_row
from autotune.problem.goal import Constraint
from autotune.records.loops import LoopRow, read_loops
from autotune.result import Result
from autotune.study.plan.definition import Definition
from autotune.study.plan.plans import Plan
from autotune.study.store.database import Database
from autotune.study.store.records import as_study_name

_OURS = {"status", "risk", "reason", "warnings", "trial", "p on", "d on", *map(str.lower, METRICS)}
_BEFORE = "before"  # the design that checks the controller in service, beside a tuning


def _passed(heading: str) -> str:
    """A column of the user's must not replace one of ours."""
    return f"{heading} (given)" if heading.lower() in _OURS or heading.endswith(BEFORE) else heading


def _in_service(loop: LoopRow) -> bool:
    return any(key.lower().startswith("controller.") for key in loop.settings)


@dataclass(frozen=True)
class LoopSheet:
    """`name` changes with the rows, so the same sheet resumes, and an edited one starts anew."""

    name: str
    action: str
    loops: Mapping[str, LoopRow]  # by the name of their case in the study
    data: dict[str, Any]
    plan: Plan | None
    warnings: list[str]

    @classmethod
    def read(
        cls, path: str, sheet: str | None, action: str, shared: Mapping[str, Any], rules: Sequence[str]
    ) -> LoopSheet:
        rows, warnings = read_loops(path, sheet, shared, action == "tune")
        loops: dict[str, LoopRow] = {}
        for row in rows:
            if row.tag in loops:
                warnings.append(f"line {row.line}: the tag {row.tag} has come before")
            if action != "tune" and not (row.fault or _in_service(row)):
                row.fault = f"it has no settings to {action}; give Kc or PB, with Ti or repeats"
            loops[f"{row.tag}, line {row.line}" if row.tag in loops else row.tag] = row
        both = {"designs": {action: {}, _BEFORE: {"action": "check"}}}
        cases = [
            {"name": name, "set": row.settings} | (both if action == "tune" and _in_service(row) else {})
            for name, row in loops.items()
            if not row.fault
        ]
        changes: dict[str, Any] = {key: {} if value is None else value for key, value in shared.items()}
        data = {
            "title": Path(path).name,
            "set": changes | {"action": action},
            "subject_to": list(rules),
            "case": cases,
        }
        plan = Plan(Definition.read(data)) if cases else None
        stem = as_study_name(Path(path).stem)[:80] or "loops"
        return cls(
            f"{stem}-{action}-{plan.fingerprint()[:6] if plan else ''}", action, loops, data, plan, warnings
        )

    def rows(self, db: str) -> list[Row]:
        """In the order of the sheet. A loop whose trial is still to run has the status `pending`."""
        found: dict[tuple[str, bool], tuple[Any, Result | None]] = {}
        with Database(db) as database:
            for trial, detail in database.details(self.name) if self.plan else ():
                result = Result.from_dict(detail["result"]) if "result" in detail else None
                found[trial.labels["case"], trial.labels.get("design") == _BEFORE] = trial, result
        rows = []
        for name, loop in self.loops.items():
            trial, result = found.get((name, False), (None, None))
            row: Row = {
                "tag": loop.tag,
                "status": "failed" if loop.fault else trial.status if trial else "pending",
            }
            row["reason"] = f"line {loop.line}: {loop.fault}" if loop.fault else trial.reason if trial else ""
            if trial and result:
                checked = found.get((name, True), (None, None))[1]
                old = {"check": result, "retune": result.seed, "tune": checked}[self.action]
                rules = (Constraint.parse(check.rule) for check in result.constraints)
                met = bool(old) and all(
                    r.holds(old.metrics[q]) for r in rules if old and (q := str(r.quantity)) in old.metrics
                )
                row |= loop_row(result, old, met, trial.reason) | {"trial": f"{self.name}:{trial.number}"}
            rows.append(row | {_passed(key): cell for key, cell in loop.others.items()})
        if all(row["status"] == "failed" for row in rows):
            raise InputError(f"no loop of the sheet could be run; {rows[0]['tag']}: {rows[0]['reason']}")
        return rows

    @property
    def passed(self) -> list[str]:
        """The user's other columns."""
        return list(dict.fromkeys(_passed(key) for loop in self.loops.values() for key in loop.others))
