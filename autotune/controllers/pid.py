"""The PID controller, for one loop or many."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from autotune.arrays import Array, rank
from autotune.controllers.base import Controller, Edge
from autotune.errors import InputError

TERMS = ("Kp", "Ki", "Kd")


class PID(Controller):
    """u = Kp (b r - y) + Ki (r - y)/s + Kd s (c r - y)/(Tf s + 1). Gains have a row per plant input."""

    kind = "pid"

    def __init__(
        self,
        Kp: ArrayLike,
        Ki: ArrayLike | None = None,
        Kd: ArrayLike | None = None,
        Tf: float = 0.0,
        b: float = 1.0,
        c: float = 1.0,
    ) -> None:
        self.Kp: Array = np.array(Kp, dtype=float, ndmin=2)
        self.Ki: Array = np.zeros_like(self.Kp) if Ki is None else np.array(Ki, dtype=float, ndmin=2)
        self.Kd: Array = np.zeros_like(self.Kp) if Kd is None else np.array(Kd, dtype=float, ndmin=2)
        self.Tf, self.b, self.c = float(Tf), float(b), float(c)
        if not self.Kp.shape == self.Ki.shape == self.Kd.shape or self.Kp.ndim != 2:
            raise InputError("Kp, Ki and Kd must be matrices of one shape")
        if not (self.Tf >= 0 and np.isfinite(self.coefficients).all()):
            raise InputError("the settings must be finite, and Tf cannot be negative")

    @classmethod
    def from_coefficients(cls, shape: tuple[int, int], values: Array) -> PID:
        Kp, Ki, Kd = values[:-3].reshape(3, *shape)
        return cls(Kp, Ki, Kd, *values[-3:])

    @cached_property
    def coefficients(self) -> Array:
        """Kp, Ki and Kd row by row, then Tf, b and c."""
        return np.concatenate([self.Kp.ravel(), self.Ki.ravel(), self.Kd.ravel(), [self.Tf, self.b, self.c]])

    @property
    def shape(self) -> tuple[int, int]:
        return self.Kp.shape[0], self.Kp.shape[1]

    def replace(self, **changes: Any) -> PID:
        return PID(**({name: getattr(self, name) for name in (*TERMS, "Tf", "b", "c")} | changes))

    def basis(self, s: Array) -> Array:
        """1, 1/s and s/(Tf s + 1), a column each: Ky is their sum weighted by the gains."""
        out = np.empty((3, len(s)), dtype=complex)
        out[0], out[1] = 1, 1 / s
        out[2] = 1 / (self.Tf + out[1]) if self.Tf else s
        return out.T

    def weighted(self, basis: Array, b: float, c: float) -> Array:
        gains = self.coefficients[:-3].reshape(3, -1)
        if not b == c == 1:
            gains = gains * np.array([[b], [1], [c]])
        return np.asarray((basis @ gains).reshape(-1, *self.shape))

    def response(self, s: ArrayLike) -> tuple[Array, Array]:
        basis = self.basis(np.atleast_1d(np.asarray(s, dtype=complex)))
        Ky = self.weighted(basis, 1, 1)
        return Ky if self.b == self.c == 1 else self.weighted(basis, self.b, self.c), Ky

    def edges(self) -> list[Edge]:
        # The set point enters the same states, so it adds no block.
        return [Edge("y", "u", Feedback(self))]

    def to_dict(self) -> dict[str, Any]:
        gains = {name: (getattr(self, name) + 0.0).tolist() for name in TERMS}
        return {"kind": self.kind, **gains, "Tf": self.Tf, "b": self.b, "c": self.c}

    def __repr__(self) -> str:
        return f"PID({', '.join(f'{k}={v}' for k, v in self.to_dict().items() if k != 'kind')})"


@dataclass(frozen=True)
class Feedback:
    """The path of a PID from its measurement to its output, -Ky, as a block."""

    pid: PID
    total_delay = 0.0

    @property
    def shape(self) -> tuple[int, int]:
        return self.pid.shape

    @cached_property
    def roots(self) -> Array:
        """The filter's pole, and the corners where one term takes over from another."""
        P, I, D = np.abs(self.pid.coefficients[:-3]).reshape(3, -1).max(axis=1)
        pairs = [(I, P), (P, D)] if P * P > I * D else [(I**0.5, D**0.5)]
        pairs.append((float(D > 0), self.pid.Tf))
        return np.array([-above / below for above, below in pairs if above and below], dtype=complex)

    @cached_property
    def unstable_poles(self) -> Array:
        """A nearly singular Ki still has all its integrators, and the faintest may have the wrong sign."""
        return np.zeros(rank(self.pid.Ki, 1e-14), dtype=complex)

    def __call__(self, s: Array) -> Array:
        return self.pid.weighted(-self.pid.basis(s), 1, 1)

    def split(self, s: Array) -> tuple[Array, Array]:
        return self(s), np.zeros((len(s), *self.shape))
