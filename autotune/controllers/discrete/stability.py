"""Count the unstable modes of a recurrence, at a cost that does not grow with its delay lines."""

from __future__ import annotations

import numpy as np

from autotune.arrays import Array, log_grid
from autotune.clock import checkpoint
from autotune.controllers.discrete.recurrence import Recurrence

_OUTSIDE = 1e-9  # the contour passes outside z = 1, where integrators that no loop moves remain
_INSIDE = 1e-6  # and inside z = -1, where a mode would ring for ever
_MAX_POINTS = 60_000
_CHUNK = 250


def unstable_modes(system: Recurrence) -> float:
    """The number of roots of the characteristic function outside the unit circle, by its windings.

    It is infinite where they are too many to follow, as with a gain above 1 around a long dead time.
    """
    if not (np.isfinite(system.increments).all() and np.isfinite(system.writes).all()):
        return np.inf
    n = system.states
    even = np.arange(2000) * np.pi / (4 * sum(system.lengths) + 100)
    poles = 1 + np.linalg.eigvals(system.increments[:, :n]) if n else np.zeros(0)
    angles = np.concatenate(
        [
            log_grid(_OUTSIDE / 100, 1e-7, 10),
            log_grid(1e-7, np.pi, 40),
            np.pi - log_grid(_INSIDE / 100, 1, 10),
            np.abs(np.angle(poles)),
            even,
        ]
    )
    angles = np.unique(np.minimum(angles, np.pi))
    values = _logarithm(system, angles)
    while len(angles) < _MAX_POINTS:
        turns = np.angle(np.exp(1j * np.diff(values.imag)))
        rough = (np.hypot(turns, np.diff(values.real)) > 0.8) & (np.diff(angles) > 1e-13)
        if not rough.any():
            return float(round(-turns.sum() / np.pi))
        at = np.flatnonzero(rough) + 1
        middles = (angles[at - 1] + angles[at]) / 2
        angles, values = np.insert(angles, at, middles), np.insert(values, at, _logarithm(system, middles))
    return np.inf


def _logarithm(system: Recurrence, angles: Array) -> Array:
    """The logarithm of the characteristic function, scaled to be 1 at z = infinity."""
    if len(angles) > _CHUNK:
        return np.concatenate([_logarithm(system, part) for part in np.array_split(angles, 2)])
    checkpoint()
    n, lines = system.states, len(system.writes)
    log_z = 1j * angles + _OUTSIDE - _INSIDE * np.sin(angles / 2) ** 4
    rows = np.vstack([system.increments, system.writes])
    M = np.zeros((len(angles), n + lines, n + lines), dtype=complex)
    M[:, :, :n] = -rows[:, :n]
    for k, (line, lag) in enumerate(system.taps):
        M[:, :, n + line] -= np.outer(np.exp(-lag * log_z), rows[:, n + k])
    diagonal = np.arange(n + lines)
    M[:, diagonal[:n], diagonal[:n]] += np.expm1(log_z)[:, None]
    M[:, diagonal[n:], diagonal[n:]] += 1
    sign, size = np.linalg.slogdet(M)
    return np.asarray(size + 1j * np.angle(sign) - n * log_z)
