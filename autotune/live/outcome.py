"""A test that has run, with the design that came of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from autotune.errors import InputError
from autotune.fitting.result import Fit
from autotune.live.design import case_of, joint_fit
from autotune.live.run import Run, swing
from autotune.live.setup import Setup
from autotune.problem.case import Case
from autotune.result import FORMAT, Result


def on_leaving(setup: Setup, run: Run) -> str:
    """Where the loop was left."""
    safe, why = f"{setup.moved} is at {run.safe:g}", run.trouble or "someone else has the loop"
    check = (
        ""
        if run.ended == "mode_changed"
        else f" CHECK THAT SOMEONE HAS IT. If not, set it to {run.safe:g} by hand."
    )
    return {
        "read_back": f"The {safe}, as read back from the device.",
        "written": f"The {setup.moved} was set to {run.safe:g}. The device does not report it.",
        "taken": f"The {setup.moved} was left alone, since {why}.{check}",
        "failed": f"DANGER: THE {setup.moved.upper()} MAY NOT BE AT ITS SAFE VALUE OF {run.safe:g}. "
        f"SET IT BY HAND NOW. It could not be written and read back: {run.trouble}",
    }[run.left]


@dataclass(frozen=True)
class Experiment:
    """Only a test that is done has a `fit` and a `result`."""

    setup: Setup
    run: Run
    fit: Fit | None = None
    result: Result | None = None

    @classmethod
    def of(cls, setup: Setup, run: Run, tune: Callable[[Case], Result]) -> Experiment:
        if run.ended != "done":
            return cls(setup, run)
        try:
            fit = joint_fit(setup, run.models)
            return cls(setup, run, fit, tune(case_of(setup, fit)))
        except InputError as error:
            return cls(
                setup, replace(run, ended="not_tuned", reason=f"its models cannot be tuned on ({error})")
            )

    @property
    def ended(self) -> str:
        """It is "done", or else the cause."""
        return self.run.ended

    @property
    def reason(self) -> str:
        return self.run.reason

    @property
    def safe(self) -> bool:
        """False if the safe value could not be written and read back."""
        return self.run.left != "failed"

    @property
    def feasible(self) -> bool:
        return bool(self.result and self.result.feasible)

    @property
    def record(self) -> pd.DataFrame:
        return self.run.log.frame()

    def to_dict(self) -> dict[str, Any]:
        """That of `tune`, with the key `experiment`."""
        run, log = self.run, self.run.log
        levels = [
            {"at": fit.level, "start": fit.time[0], "end": fit.time[-1], **fit.to_dict()}
            for fit in (self.fit.records if self.fit else ())
        ]
        own = {
            "ended": run.ended,
            "reason": run.reason,
            "kind": self.setup.table.kind,
            "safe_output": run.safe,
            "left": run.left,
            "record": log.path and str(log.path),
            "samples": len(log),
            "duration": log.time[-1] if len(log) else 0.0,
            "measurement": swing(log.measurement),
            "output": swing(log.output),
            "levels": levels,
        }
        found: dict[str, Any] = (
            self.result.to_dict()
            if self.result
            else {"format": FORMAT, "status": "unfinished", "warnings": []}
        )
        loud = [on_leaving(self.setup, run)] if run.left in ("failed", "taken") else []
        return found | {"warnings": [*loud, *found["warnings"]], "experiment": own}

    def __repr__(self) -> str:
        return f"Experiment({self.ended}, {self.result or self.reason})"
