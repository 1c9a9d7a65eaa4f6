"""Closed-loop poles as eigenvalues, with Pade delays of an order that is confirmed by a higher one."""

from functools import cache

import numpy as np
from scipy.linalg import block_diag, matrix_balance

from tests.oracle.diagram import Undecided

_MOST_ORDER, _MOST_POINTS = 48, 400_000


@cache
def pade(order):
    """exp(-s) in state space, as the lossless ladder of tanh's continued fraction.

    Polynomial coefficients would lose every digit at these orders.
    """
    k = np.arange(1, order)
    couplings = 1 / np.sqrt(4 * k * k - 1)
    ladder = np.diag(couplings, 1) - np.diag(couplings, -1)
    ladder[0, 0] = -1
    inverse = np.linalg.inv(ladder)
    return 2 * inverse, 2 * inverse[:, :1], 2 * inverse[:1], 1 + 2 * inverse[0, 0]


def _reach(system):
    """The frequency above which no phase of the delays can close a loop of unit gain."""
    A, B, C, D = system.A, system.B, system.C[system.taps], system.D[system.taps]
    modes = np.linalg.eigvals(A)
    w = np.geomspace(0.5 / system.delays.max(), 2 * _MOST_ORDER / system.delays.min(), 40)
    w = np.concatenate([w, modes.imag[modes.imag > 0] * (1 + 1e-9)])
    gains = np.abs(C @ np.linalg.solve(1j * w[:, None, None] * np.eye(len(A)) - A, B) + D)
    return 1.5 * w[np.abs(np.linalg.eigvals(gains)).max(axis=1) > 0.9].max(initial=0)


def _state_matrix(system, orders):
    parts = [pade(int(order)) for order in orders]
    a, b = (block_diag(*(p[k] / L for p, L in zip(parts, system.delays, strict=True))) for k in (0, 1))
    c, d = block_diag(*(p[2] for p in parts)), np.diag([p[3] for p in parts])
    C, D = system.C[system.taps], system.D[system.taps]
    w = np.linalg.solve(np.eye(len(d)) - d @ D, np.hstack([d @ C, c]))
    return np.block([[system.A, np.zeros((len(system.A), len(a)))], [b @ C, a]]) + np.vstack(
        [system.B @ w, b @ D @ w]
    )


def _spectrum(A, slowest):
    """The eigenvalues, and whether they all lie left of the axis by more than their rounding error."""
    if not len(A):
        return np.zeros(0, complex), True
    A = matrix_balance(A)[0]
    poles, rounding = np.linalg.eigvals(A), 1e-14 * np.abs(A).max()
    if poles.real.max() > rounding > 1e-6 * slowest:
        # Fast poles swamp slow ones with their round-off, but in the inverse the slow ones are the largest.
        shift, border = 0.37 * slowest, np.sqrt(slowest * np.abs(A).max())
        slow = 1 / np.linalg.eigvals(np.linalg.inv(A + shift * np.eye(len(A)))) - shift
        poles = np.append(slow[np.abs(slow) < 2 * border], poles[np.abs(poles) > border / 2])
    if abs(poles.real.max()) <= rounding and rounding > 1e-6 * slowest:
        raise Undecided("the loop is too stiff to tell its slow poles from the axis")
    return poles, bool(poles.real.max() < -rounding)


def _counted(system, reach, slowest):
    """The poles right of a line just left of the axis, by the winding of det(I - delays x the rest)."""
    A, B, C, D = system.A, system.B, system.C[system.taps], system.D[system.taps]
    shift, step = -1e-6 * slowest, 0.3 / system.delays.sum()
    if reach / step > _MOST_POINTS or np.abs(np.linalg.eigvals(np.abs(D))).max() >= 0.9:
        raise Undecided("the loop's gain stays high at frequencies where no Pade order holds")

    def loop(w):
        s = shift + 1j * w[:, None, None]
        return np.exp(-s * system.delays[:, None]) * (C @ np.linalg.solve(s * np.eye(len(A)) - A, B) + D)

    def determinant(w):
        parts = np.array_split(w, 1 + len(w) // 2000)
        return np.concatenate([np.linalg.det(np.eye(len(D)) - loop(part)) for part in parts])

    w = np.union1d(np.geomspace(-shift / 100, reach, 3000), np.arange(0, reach, step))
    values = determinant(w)
    while len(wide := np.flatnonzero(np.abs(turns := np.angle(values[1:] / values[:-1])) > 1)):
        if len(w) > 2 * _MOST_POINTS or (np.diff(w)[wide] < 1e-12 * w[wide]).any():
            raise Undecided("a pole is too near the axis to count")
        middles = (w[wide] + w[wide + 1]) / 2
        w, values = np.insert(w, wide + 1, middles), np.insert(values, wide + 1, determinant(middles))
    # Beyond the reach, each eigenvalue of the loop stays inside the unit circle.
    change = turns.sum() - np.angle(1 - np.linalg.eigvals(loop(w[-1:]))).sum()
    return np.sum(np.linalg.eigvals(A).real > shift) - round(change / np.pi)


def closed_loop_poles(system, slowest):
    """The poles, and whether the loop is internally stable. `slowest` is the plant's lowest rate."""
    if not len(system.delays):
        return _spectrum(system.A, slowest)
    # Pade of order n holds the phase up to about w L = 2 n.
    wanted = np.ceil(0.6 * (reach := _reach(system)) * system.delays) + 3
    orders = np.minimum(wanted, _MOST_ORDER)
    # An odd step flips the sign at infinite frequency, which exposes a direct loop through the delays.
    (rough, first), (poles, second) = (
        _spectrum(_state_matrix(system, orders + more), slowest) for more in (0, 3)
    )
    if not (first and second):
        if np.abs(np.linalg.eigvals(system.D[system.taps])).max() >= 1:
            return (rough if second else poles), False
        # Two approximants do not cancel as the dead times of a plant and its model do.
        doubtful = np.abs(poles[poles.real >= 0].imag) * system.delays.max() > _MOST_ORDER
        if wanted.max() > _MOST_ORDER and doubtful.all():
            return poles, not _counted(system, reach, slowest)
    if first != second:
        raise Undecided("two Pade orders disagree on stability")
    return poles, second
