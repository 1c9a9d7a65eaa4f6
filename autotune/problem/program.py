"""What a solver sees: coordinates, values and derivatives, and no control theory."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from autotune.arrays import Array

TOLERANCE = 1e-4  # a constraint this far above zero counts as met; rules carry a larger safety margin
PENALTY = 3  # a merit function charges this much relative objective for each unit of violation


class Evaluation(NamedTuple):
    """Minimize the sum of each term's largest entry, with every constraint at or below zero."""

    terms: Sequence[Array]
    constraints: Array

    @property
    def objective(self) -> float:
        return float(sum(term.max() for term in self.terms))

    @property
    def violation(self) -> float:
        return float(self.constraints.max(initial=-np.inf))

    @property
    def feasible(self) -> bool:
        return self.violation <= TOLERANCE

    @property
    def merit(self) -> float:
        """The objective, with a charge for breaking the rules."""
        return self.objective + PENALTY * abs(self.objective) * max(self.violation, 0)

    @property
    def rank(self) -> tuple[float, float]:
        """Smaller is better: feasible points by their objective, then the others by their violation."""
        return (0.0 if self.feasible else self.violation, self.objective)


class Program(Protocol):
    """Coordinates are scaled so that a change of 1 is large."""

    @property
    def bounds(self) -> tuple[Array, Array]: ...

    def evaluate(self, z: Array) -> Evaluation | None:
        """None where there is no stable design. Any exception must reach the solver's caller."""

    def jacobian(self, z: Array) -> Array:
        """A row for each entry of each term, then for each constraint."""


class Outcome(NamedTuple):
    z: Array  # the best point seen
    stop: str  # converged, stalled, iteration limit or trial limit


class Solver(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def uses_gradients(self) -> bool: ...

    def solve(self, program: Program, start: Array, effort: float = 1.0, near: bool = False) -> Outcome:
        """Improve on `start`, which can be evaluated.

        An `effort` below 1 asks for a quicker answer; `near` says that the optimum is close by.
        """
