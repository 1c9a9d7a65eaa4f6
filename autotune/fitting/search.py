"""Choose each element's structure, and whether the plant began at rest, from the data."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.signal import oaconvolve

from autotune.arrays import Array
from autotune.fitting.regression import Data, Trial, columns, project, refine
from autotune.fitting.response import FIRST, NONE, RESONANT, Form, Held, Shape, responses
from autotune.fitting.scan import Scan

SEARCH_POINTS = 6000
_CREDIBLE = 90  # percent of fit
_DIFFERENT = 0.5
_PLAINLY = 0.4  # a fall in the error that settles which of two plants it is
Choices = Sequence[Sequence[Form]]  # the forms that each input's element may take


def is_open(choices: Choices) -> bool:
    """Whether one element may take any form, and so an unstable one too."""
    return len(choices) == 1 and len(choices[0]) > 3


def evidence(simple: Trial, rich: Trial) -> float:
    """The likelihood-ratio statistic, counting only as many samples as are independent.

    That count is taken along the difference of the two fits: slow noise hides a slow difference only.
    """
    d, c = simple.residual - rich.residual, rich.autocovariance
    inflation = (d @ oaconvolve(d, c, mode="same")) / (c.max() * (d @ d) + 1e-300)
    return len(d) / max(1.0, float(inflation)) * math.log(simple.error / rich.error)


def earns(simple: Trial, rich: Trial, fall: float = 0.1, change: float = 0.02) -> bool:
    """Whether the extra parameters of `rich` are both significant (by BIC) and large enough to matter.

    They matter if the error falls by the fraction `fall`, or the curve moves by `change` of the output.
    """
    price = max(1, rich.size - simple.size) * max(6.0, math.log(rich.independent))
    matters = (
        rich.error < (1 - fall) ** 2 * simple.error
        or simple.error - rich.error > change**2 * simple.data.variation
    )
    return matters and evidence(simple, rich) > price


def _is_pliable(trial: Trial) -> bool:
    """Whether several elements face a systematic error, which extra terms would mimic with nonsense."""
    return len(trial.shapes) > 1 and trial.independent < len(trial.residual) / 3


def _deserves(simple: Trial, rich: Trial, j: int) -> bool:
    """Whether `rich` has the better element `j`."""
    old, new = simple.shapes[j].form, rich.shapes[j].form
    if old == NONE:
        return earns(simple, rich) or rich.error < simple.error / 3
    if _is_pliable(rich):
        return earns(simple, rich, 0.75, 0.05)
    if new.zero and not old.zero:
        gain, slope = rich.coefficients[rich.position(j) :][:2]
        longest = rich.data.span / 3
        if abs(slope) > abs(gain) * longest:
            return False  # this is a lag and a drift
        if rich.shapes[j].lag > 3 * longest:  # so may this be, unless it does better than one
            drifted = refine(replace(simple.data, drifting=True), simple.shapes, simple.at_rest)
            return earns(simple, rich, _PLAINLY, 1.0) and earns(drifted, rich, _PLAINLY / 2, 1.0)
        # A zero mimics dead time, drift and mild nonlinearity, so it has to show plainly.
        return earns(simple, rich, 0.4, 0.05)
    return earns(simple, rich)


def _integrates(settling: Trial, ramping: Trial, j: int) -> bool:
    """Whether element `j` is better taken as an integrator than as a plant that settles."""
    if _is_pliable(ramping):
        return earns(settling, ramping, 0.3, 0.05)
    if settling.shapes[j].lag > 5 * settling.data.span:
        return not earns(ramping, settling, 0.5, 0.1)
    if settling.size > ramping.size:
        return evidence(ramping, settling) < 6
    return evidence(settling, ramping) > 6 if settling.size == ramping.size else earns(settling, ramping)


def _choose(found: Sequence[Trial], j: int) -> Trial:
    """The best of these models, which differ in the form of element `j`."""
    best: dict[bool, Trial] = {}
    for trial in sorted(found, key=lambda trial: trial.size):
        form = trial.shapes[j].form
        if form != NONE and (form.integrating not in best or _deserves(best[form.integrating], trial, j)):
            best[form.integrating] = trial
    if len(best) == 2:
        del best[not _integrates(best[False], best[True], j)]
    absent = [trial for trial in found if trial.shapes[j].form == NONE]
    winner = next(iter(best.values()), found[0])
    return absent[0] if absent and not _deserves(absent[0], winner, j) else winner


def _with_form(scan: Scan, shapes: Sequence[Shape], j: int, form: Form, at_rest: bool) -> Trial:
    """The best model found with this form for input `j`."""
    old = shapes[j]
    starts = [Shape(NONE)] if form == NONE else [shape for _, shape in scan.starts(shapes, j, form, at_rest)]
    grown = form.lags == 2 and old.form.lags > 0 and not (old.form.integrating or form.unstable)
    if grown:
        start = Shape(form, 0.7 * old.delay, old.lag + 0.3 * old.delay, old.ratio or 0.08)
        # Beside other elements an oscillation has to prove itself, from a start of its own.
        starts.insert(0, start._replace(max_ratio=max(0.24, start.ratio)) if len(shapes) > 1 else start)
    best, *others = (refine(scan.data, [*shapes[:j], s, *shapes[j + 1 :]], at_rest) for s in starts)
    for trial in others:
        far_later = trial.shapes[j].delay > best.shapes[j].scale + 2 * scan.step
        if grown and _is_pliable(trial) and not earns(best, trial, 0.75, 0.05):
            continue
        if evidence(best, trial) > (6 if far_later else 0):
            best = trial
    return _hop(best, j)


def _hop(trial: Trial, j: int) -> Trial:
    """Try the neighbouring dead times: the error's kink at each sample can hide a lower valley."""
    data, shape = trial.data, trial.shapes[j]
    if shape.form.lags - shape.form.zero + shape.form.integrating != 1 or shape.lag > 20 * data.dt:
        return trial
    for delay in (shape.delay - 0.7 * data.dt, shape.delay + 0.7 * data.dt):
        shapes = [*trial.shapes[:j], shape._replace(delay=max(delay, 0.0)), *trial.shapes[j + 1 :]]
        trial = min(trial, refine(data, shapes, trial.at_rest), key=lambda trial: trial.error)
    return trial


