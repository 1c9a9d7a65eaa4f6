"""Whether a model has left out dynamics that a loop would notice, such as a second resonance.

A fit's own errors assume that its structure is right. This check assumes none: it reads what the model
misses, band by band, off the spectra of the misfit and of the moves.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import fdtri

from autotune.arrays import Array
from autotune.errors import InputError
from autotune.fitting.record import Record, is_continuous
from autotune.fitting.response import Held
from autotune.fitting.result import Fit, Missed, RecordFit
from autotune.fitting.uncertainty import WIDEST
from autotune.plant.expression import parse
from autotune.plant.reduction import response_time

NOTICED = 0.15  # the rise in Ms from which a model will not do
_BINS, _WIDTH = 6, 1.15  # a band has at least so many frequencies, and at least this ratio between its ends
_CHANCE = 0.01 / 30  # that noise alone passes for an error: 1 % over a record's 30 or so bands
_LAG = 0.7  # of the dead time: the closed-loop time constant of a design with an Ms of 1.7


def effective_dead_time(fit: RecordFit) -> float:
    """With the small lags and the sampling."""
    sample = np.median(np.diff(np.unique(fit.time)))
    return response_time(parse(fit.elements[0][0].expression()))[0] + float(sample)


def _means(time: Array, values: Array, edges: Array) -> Array:
    """Of a signal that holds each value until the next, between each two edges."""
    signal = Held.of(time, values - values[0])
    return np.asarray(np.diff(signal.integral(*signal.locate(edges))) / np.diff(edges))


def hidden_peak(record: Record, fit: RecordFit) -> Missed:
    """By how much what the model misses could raise the Ms of a usual design.

    With the relative error D, the sensitivity is S / (1 + T D), and also 1 / (1 + L (1 + D)). Each gives a
    bound for any phase. Under a controller, the output follows the noise too, so only the part of it that
    goes with the set point counts. Without that, an input that moves as a controller's does tells nothing.
    """
    if is_continuous(fit.inputs[:, 0]) and not (record.follows_setpoint or record.known_input):
        return Missed()
    g, dead_time = parse(fit.elements[0][0].expression()), effective_dead_time(fit)
    when, measured, fitted = (x[fit.used[:, 0]] for x in (fit.time, fit.measured[:, 0], fit.fitted[:, 0]))
    t, step = np.linspace(when[0], when[-1], len(when), retstep=True)
    cause = record.moving_setpoints[0] if record.follows_setpoint else fit.inputs[:, 0]
    moves = (_means(fit.time, x, np.append(t, t[-1] + step)) for x in (fit.inputs[:, 0], cause))
    E, U, R = (np.fft.rfft(np.diff(x)) for x in (np.interp(t, when, measured - fitted), *moves))
    omega = 2 * np.pi * np.fft.rfftfreq(len(t) - 1, step)
    T = np.exp(-1j * omega * dead_time) / (1j * omega * _LAG * dead_time + 1)
    Ms, found = np.abs(1 - T).max(), Missed()
    # A measurement that is renewed less often than it is read has steps of its own, which are no dynamics.
    renewed = max(np.quantile(np.diff(when[np.r_[True, np.diff(measured)[:-1] != 0, True]]), 0.05) / step, 1)
    first = 1
    while (last := max(first + _BINS, round(first * _WIDTH))) <= len(omega) / (2 * renewed):
        band, first = slice(first, last), (first + last) // 2
        modelled, weights = g(1j * omega[band]) * U[band], R[band].conj()
        shown = abs(weights @ modelled) + 1e-300
        error = (weights @ E[band]) / (weights @ modelled + 1e-300)
        free = len(modelled) - 1  # the squared error over its estimated variance is F(2, 2 free)
        scatter = np.linalg.norm(E[band] - error * modelled) / np.sqrt(free)
        doubt = np.sqrt(fdtri(2, 2 * free, 1 - _CHANCE)) * scatter * np.linalg.norm(weights) / shown
        S_here, T_here = np.abs(1 - T[band]).mean(), np.abs(T[band]).mean()
        # An error counts where it is certain, unless the plant's gain there is certainly too low to matter.
        margin = max(
            (1 - T_here * max(abs(error) - doubt, 0)) / S_here, 1 - T_here / S_here * (abs(1 + error) + doubt)
        )
        rise = float(1 / (Ms * margin) - 1) if margin > 0 else np.inf
        errors = abs(1 + error) - 1, abs(np.angle(1 + error)) / omega[band].mean()
        found = Missed(*np.maximum(found, [rise, *(errors if rise > NOTICED else (0, 0))]).tolist())
    return found


def _covered(record: RecordFit, chosen: bool) -> RecordFit:
    """With ranges for what its model misses. If none can hold that, only a `chosen` form is kept."""
    missed, element = record.missed, record.elements[0][0]
    if missed.rise <= NOTICED or not (trust := element.trust):
        return record
    fault = f"{record.output_names[0]} answers {record.input_names[0]} in a way that the model misses"
    if missed.gain <= WIDEST and missed.delay <= effective_dead_time(record):
        fault += ", as a plant does that is not linear; the ranges of its gain and dead time were widened"
    else:
        fault += ", as with a resonance, so a loop that is tuned on it may oscillate"
        if not chosen:
            raise InputError(
                f"{record.name}: {fault}. Fit a measured frequency response instead, or name a form with "
                "--model to get its best fit all the same"
            )
    gain, delay = min(max(trust.gain, missed.gain), WIDEST), max(trust.delay, missed.delay)
    element = replace(element, trust=trust._replace(gain=gain, delay=delay))
    return replace(record, elements=[[element]], warnings=[*record.warnings, fault])


def validated(fit: Fit, chosen: bool) -> Fit:
    """`chosen` says whether the user asked for this form of model."""
    records = [_covered(record, chosen) for record in fit.records]
    return replace(fit, records=records, inner=fit.inner and validated(fit.inner, chosen))
