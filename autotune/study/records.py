"""The records of database format 1. docs/studies.md describes them; a field may be added, never changed."""

from __future__ import annotations

import math
import platform
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from typing import Any

from autotune.result import Result
from autotune.study.outcome import Kind

FORMAT = 1
STUDY_NAME = re.compile(r"\w[\w.+ -]{0,99}")
RUN_NAME = re.compile(r"run-([0-9]{1,15})")


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


@cache
def versions() -> dict[str, str]:
    """The releases on which a result depends."""
    packages = ("process-autotune", "numpy", "scipy", "casadi", "optuna")
    return {"python": platform.python_version()} | {name: version(name) for name in packages}


def _known(cls: Any, data: Mapping[str, Any]) -> dict[str, Any]:
    return {item.name: data[item.name] for item in fields(cls) if item.name in data}


@dataclass(frozen=True)
class Header:
    """What a study is. `fingerprint` covers all of `definition` that decides the trials."""

    kind: Kind
    title: str
    planned: int = 1
    definition: dict[str, Any] = field(default_factory=dict)
    fingerprint: str = ""
    created: str = field(default_factory=now)
    versions: dict[str, str] = field(default_factory=versions)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Header:
        return cls(**_known(cls, data))


@dataclass(frozen=True)
class Trial:
    """A trial in brief. Its whole result is stored beside it, and read only when asked for."""

    number: int
    status: str
    labels: dict[str, str] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    objective: float = math.nan
    variables: dict[str, float] = field(default_factory=dict)
    metrics: dict[str, float] = field(default_factory=dict)
    violation: float = math.inf
    """How far the worst rule is broken, relative to its limit. It is 0 for a feasible trial only."""
    reason: str = ""
    seconds: float = 0.0
    after: int | None = None
    """The trial whose result was the warm start."""

    @property
    def feasible(self) -> bool:
        return self.status == "feasible"

    @classmethod
    def of(cls, result: Result, number: int = 0) -> Trial:
        broken = [check for check in result.constraints if not check.met]
        # A strict rule is broken at its very limit, where the slack is zero.
        excesses = [math.inf if math.isnan(check.slack) else max(-check.slack, 1e-12) for check in broken]
        return cls(
            number,
            result.status,
            objective=result.objective,
            variables=result.variables,
            metrics=result.metrics,
            violation=max(excesses, default=0.0) if result.stable else math.inf,
            reason=", ".join(f"breaks {check.rule}" for check in broken) if result.stable else "unstable",
            seconds=result.solver.seconds,
        )

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON, as in a result: an infinite figure is null, and an undefined one is left out."""
        data = {name: value for name, value in vars(self).items() if value is not None}
        return _strict(data) | {key: _strict(data[key]) for key in ("variables", "metrics")}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Trial:
        known = _unbounded(_known(cls, data))
        known |= {key: _unbounded(known.get(key, {})) for key in ("variables", "metrics")}
        return cls(**known)


def _strict(data: Mapping[str, Any]) -> dict[str, Any]:
    defined = {k: v for k, v in data.items() if not (isinstance(v, float) and math.isnan(v))}
    return {k: None if isinstance(v, float) and math.isinf(v) else v for k, v in defined.items()}


def _unbounded(data: Mapping[str, Any]) -> dict[str, Any]:
    return {name: math.inf if value is None else value for name, value in data.items()}
