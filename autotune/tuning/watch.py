"""The clock, the interrupt and the progress of one run."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from autotune.problem.program import Evaluation

_MOST_STEPS = 400  # enough for a plot, and small enough to store with every result


class Halt(Exception):
    """The run must end now. Its argument says why."""


@dataclass
class Watch:
    """Set `interrupted`, from a signal handler say, to end the run with the best design so far."""

    time_limit: float | None = None
    progress: Callable[[int, float, float], None] | None = None
    interrupted: bool = False
    reason: str | None = None  # why the run was halted, once it has been
    solvers: dict[str, None] = field(default_factory=dict)  # the names of those that have run, in order
    evaluations: int = 0
    grace: int = 0  # a halted run may go on until this many evaluations, to step back inside the rules
    started: float = field(default_factory=time.perf_counter)
    _steps: list[tuple[int, float, float]] = field(default_factory=list)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    @property
    def halted(self) -> bool:
        return self.reason is not None

    def check(self) -> None:
        if self.interrupted:
            self.reason = "interrupted"
        elif self.time_limit is not None and self.seconds > self.time_limit:
            self.reason = "time limit"
        if self.reason and self.evaluations >= self.grace:
            raise Halt(self.reason)

    def record(self, at: Evaluation) -> None:
        step = self.evaluations, at.objective, max(at.violation, 0.0)
        if not self._steps or self._steps[-1][0] != self.evaluations:
            self._steps.append(step)
        if self.progress:
            self.progress(*step)

    @property
    def history(self) -> list[tuple[int, float, float]]:
        """The recorded steps, thinned evenly from the last one back."""
        return self._steps[:: -max(1, math.ceil(len(self._steps) / _MOST_STEPS))][::-1]
