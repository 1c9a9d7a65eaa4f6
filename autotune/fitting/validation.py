"""Whether a model has left out dynamics that a loop would notice, such as a second resonance.

A fit's own errors assume that its structure is right. This check assumes none: it reads what the model
misses, band by band, off the spectra of the misfit and of the moves.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from autotune.errors import InputError
from autotune.fitting.record import Record
from autotune.fitting.result import Fit, RecordFit
from autotune.plant.expression import parse
from autotune.plant.reduction import response_time

NOTICED = 0.15  # the rise in Ms from which a model will not do
_BINS, _WIDTH = 6, 1.15  # a band has at least so many frequencies, and at least this ratio between its ends
_SURE = 3  # standard errors, by which a difference must stand out
_LAG = 0.7  # of the dead time: the closed-loop time constant of a design with an Ms of 1.7


def effective_dead_time(fit: RecordFit) -> float:
    """With the small lags and the sampling."""
    return response_time(parse(fit.elements[0][0].expression()))[0] + float(np.median(np.diff(fit.time)))


def hidden_peak(record: Record, fit: RecordFit) -> float:
    """The share by which what the model misses could raise the Ms of a usual design.

    With the relative error D, the sensitivity is S / (1 + T D). Under a controller, the output follows the
    noise too, so only the part of it that goes with the set point counts.
    """
    g, dead_time = parse(fit.elements[0][0].expression()), effective_dead_time(fit)
    t = np.linspace(fit.time[0], fit.time[-1], len(fit.time))
    misfit = np.where(fit.used, fit.measured - fit.fitted, 0.0)
    cause = np.column_stack(record.moving_setpoints) if record.follows_setpoint else fit.inputs
    E, U, R = (np.fft.rfft(np.diff(np.interp(t, fit.time, x[:, 0]))) for x in (misfit, fit.inputs, cause))
    omega = 2 * np.pi * np.fft.rfftfreq(len(t) - 1, t[1] - t[0])
    T = np.exp(-1j * omega * dead_time) / (1j * omega * _LAG * dead_time + 1)
    Ms, rise = np.abs(1 - T).max(), 0.0
    # A measurement that is renewed less often than it is read has steps of its own, which are no dynamics.
    renewed = np.quantile(np.diff(np.flatnonzero(np.r_[1, np.diff(fit.measured[:, 0]), 1])), 0.05)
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


def validated(fit: Fit, chosen: bool) -> Fit:
    """A model that misses too much is refused, unless the user has `chosen` its form."""
    for record in [*(fit.inner.records if fit.inner else ()), *fit.records]:
        if record.missed > NOTICED:
            fault = (
                f"{record.name}: {record.output_names[0]} answers {record.input_names[0]} in a way that the "
                "model misses, as with a resonance, so a loop that is tuned on it may oscillate"
            )
            if not chosen:
                raise InputError(
                    f"{fault}. Fit a measured frequency response instead, or name a form with --model to get "
                    "its best fit all the same"
                )
            fit = replace(fit, doubts=[*fit.doubts, fault])
    return fit
