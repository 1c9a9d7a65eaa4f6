"""Moment approximants of a transfer matrix: R = (V0 + ... + Vm s^m) (T0 + ... + Tn s^n)^-1."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from autotune.arrays import Array
from autotune.plant.interaction import right_inverse
from autotune.plant.matrix import TransferMatrix


class Approximant(NamedTuple):
    inverse: Array  # a0, a1 and a2 of R^-1 = a0 + a1 s + a2 s^2 + ...
    poles: Array

    @property
    def stable(self) -> bool:
        return bool((self.poles.real < 0).all())


def approximant(G: TransferMatrix, m: int, n: int, point: float = 0.0) -> Approximant:
    """The m/n approximant that matches m + n + 1 moments at s = 0, or one fewer and the value at `point`.

    It is found for G G(0)^+, which is square and starts from I; that also serves spare inputs.
    """
    moments = G.series(m + n + 1)
    a0 = right_inverse(moments[0])
    size = len(moments[0])
    # In the plant's own unit of time the moments are of like size.
    unit = float(np.abs(np.linalg.eigvals(moments[1] @ a0)).max()) or 1.0
    M = moments @ a0 / unit ** np.arange(m + n + 1)[:, None, None]
    zero, one = np.zeros((size, size)), np.eye(size)

    def row(j: int) -> Array:
        """The coefficient of s^j in G T, as a function of the stacked T0 ... Tn."""
        return np.hstack([M[j - i] if j >= i else zero for i in range(n + 1)])

    equations = [row(j) for j in range(m + 1, m + n + 1)]
    if point:
        value, p = G(np.array([point + 0j]))[0].real @ a0, point * unit
        equations[-1] = np.hstack([value * p**i for i in range(n + 1)]) - sum(
            row(j) * p**j for j in range(m + 1)
        )
    system = np.vstack(equations)
    stacked = np.vstack([one, np.linalg.lstsq(system[:, size:], -system[:, :size], rcond=1e-12)[0]])  # T0 = I
    T = [*stacked.reshape(n + 1, size, size), zero]
    V = [row(j) @ stacked if j <= m else zero for j in range(3)]
    a1 = T[1] - V[1]
    a = np.array([one, a1 * unit, (T[2] - a1 @ V[1] - V[2]) * unit**2])
    companion = np.vstack([-np.hstack(T[1 : n + 1]), np.eye((n - 1) * size, n * size)])
    lags = np.linalg.eigvals(companion)
    return Approximant(a0 @ a, 1 / (unit * lags[np.abs(lags) > 1e-7]))
