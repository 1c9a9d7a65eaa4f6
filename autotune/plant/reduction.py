"""Low-order models with dead time, which the tuning rules need."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from autotune.arrays import Array, log_grid
from autotune.plant.matrix import TransferMatrix, corners_of
from autotune.plant.transfer import ONE, Term, Transfer, factors_of, is_left, is_real, with_zeros

_NO_DELAY = 1e-10  # of the lag: a shorter dead time is round-off


class LowOrder(NamedTuple):
    """gain exp(-delay s) / (a2 s^2 + a1 s + 1). With real lags, a1 = T1 + T2 and a2 = T1 T2."""

    gain: float
    a1: float
    a2: float
    delay: float

    def transfer(self) -> Transfer:
        return Transfer.rational([self.gain], [self.a2, self.a1, 1], self.delay)


def suits_half_rule(g: Transfer) -> bool:
    """Whether g has only a dead time, real lags and real inverse-response zeros."""
    if len(g.terms) != 1:
        return False
    (t,) = g.terms
    return bool(is_real(t.poles).all() and is_real(t.zeros).all() and (t.zeros.real > 0).all())


def half_rule(g: Transfer, order: int) -> LowOrder:
    """Skogestad's rule: half of the largest lag left out joins the last one kept, the rest is dead time."""
    (term,) = g.terms
    lags = [*sorted(-1 / term.poles.real, reverse=True), 0.0, 0.0, 0.0]
    # At order 0 the half goes to the integrator or unstable pole that the caller has set aside.
    kept, half = lags[:order], lags[order] / 2
    if order:
        kept[-1] += half
    delay = term.delay + sum(lags[order:]) - half + (1 / term.zeros.real).sum()
    return LowOrder(
        term.gain, float(sum(kept)), float(kept[0] * kept[1]) if order == 2 else 0.0, float(delay)
    )


def _fitted(g: Transfer, order: int) -> LowOrder:
    """Least squares on the frequency response up to about the phase crossover; the gain stays exact."""
    from scipy.optimize import least_squares

    corners, gain = corners_of(TransferMatrix([[g]])), float(g.series(1)[0])
    omega = log_grid(corners.min() / 30, corners.max() * 3, 30)
    target = g(1j * omega) / gain
    phase = np.unwrap(np.angle(target))
    end = int(np.argmax(np.append(phase < -np.pi, True))) + 1
    unit = omega[:end][-1]
    omega, target, phase = omega[:end] / unit, target[:end], phase[:end]

    def residuals(p: Array) -> Array:
        delay, a1, a2 = np.append(p, [0, 0])[:3]
        below = 1 + 1j * a1 * omega - a2 * omega**2
        # Too little phase lag in a model is the dangerous error, so phase counts for more than size.
        return np.concatenate([np.log(np.abs(below * target)), 2 * (phase + delay * omega + np.angle(below))])

    starts = ([1.0, lag, lag / 2][: order + 1] for lag in (1.0, 0.3 * unit / corners.min()))
    best = min((least_squares(residuals, p, bounds=(0, np.inf)) for p in starts), key=lambda fit: fit.cost)
    delay, a1, a2 = np.append(np.where(best.x < 1e-5, 0, best.x), [0, 0])[:3]
    if a2:
        a1 = max(a1, 0.01 * np.sqrt(a2))  # keep some damping
    return LowOrder(gain, float(a1 / unit), float(a2 / unit**2), float(delay / unit))


def exact_low_order(g: Transfer) -> LowOrder | None:
    """The stable function g itself, if it is a dead time with at most two poles and no zeros."""
    if len(g.terms) != 1 or g.terms[0].num or g.terms[0].power or g.relative_degree > 2:
        return None
    _, a1, a2 = np.append(g.terms[0].polynomials()[1], [0, 0])[:3]
    return LowOrder(g.terms[0].gain, float(a1), float(a2), g.delay)


@lru_cache(maxsize=256)
def low_order(g: Transfer, order: int) -> LowOrder:
    """A model of `order` 0, 1 or 2 for a stable g with a steady-state gain, which it keeps."""
    exact = exact_low_order(g)
    if exact and g.relative_degree <= order:
        return exact
    return half_rule(g, order) if suits_half_rule(g) else _fitted(g, order)


def split_unstable(g: Transfer) -> tuple[Array, Transfer]:
    """The poles in the closed right half-plane, and the stable rest: g times s, or (1 - s/p), for each."""
    poles = TransferMatrix([[g]]).unstable_poles
    if not len(poles):
        return poles, g
    if len(g.terms) == 1:
        (t,) = g.terms
        rest = Term(t.gain, max(t.power, 0), t.num, factors_of(t.poles[is_left(t.poles)]), t.delay)
        return poles, Transfer.of(rest)
    return poles, g * with_zeros(poles)


@lru_cache(maxsize=256)
def response_time(g: Transfer) -> tuple[float, float]:
    """A fair closed-loop time constant for g, and the effective dead time that limits it (0 if none does)."""
    poles, rest = split_unstable(g)
    rest = rest * Transfer.of(Term(1.0, -min(term.power for term in rest.terms))) if rest else ONE
    if not rest.series(1)[0]:
        rest = Transfer(rest.terms[:1]) * Transfer.of(Term(1.0, -rest.terms[0].power))
    model = low_order(rest, 0 if len(poles) else 1)
    times = [T for T in (model.a1, *(1 / np.abs(poles[poles != 0]))) if T]
    if model.delay > _NO_DELAY * min(times, default=0):
        return model.delay, model.delay
    # K/s is like a long lag of 1/K. A plain gain leaves only the unit of time to go by.
    times = times or list(1 / np.abs(TransferMatrix([[g]]).roots))
    times = times or [abs(model.gain) ** (-1 / len(poles)) if len(poles) else 3.0]
    return float(min(times)) / 3, 0.0
