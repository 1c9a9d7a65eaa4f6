"""Whether a model has left out dynamics that a loop would notice, such as a second resonance.

A fit's own errors assume that its structure is right. This check assumes none: it reads what the model
misses, band by band, off the spectra of the misfit and of the moves.
"""

from __future__ import annotations

import numpy as np

from autotune.fitting.record import Record
from autotune.fitting.result import RecordFit
from autotune.plant.transfer import Transfer

_BINS, _WIDTH = 6, 1.15  # a band has at least so many frequencies, and at least this ratio between its ends
_SURE = 3  # standard errors, by which a difference must stand out
_LAG = 0.7  # of the dead time: the closed-loop time constant of a design with an Ms of 1.7


def hidden_peak(record: Record, fit: RecordFit, g: Transfer, dead_time: float) -> float:
    """The share by which what the model misses could raise the Ms of a usual design.

    With the relative error D, the sensitivity is S / (1 + T D). Under a controller, the output follows the
    noise too, so only the part of it that goes with the set point counts.
    """
    t = np.linspace(fit.time[0], fit.time[-1], len(fit.time))
    misfit = np.where(fit.used, fit.measured - fit.fitted, 0.0)
    cause = fit.inputs if record.setpoints is None else record.setpoints
    E, U, R = (np.fft.rfft(np.diff(np.interp(t, fit.time, x[:, 0]))) for x in (misfit, fit.inputs, cause))
    omega = 2 * np.pi * np.fft.rfftfreq(len(t) - 1, t[1] - t[0])
    T = np.exp(-1j * omega * dead_time) / (1j * omega * _LAG * dead_time + 1)
    Ms, rise = np.abs(1 - T).max(), 0.0
    # A measurement that is renewed less often than it is read has steps of its own, which are no dynamics.
    renewed = np.quantile(np.diff(np.flatnonzero(np.diff(fit.measured[:, 0]))), 0.05)
    first = 1
    while (last := max(first + _BINS, round(first * _WIDTH))) <= len(omega) / (2 * renewed):
        band, first = slice(first, last), (first + last) // 2
        modelled, weights = g(1j * omega[band]) * U[band], R[band].conj()
        shown = abs(weights @ modelled) + 1e-300
        error = (weights @ E[band]) / (weights @ modelled + 1e-300)
        scatter = np.linalg.norm(E[band] - error * modelled) / np.sqrt(len(modelled) - 1)
        certain = abs(error) - _SURE * scatter * np.linalg.norm(weights) / shown
        margin = 1 - np.abs(T[band]).mean() * max(certain, 0)
        rise = max(rise, np.abs(1 - T[band]).mean() / Ms / margin - 1 if margin > 0 else np.inf)
    return float(rise)