def _structure(scan: Scan, choices: Choices, at_rest: bool) -> Trial:
    shapes: Sequence[Shape] = [Shape(NONE)] * len(choices)
    several = len(choices) > 1
    # An element fitted before the others also stands in for them, so all are sought twice.
    for j in [*range(len(choices))] * (1 + several):
        form = FIRST if choices[j][0].lags >= 2 and not choices[j][0].unstable else choices[j][0]
        trial = _with_form(scan, shapes, j, form, at_rest)
        shapes = trial.shapes
    for _ in range(1 + several):
        began = [shape.form for shape in trial.shapes]
        for j, forms in enumerate(choices):
            found = {trial.shapes[j].form: trial}
            for form in forms:
                if form not in found:
                    shapes = found.get(form._replace(zero=False), trial).shapes
                    found[form] = _with_form(scan, shapes, j, form, at_rest)
            trial = _choose([found[form] for form in forms], j)
        if began == [shape.form for shape in trial.shapes]:
            break
    return trial


def drifts_before_move(data: Data) -> bool:
    """Whether the output plainly moves before any input does."""
    early = data.t <= data.first_move
    t, y = data.t[early] - data.t[0], data.y[early]
    if len(t) < 6 or not t[-1] or np.ptp(y) < 0.005 * np.ptp(data.y):
        return False
    lead_in = Data(t, y, ())
    waves = [np.cos(k * np.pi * t / t[-1]) for k in range(min(len(t) // 3, 8))]
    flat = Trial.of(lead_in, (), True)
    for regressors in ([waves[0], t], waves):
        curved = Trial(lead_in, (), True, *project(regressors, y))
        if evidence(flat, curved) > 4 + 3 * len(regressors):
            return True
    return False


def gains_stay_visible(trial: Trial) -> bool:
    """Whether the transients leave a good part of each forced response for its gain to explain."""
    X = [trial.data.whiten(x) for x in columns(trial.data, trial.shapes, False, trial.data.t)]
    forced = trial.position(len(trial.shapes))
    for k, x in enumerate(X[:forced]):
        others = X[:k] + X[k + 1 : forced]
        if np.var(project(others + X[forced:], x)[1]) < 0.1 * np.var(project(others + X[-1:], x)[1]):
            return False
    return True


def _began_moving(resting: Trial, moving: Trial) -> bool:
    """A free initial state can mimic the response to an early step, so it needs more than a better fit."""
    drifts = not moving.data.drifting and drifts_before_move(moving.data)
    if drifts and evidence(resting, moving) > 10:
        return True
    seen_resting = not drifts and np.sum(moving.data.t <= moving.data.first_move) >= 8
    if seen_resting and _is_pliable(resting):
        return False
    wary = seen_resting and moving.independent < len(moving.residual) / 3
    better = earns(resting, moving, 0.5, 0.05) if wary else earns(resting, moving, 0.05)
    return better and (drifts or gains_stay_visible(moving))


def _excerpt(data: Data) -> Data:
    """A short stand-in for a long record: averaged as far as its dynamics allow, then its busiest part."""
    scan, nothing = Scan(data, 2**17), [Shape(NONE)] * len(data.inputs)
    scale = min(start for j in range(len(nothing)) for start in scan.starts(nothing, j, FIRST, True))[1].scale
    most = -(-len(data.t) // SEARCH_POINTS)
    for block in (int(np.clip(scale / (25 * data.dt), 1, most)), most):
        count = len(data.t) // block
        t, y = (x[: count * block].reshape(count, block).mean(axis=1) for x in (data.t, data.y))
        inputs = [_averaged(u, data.t[::block]) for u in data.inputs]
        if count <= SEARCH_POINTS:
            break
        levels = np.array([u.at(t) for u in inputs])
        firsts = np.linspace(0, count - SEARCH_POINTS, 4 * count // SEARCH_POINTS).astype(int)
        activity = [
            np.prod(np.ptp(w := levels[:, k : k + SEARCH_POINTS], axis=1) * w.std(axis=1)) for k in firsts
        ]
        if max(activity) > 0:
            first = firsts[np.argmax(activity)]
            t, y = t[first : first + SEARCH_POINTS], y[first : first + SEARCH_POINTS]
            inputs = [_between(u, t[0], t[-1]) if first else _between(u, -np.inf, t[-1]) for u in inputs]
            break
    return replace(data, t=t, y=y, inputs=inputs)


def _averaged(u: Held, edges: Array) -> Held:
    edges = np.unique(edges)
    if len(u.times) <= len(edges):
        return u
    return Held(edges[:-1], np.diff(u.integral(*u.locate(edges))) / np.diff(edges))


def _between(u: Held, start: float, end: float) -> Held:
    """The part of `u` in this time, as a deviation from its value at the start."""
    inside = (u.times > start) & (u.times <= end)
    levels = u.levels[inside] - u.at(np.array([start]))
    return (
        Held(u.times[inside], levels)
        if np.isinf(start)
        else Held(np.r_[start, u.times[inside]], np.r_[0, levels])
    )


def differ(one: Trial, other: Trial) -> bool:
    """Whether the two are different plants: by over half, in some response to a step."""
    data = one.data
    t, step = (
        np.linspace(0, min(data.span, 5 * max(s.memory for s in one.shapes) or data.span), 200),
        Held(np.zeros(1), np.ones(1)),
    )
    for j in range(len(one.shapes)):
        a, b = (
            sum(
                c * x
                for c, x in zip(
                    trial.coefficients[trial.position(j) :], responses(trial.shapes[j], step, t), strict=False
                )
            )
            + 0 * t
            for trial in (one, other)
        )
        if np.linalg.norm(a - b) > _DIFFERENT * min(np.linalg.norm(a), np.linalg.norm(b)) > 0:
            return True
    return False


class Found(NamedTuple):
    trial: Trial
    alternative: Trial | None = (
        None  # another plant, from the other reading of the start, that fits about as well
    )


def _at_rest_or_not(resting: Trial, moving: Trial) -> Found:
    began_moving = _began_moving(resting, moving)
    if len(resting.shapes) > 1 or not differ(resting, moving):
        return Found(moving if began_moving else resting)
    # A free initial state that takes most of the response leaves a plant that is only fitted to the rest.
    plainly_better = earns(resting, moving, _PLAINLY, 1.0)
    if began_moving and (plainly_better or gains_stay_visible(moving)):
        opposed = resting.coefficients[0] * moving.coefficients[0] < 0 and resting.fit_percent > _CREDIBLE
        return Found(moving, None if plainly_better and not opposed else resting)
    return Found(resting, moving if earns(resting, moving, _PLAINLY / 2, 1.0) else None)


def search(data: Data, choices: Choices, known_at_rest: bool) -> Found:
    """The simplest model that the data support."""
    long = len(data.t) > SEARCH_POINTS
    scan = Scan(_excerpt(data) if long else data)
    trial, alternative = _structure(scan, choices, True), None
    if long or not known_at_rest:
        moving = _structure(scan, choices, False)
        # Either search may have found the structure that the other missed.
        if earns(trial, settled := refine(scan.data, moving.shapes, True)):
            trial = settled
        trial, alternative = _at_rest_or_not(trial, moving)
    if not long:
        return Found(refine(data, trial.shapes, trial.at_rest, 100), alternative)
    at_rest = known_at_rest or not _began_moving(*(Trial.of(data, trial.shapes, r) for r in (True, False)))
    return Found(polish(data, trial.shapes, at_rest))


def _rings(shape: Shape, data: Data) -> bool:
    """Whether it has a damping under 0.5, at a period that both the samples and the record can show."""
    return shape.ratio > 1 and shape.lag * shape.ratio**0.5 > data.dt / 2 and shape.scale < data.span


def with_resonance(trial: Trial) -> Trial | None:
    """Two lags describe either a plant's main lag or its resonance, and a loop needs to know both.

    A resonance that hardly shows in the curve can make a loop unstable, so it has only to be significant.
    """
    long = len(trial.data.t) > SEARCH_POINTS
    scan, at_rest = Scan(_excerpt(trial.data) if long else trial.data), trial.at_rest and not long
    best = simple = refine(scan.data, trial.shapes, at_rest) if long else trial
    first = _with_form(scan, [Shape(NONE)], 0, FIRST, at_rest)
    found = [_with_form(scan, first.shapes, 0, form, at_rest) for form in RESONANT]
    for rich in sorted(found, key=lambda trial: trial.size):
        if _rings(rich.shapes[0], scan.data) and earns(best, rich, 0.0):
            best = rich
    return None if best is simple else polish(trial.data, best.shapes, trial.at_rest)


def polish(data: Data, shapes: Sequence[Shape], at_rest: bool) -> Trial:
    """Refine a model that is already close, in fewer steps where each is costly."""
    return refine(data, shapes, at_rest, int(np.clip(6e6 / len(data.t), 6, 60)))
