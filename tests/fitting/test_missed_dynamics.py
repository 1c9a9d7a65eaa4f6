"""Logged tests of plants that the simple models miss, judged on the true plant."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import autotune
from studies.benchmarks.live import text
from studies.benchmarks.records import draw
from tests.live.rigs import LEVEL, START, Process
from tests.oracle import judge

PAIR = [4, 0.2, 1]  # T = 2, with a damping of 0.05


def logged(num, den, kind, noise=0.05, rows=900):
    process, log, u, integral = Process(num, den, 2, 0.5, noise, seed=1), [], 0.0, 0.0
    for k in range(-40, rows - 40):
        y, on = process.measurement - LEVEL, k % 900 < 410
        if kind == "step":
            u = 5.0 * on
        elif kind == "relay" and k >= 0:
            u = -5 * np.sign(y) if abs(y) > 0.25 else u or 5.0
        elif kind == "set point":
            integral += (3 * on - y) / 200
            u = integral + 0.6 * (3 * on - y)
        log.append((process.time, START + u, LEVEL + y, LEVEL + 3 * on * (kind == "set point")))
        process.step(START + u)
    return pd.DataFrame(log, columns=["time", "valve", "speed", "set point"])


def fit(record, **options):
    return autotune.fit(record, inputs="valve", outputs="speed", setpoints="set point", **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "gain", "main", "lags"),
    [
        ("step", 1, [30, 1], [30, 2, 2]),
        ("relay", 1, [30, 1], [30, 2, 2]),
        ("set point", 1, [30, 1], [30, 2, 2]),
        ("step", 3, [150, 35, 1], [30, 5, 2, 2]),
        ("step", 0.03, [1, 0], [2, 2]),
        ("relay", 0.03, [1, 0], [2, 2]),
    ],
)
def test_the_model_holds_both(kind, gain, main, lags):
    """First order fits such a step test to 97 %, and its design is unstable."""
    den = np.polymul(main, PAIR)
    found = fit(logged([gain], den, kind))
    element = found.elements[0][0]
    assert element.lags == approx(lags, rel=0.1) and element.values["zeta"] == approx(0.05, rel=0.2)
    result = autotune.tune(found.problem())
    verdict = judge({"plant": {"G": text([gain], den, 2)}}, result.controller.to_dict(), ["Ms"])
    assert result.feasible and verdict.stable and verdict.metrics["Ms"] < 1.7


def test_a_form_that_was_asked_for_is_given_with_a_warning():
    found = fit(logged([1], np.polymul([30, 1], PAIR), "step"), model="fopdt")
    assert any("the model misses" in warning for warning in found.problem()["warnings"])


def test_two_resonances_are_refused():
    with pytest.raises(autotune.InputError, match=r"the model misses.*frequency response"):
        fit(logged([1], np.polymul([750, 85, 32, 1], PAIR), "step", 0.02))


def test_a_long_record_shows_its_resonance_too():
    record = logged([1], np.polymul([30, 1], PAIR), "step", rows=7000)
    assert fit(record).elements[0][0].lags == approx([30, 2, 2], rel=0.03)


@pytest.mark.parametrize(("num", "lags"), [([15, 1], [30, 10, 2]), ([1], [5] * 8), ([1], [30, 6, 1.2, 0.24])])
def test_a_clean_record_of_many_lags_gets_a_simple_model(num, lags):
    """Without noise, every difference from the model is significant."""
    found = fit(logged(num, np.poly(-1 / np.array(lags)) * np.prod(lags), "step", noise=0))
    assert len(found.elements[0][0].lags) == 2 and not found.warnings


@pytest.mark.parametrize("seed", [86, 109])
def test_noise_is_not_taken_for_missed_dynamics(seed):
    """In these records, one band of the misfit stands three standard errors out by chance."""
    _, record, values, _ = draw(seed)
    assert autotune.fit(record, inputs="u", outputs="y").elements[0][0].gain * values["K"] > 0


def staircase(levels, lag, drift=0.0):
    """The lag is a function of whether the output rises, and the dead time is 4."""
    u, y = np.repeat(levels, 150).astype(float), [float(levels[0])]
    for k in range(len(u) - 1):
        gap = u[max(k - 4, 0)] - y[-1]
        y.append(y[-1] - gap * np.expm1(-1 / lag(gap > 0)))
    t = np.arange(len(u))
    return pd.DataFrame(
        {"time": t, "u": u, "y": y + drift * t + np.random.default_rng(0).normal(0, 0.05, len(u))}
    )


def test_a_plant_that_heats_faster_than_it_cools_gets_ranges():
    """Its best linear model has little more than half of the dead time."""
    found = autotune.fit(staircase([40, 60, 40], lambda rises: 20 if rises else 35), inputs="u", outputs="y")
    controller = autotune.tune(found.problem()).controller.to_dict()
    assert found.problem()["plant"]["parameters"]["L"]["max"] > 4
    for lag in (20, 35):
        assert judge({"plant": {"G": f"exp(-4*s)/({lag}*s+1)"}}, controller, ["Ms"]).metrics["Ms"] < 1.6


def test_a_drift_is_neither_backlash_nor_a_resonance():
    found = autotune.fit(staircase([40, 45, 55, 70, 55, 45], lambda _: 25, 0.004), inputs="u", outputs="y")
    assert dict(found.elements[0][0].values) == approx({"K": 1, "T": 25, "L": 4}, rel=0.02)
    assert len(found.warnings) == 1 and "drifts" in found.warnings[0]
