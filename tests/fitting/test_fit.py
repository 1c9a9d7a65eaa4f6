"""Fitting on arrays, against records that SciPy simulates from known plants."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from autotune.errors import InputError
from autotune.fitting.estimate import fit_records
from autotune.fitting.record import Record
from autotune.fitting.response import Form, Held, Shape, responses
from autotune.plant.expression import ExpressionMatrix, parse

T = np.arange(400.0)
STEP = 1.0 * (T >= 40)
STEPS = STEP - 1.5 * (T >= 170) + (T >= 290)
BINARY = np.repeat(np.random.default_rng(3).integers(0, 2, 50), 8) * (T >= 16) * 1.0
LAG = ([2], [20, 1], 6.4)


def simulate(num, den, delay, u):
    """The samples of the response to a held input; the dead time is a multiple of 0.2 samples."""
    b, a, _ = signal.cont2discrete((num, den), 0.2)
    fine = np.r_[np.zeros(round(5 * delay)), np.repeat(u, 5)]
    return signal.lfilter(b[0], a, fine)[: 5 * len(u) : 5]


def noisy(y, level=0.01, seed=0):
    return 50 + y + level * np.std(y) * np.random.default_rng(seed).normal(size=len(y))


def record(u, y, t=None, name="test", **more):
    u, y = (np.array(x, dtype=float).reshape(-1, np.shape(x)[-1]).T for x in (u, y))
    names = [[f"{letter}{k + 1}" for k in range(x.shape[1])] for letter, x in (("u", u), ("y", y))]
    return Record(name, np.arange(len(y), dtype=float) if t is None else t, u, y, *names, **more)


def fit_one(u, y, t=None, model="fopdt", **more):
    return fit_records([record(u, y, t, **more)], model)


def assert_lag(result, rel=0.03):
    assert dict(result.elements[0][0].values) == pytest.approx({"K": 2, "T": 20, "L": 6.4}, rel=rel)


def warned(result, text):
    return any(text in warning for warning in result.warnings)


def closed_loop(setpoint, load, law):
    """The plant 2 exp(-6s)/(20s + 1) under a sampled controller."""
    u, y, x, total = np.zeros(len(T)), np.zeros(len(T)), 0.0, 0.0
    noise = 0.005 * np.random.default_rng(1).normal(size=len(T))
    for k in range(len(T)):
        y[k] = x + noise[k]
        total += setpoint[k] - y[k]
        u[k] = law(setpoint[k] - y[k], total)
        x += (1 - np.exp(-1 / 20)) * (2 * ((u[k - 6] if k >= 6 else 0) + load[k]) - x)
    return u, y


@pytest.mark.parametrize(
    ("shape", "closed_form"),
    [
        (Shape(Form(1), 0.7, 3.0), lambda t: 1 - np.exp(-t / 3)),
        (Shape(Form(2), 0.7, 4.0, 0.25), lambda t: 1 - (1 + t / 2) * np.exp(-t / 2)),
        (Shape(Form(2), 0.7, 4.0, 3 / 16), lambda t: 1 - 1.5 * np.exp(-t / 3) + 0.5 * np.exp(-t)),
        (Shape(Form(2), 0.7, 1.0, 0.5), lambda t: 1 - np.exp(-t) * (np.cos(t) + np.sin(t))),
        (Shape(Form(1, True), 0.7, 3.0), lambda t: t - 3 * (1 - np.exp(-t / 3))),
    ],
)
def test_responses_are_exact_at_uneven_times(shape, closed_form):
    t = np.sort(np.random.default_rng(0).uniform(0, 30, 200))
    u = Held(np.array([0, 1.3, 7.77, 9.0]), np.array([0, 2.0, -1.0, 0.5]))
    steps = zip(u.times[1:], np.diff(u.levels), strict=True)
    expected = sum(size * closed_form(np.maximum(t - at - 0.7, 0)) for at, size in steps)
    assert responses(shape, u, t)[0] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("plant", "u", "kind"),
    [
        (LAG, STEP, "first order"),
        (([-3], [5, 1], 40), BINARY, "first order"),
        (LAG, STEP - (T >= 60), "first order"),
        (([2], [240, 32, 1], 4), STEPS, "second order"),
        (([1], [64, 3.2, 1], 3), STEP, "second order, underdamped"),
        (([-15, 1], [160, 28, 1], 2), STEPS, "second order, inverse response"),
        (([0.05], [1, 0], 7), STEPS, "integrating"),
        (([0.05], [15, 1, 0], 3), BINARY - 0.5 * (T >= 16), "integrating"),
        (([-1, 0.05], [10, 1, 0], 2), BINARY - 0.5 * (T >= 16), "integrating, inverse response"),
    ],
)
def test_the_structure_is_chosen_from_the_data(plant, u, kind):
    result = fit_one(u + 30, noisy(simulate(*plant, u), 0.005), model="auto")
    s = np.array([0.01j, 0.03j, 0.1j])
    true = np.polyval(plant[0], s) / np.polyval(plant[1], s) * np.exp(-plant[2] * s)
    assert result.elements[0][0].kind == kind
    assert eval(result.G[0][0], {"s": s, "exp": np.exp}) == pytest.approx(true, rel=0.03)
    parse(result.G[0][0]).require_realizable()


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units_do_not_matter(scale):
    result = fit_one(STEP / scale, 1e3 * scale + scale * simulate(*LAG, STEP), T * scale, "auto")
    expected = {"K": 2 * scale**2, "T": 20 * scale, "L": 6.4 * scale}
    assert dict(result.elements[0][0].values) == pytest.approx(expected, rel=1e-4)
    assert result.warnings == []


@pytest.mark.parametrize("pole", [0.0, 0.8])
def test_standard_errors_match_the_scatter(pole):
    found = []
    for seed in range(20):
        noise = signal.lfilter([0.03], [1, -pole], np.random.default_rng(seed).normal(size=len(T)))
        found.append(fit_one(STEPS, simulate(*LAG, STEPS) + noise, before=[0]).elements[0][0])
    for key in ("K", "T", "L"):
        ratio = np.mean([e.errors[key] for e in found]) / np.std([e.values[key] for e in found])
        assert 0.6 < ratio < 1.6


def test_a_relay_test():
    u, y = closed_loop(0 * T, 0 * T, lambda error, _: np.sign(error + 0.03))
    result = fit_one(u, y, setpoints=np.zeros((len(T), 1)), before=[0])
    assert dict(result.elements[0][0].values) == pytest.approx({"K": 2, "T": 20, "L": 6}, rel=0.03)


def test_a_closed_loop_with_set_point_moves():
    u, y = closed_loop(STEP, 0 * T, lambda error, total: 0.6 * error + 0.03 * total)
    result = fit_one(u, y, model="auto")
    assert dict(result.elements[0][0].values) == pytest.approx({"K": 2, "T": 20, "L": 6}, rel=0.03)


@pytest.mark.parametrize("integral", [0.0, 0.03])
@pytest.mark.parametrize("load", [STEP, BINARY, 0 * T], ids=["step", "random", "noise"])
def test_a_closed_loop_without_them_is_refused(load, integral):
    u, y = closed_loop(0 * T, load, lambda error, total: 0.6 * error + integral * total)
    with pytest.raises(InputError, match=r"cannot be identified.*step the set point"):
        fit_one(u, y, model="auto")


@pytest.mark.parametrize(
    ("u", "y", "message"),
    [
        (0 * T + 50, simulate(*LAG, 0 * T + 1), "--input-before"),
        (STEP, 0 * T, "never moves"),
        (STEP, np.random.default_rng(0).normal(size=400), "no clear response"),
        (STEP, np.cumsum(np.random.default_rng(5).normal(size=400)), "no clear response"),
        (STEP, 3 * STEP, "sample faster"),
        ([STEP, 2 * STEP], simulate(*LAG, STEP), "one input at a time"),
        (STEP[36:44], STEP[36:44], "at least 10"),
    ],
)
def test_records_that_identify_nothing_are_refused(u, y, message):
    with pytest.raises(InputError, match=message):
        fit_one(u, y)


def test_a_short_test_fits_well_but_is_not_trusted():
    result = fit_one(STEP, noisy(simulate([2], [900, 1], 5, STEP), 0.02))
    assert result.fit_percent[0] > 97
    assert warned(result, "not pinned down")


def test_a_record_that_begins_at_the_step():
    result = fit_one(0 * T + 50, noisy(simulate(*LAG, 0 * T + 10)), before=[40])
    assert_lag(result)
    assert "u1 = 40" in result.notes[0]


@pytest.mark.parametrize("u", [np.r_[STEP[:70], 0 * STEP[:30], STEPS], np.r_[BINARY[50:150], BINARY[::-1]]])
def test_a_start_that_is_not_at_rest(u):
    result = fit_one(u[100:], noisy(simulate(*LAG, u)[100:]))
    assert_lag(result)
    assert warned(result, "not at rest")


def test_a_steady_drift_is_not_taken_for_dynamics():
    result = fit_one(STEPS, noisy(simulate(*LAG, STEPS)) + T / 800, model="auto")
    assert_lag(result)
    assert warned(result, "drifts by 0.")


def test_uneven_sampling_spikes_and_missing_values():
    keep = (np.random.default_rng(0).random(len(T)) < 0.7) | (np.diff(STEPS, prepend=0) != 0)
    u, y = STEPS[keep], noisy(simulate(*LAG, STEPS))[keep]
    y[[0, 50, 51, 200]], y[100:110], u[80] = [0, 900, 900, 48], np.nan, 7
    result = fit_one(u, y, T[keep])
    assert_lag(result)
    assert warned(result, "4 spikes") and warned(result, "left no trace")
    assert result.records[0].used.sum() == len(y) - 14


def test_a_one_sample_pulse_that_the_output_answers_is_kept():
    u = STEP + 10 * (T == 200)
    result = fit_one(u, noisy(simulate(*LAG, u)))
    assert_lag(result)
    assert result.warnings == []


def test_a_move_in_a_gap_does_not_bias_the_dead_time():
    keep = (T < 160) | (T > 185)
    result = fit_one(STEPS[keep], noisy(simulate(*LAG, STEPS))[keep], T[keep])
    assert_lag(result)
    assert warned(result, "gap after t = 159")


def test_coarse_reversed_and_restarted_clocks():
    y = noisy(simulate(*LAG, STEPS))
    assert_lag(fit_one(STEPS, y, T // 5 * 5))
    assert_lag(fit_one(STEPS[::-1], y[::-1], T[::-1]))
    assert_lag(fit_one(STEPS, y, T % 300))
    with pytest.raises(InputError, match="row 201: time goes back from 199 to 0"):
        fit_one(STEPS, y, T % 200)


def test_a_window_leaves_out_a_disturbance_and_knows_the_earlier_input():
    test = record(STEP, noisy(simulate(*LAG, STEP)) + 5 * (T > 300))
    assert_lag(fit_records([test], "fopdt", start=40, end=300))
    with pytest.raises(InputError, match="runs from t = 0 to t = 399"):
        fit_records([test], start=500)


def test_two_loops():
    u = [STEPS, BINARY]
    y1 = simulate([12.8], [16.7, 1], 1, u[0]) + simulate([-18.9], [21, 1], 3, u[1])
    y2 = simulate([-19.4], [14.4, 1], 3, u[1])
    result = fit_one(u, [noisy(y1, 0.002), noisy(y2, 0.002, 1)])
    found = [value for row in result.elements for e in row for value in e.values.values()]
    assert found == pytest.approx([12.8, 16.7, 1, -18.9, 21, 3, 0, -19.4, 14.4, 3], rel=0.03)
    assert result.G[1][0] == "0"
    assert warned(result, "u1 -> y2 is not pinned down")


def test_a_long_record_with_fast_dynamics():
    u = np.repeat(np.random.default_rng(0).integers(0, 2, 2000), 15) * 1.0
    assert_lag(fit_one(u, noisy(simulate(*LAG, u), 0.1)), rel=0.01)


def test_several_records_become_ranges():
    plants = [([4.1], [30, 1], 6), ([4.8], [20, 1], 10), ([4.2], [22, 1], 7)]
    result = fit_records([record(STEP, simulate(*plant, STEP)) for plant in plants], "fopdt")
    plant = result.problem()["plant"]
    assert plant["G"] == "K*exp(-L*s)/(T*s + 1)"
    for name, expected in {"K": (4.45, 4.1, 4.8), "T": (25, 20, 30), "L": (8, 6, 10)}.items():
        assert tuple(plant["parameters"][name].values()) == pytest.approx(expected, rel=1e-3)


def test_ranges_span_overdamped_and_underdamped_records():
    tests = [record(STEP, simulate([1], [100, 20 * zeta, 1], 2, STEP)) for zeta in (0.5, 1.3)]
    result = fit_records(tests, "sopdt")
    assert result.parameters["zeta"] == pytest.approx((0.9, 0.5, 1.3), rel=1e-3)
    matrix = ExpressionMatrix([[result.problem()["plant"]["G"]]], list(result.parameters))
    assert matrix.at({name: r.min for name, r in result.parameters.items()}).shape == (1, 1)


def test_a_response_that_one_record_lacks_widens_only_its_gain():
    direct, cross = simulate(*LAG, STEPS), simulate([1], [10, 1], 3, BINARY)
    tests = [record([STEPS, BINARY], noisy(direct + k * cross, 0.002)) for k in (0, 1)]
    result = fit_records(tests, "fopdt")
    assert result.parameters["K_1_2"] == pytest.approx((0.5, 0, 1), abs=0.01)
    assert result.elements[0][1].delay == pytest.approx(3, rel=0.03)


def test_records_with_opposite_gains_are_refused():
    up = record(STEP, simulate(*LAG, STEP))
    with pytest.raises(InputError, match="both signs"):
        fit_records([up, replace(up, outputs=-up.outputs)], "fopdt")
