"""Two PIDs in cascade: the outer one sets the set point of the inner one, which moves the input."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from autotune.arrays import Array
from autotune.controllers.base import Controller, Edge
from autotune.controllers.pid import PID, Feedback
from autotune.errors import InputError


class Cascade(Controller):
    """Ky has a column for the output and one for the inner measurement.

    The outer gains are in units of the inner measurement per unit of the output.
    """

    kind = "cascade"

    def __init__(self, outer: PID, inner: PID) -> None:
        if not all(isinstance(pid, PID) and pid.shape == (1, 1) for pid in (outer, inner)):
            raise InputError("a cascade has one PID for the outer loop and one for the inner")
        self.outer, self.inner = outer, inner

    @property
    def shape(self) -> tuple[int, int]:
        return 1, 1

    def response(self, s: ArrayLike) -> tuple[Array, Array]:
        (Kr, Ky), (follows, holds) = self.outer.response(s), self.inner.response(s)
        return follows * Kr, np.concatenate([follows * Ky, holds], axis=2)

    def around_settings(self, s: Array, G: Array) -> Array:
        """For each gain, M such that a relative change d has the return difference 1 + d M.

        The inner gains count twice: with the outer loop closed, and with it in manual.
        """
        outer, inner = (np.concatenate(pid.terms(s), axis=2)[:, 0] for pid in (self.outer, self.inner))
        weights, late, early = np.array([self.inner.b, 1, self.inner.c]), G[:, 0], G[:, 1]
        follows, around = (
            (inner * weights).sum(axis=1, keepdims=True),
            outer.sum(axis=1, keepdims=True) * late,
        )
        alone = 1 + inner.sum(axis=1, keepdims=True) * early
        both = alone + follows * around
        return np.hstack(
            [outer * follows * late / both, inner * (weights * around + early) / both, inner * early / alone]
        )

    def edges(self) -> list[Edge]:
        return [Edge("y", "u", _Both(self))]

    def to_dict(self) -> dict[str, Any]:
        return {"kind": self.kind, "outer": self.outer.to_dict(), "inner": self.inner.to_dict()}

    def __repr__(self) -> str:
        return f"Cascade(outer={self.outer}, inner={self.inner})"


@dataclass(frozen=True)
class _Both:
    """The path from both measurements to the input, as one block in which each integrator counts once."""

    cascade: Cascade
    shape = (1, 2)
    total_delay = 0.0

    @cached_property
    def roots(self) -> Array:
        return np.concatenate([Feedback(pid).roots for pid in (self.cascade.outer, self.cascade.inner)])

    @cached_property
    def unstable_poles(self) -> Array:
        return np.zeros(self.cascade.outer.integrators + self.cascade.inner.integrators, dtype=complex)

    def __call__(self, s: Array) -> Array:
        return -self.cascade.response(s)[1]

    def split(self, s: Array) -> tuple[Array, Array]:
        return self(s), np.zeros((len(s), *self.shape))
