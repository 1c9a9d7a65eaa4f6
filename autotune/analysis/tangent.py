"""How a controller changes with the design variables: the last link of every gradient."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from autotune.arrays import Array
from autotune.controllers.base import Controller
from autotune.controllers.pid import PID

DIFFERENCE = 2e-5  # in a coordinate: it balances the truncation of a central difference against round-off


class Tangent(Protocol):
    @property
    def size(self) -> int:
        """The number of variables."""

    def pull(self, s: Array, dKy: Array, dKr: Array | None, total: bool) -> Array:
        """The gradient of Re sum(dKy * Ky + dKr * Kr): a row per point, or their `total`."""

    def slopes(self, of: Callable[[Controller], Array]) -> Array:
        """The derivative of any array that depends on the controller, with the variables last."""


class Rows(NamedTuple):
    """Smooth pieces whose worst is a metric, and their Jacobian on request."""

    values: Array
    jacobian: Callable[[Tangent], Array]


def constant(value: float) -> Rows:
    """One row that the variables do not move."""
    return Rows(np.array([value]), lambda tangent: np.zeros((1, tangent.size)))


def stacked(parts: Sequence[Rows]) -> Rows:
    values = np.concatenate([part.values for part in parts])
    return Rows(values, lambda tangent: np.vstack([part.jacobian(tangent) for part in parts]))


@dataclass(frozen=True)
class PidTangent:
    """In closed form, given the Jacobian of `PID.coefficients`."""

    pid: PID
    jacobian: Array

    @property
    def size(self) -> int:
        return int(self.jacobian.shape[1])

    def slopes(self, of: Callable[[Controller], Array]) -> Array:
        def moved(change: Array) -> PID:
            values = self.pid.coefficients + change
            Kp, Ki, Kd = values[:-3].reshape(3, *self.pid.shape)
            return self.pid.replace(Kp=Kp, Ki=Ki, Kd=Kd, Tf=abs(values[-3]), b=values[-2], c=values[-1])

        steps = DIFFERENCE * self.jacobian.T
        return DifferenceTangent([(moved(h), moved(-h), 2 * DIFFERENCE) for h in steps]).slopes(of)

    def pull(self, s: Array, dKy: Array, dKr: Array | None, total: bool) -> Array:
        pid, basis = self.pid, self.pid.basis(s)
        Kp, _, Kd = pid.coefficients[:-3].reshape(3, -1)

        def by_term(factors: Array, weight: Array) -> Array:
            weight = weight.reshape(len(s), -1)
            return np.real((factors.T @ weight)[None] if total else factors[:, :, None] * weight[:, None])

        # The last column is the derivative of s/(Tf s + 1) with respect to Tf.
        factors = np.column_stack([basis, -(basis[:, 2] ** 2)])
        terms = by_term(factors, dKy)
        b = c = np.zeros(len(terms))
        if dKr is not None:
            setpoint = by_term(factors, dKr)
            terms = terms + setpoint * np.array([[pid.b], [1], [pid.c], [pid.c]])
            b, c = setpoint[:, 0] @ Kp, setpoint[:, 2] @ Kd
        gradient = np.column_stack([terms[:, :3].reshape(len(terms), -1), terms[:, 3] @ Kd, b, c])
        return np.asarray(gradient @ self.jacobian)


@dataclass(frozen=True)
class DifferenceTangent:
    """For any structure: central differences of its response alone, which is smooth and cheap.

    `pairs` holds, for each variable, the controller a little above, a little below, and the distance.
    """

    pairs: Sequence[tuple[Controller, Controller, float]]
    _slopes: dict[int, tuple[Array, Array]] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return len(self.pairs)

    def slopes(self, of: Callable[[Controller], Array]) -> Array:
        return np.stack([(of(above) - of(below)) / h for above, below, h in self.pairs], axis=-1)

    def pull(self, s: Array, dKy: Array, dKr: Array | None, total: bool) -> Array:
        if id(s) not in self._slopes:  # keeping s keeps its id from being reused
            self._slopes[id(s)] = s, self.slopes(lambda controller: np.array(controller.response(s)))
        Kr, Ky = self._slopes[id(s)][1]
        rows = np.einsum("fij,fijx->fx", dKy, Ky).real
        if dKr is not None:
            rows += np.einsum("fij,fijx->fx", dKr, Kr).real
        return np.asarray(rows.sum(axis=0, keepdims=True) if total else rows)
