"""Peaks and moves after a step, noise, fragility, rules on one output, and the causes of instability."""

import numpy as np
import pytest
from pytest import approx

import autotune
from autotune import PID, InputError, Link, Network
from tests.discrete_loops import ERROR, LOOPS, WOOD_BERRY, block, compared
from tests.oracle import judge
from tests.support import confirmed, in_python

NAMES = [
    "peak_load",
    "peak_dist",
    "input_peak",
    "input_peak_load",
    "input_peak_dist",
    "input_rate_load",
    "input_rate_dist",
    "tv_load",
    "tv_dist",
    "input_noise",
    "peak_time",
    "offset",
    "crossover",
    "setting_margin",
]
COLUMN = {"G": WOOD_BERRY.text(), "inputs": ["reflux", "steam"], "outputs": ["top", "bottom"]}


def figures(plant, controller, *names):
    result = autotune.check({"plant": plant, "goal": {"minimize": dict.fromkeys(names, 1)}}, controller)
    return {name: result.metrics[name] for name in names}


def test_a_level_under_p_control():
    plant = {"G": "-0.1/s", "Gd": "0.1/s", "noise": 0.2}
    expected = {
        "peak_dist": 2,
        "input_peak_dist": 1,
        "input_rate_dist": 0.05,
        "tv_dist": 1,
        "input_peak": 0.5,
    }
    expected |= {"crossover": 0.05, "offset": 0, "peak_time": np.inf, "input_noise": 0.1, "setting_margin": 1}
    assert figures(plant, PID(-0.5), *expected) == approx(expected, rel=1e-3)


def test_a_second_order_loop():
    found = figures({"G": "1/(s+1)^2"}, PID(4), "peak_time", "offset", "crossover", "setting_margin")
    assert list(found.values()) == approx([np.pi / 2, 0.2, np.sqrt(3), 1.25], rel=1e-3)


@pytest.mark.parametrize("step", [0, 0.7])
@pytest.mark.parametrize("name", ["pid", "smith", "full_pi"])
def test_against_the_oracle(name, step):
    plant, controller, _ = LOOPS[name]
    Gd = [["2*exp(-0.9*s)/((3*s+1)*(s+1))"]] * plant.shape[0]
    given = {
        "G": plant.G.text(),
        "Gd": Gd,
        "noise": 0.3,
        "sample_time": step,
        "input_span": 2,
        "output_span": 5,
        "measurement_filter": "1/(0.3*s+1)",
    }
    verdict = judge(in_python(autotune.load({"plant": given})), controller.to_dict(), NAMES)
    for metric, value in figures(given, controller, *NAMES).items():
        assert value == approx(verdict.metrics[metric], rel=3e-3, abs=2 * verdict.errors[metric] + 1e-9), (
            metric
        )


def test_a_disturbance_span_scales_its_metrics_and_its_name_serves_a_scenario():
    plant = {"G": "1/(s+1)", "Gd": "2/(s+1)", "disturbances": "feed"}
    plain, spanned = (figures(plant | more, PID(1, 1), "iae_dist") for more in ({}, {"disturbance_span": 5}))
    assert (plain["iae_dist"], spanned["iae_dist"]) == approx((2, 10), rel=1e-3)
    trace = autotune.simulate({"plant": plant}, PID(1, 1), scenario={"events": [{"disturbance": "feed"}]})
    assert trace.iae == approx([2], rel=0.02)


@pytest.mark.parametrize(
    ("name", "weak"), [("full_pi", None), ("no_integrity", "reflux"), ("smith_inverted", None)]
)
def test_integrity(name, weak):
    result = autotune.check({"plant": COLUMN}, LOOPS[name][1])
    assert result.metrics["integrity"] == (weak is None)
    assert [w for w in result.warnings if "integrity" in w and str(weak) in w] or not weak
    assert figures(COLUMN, LOOPS[name][1], "integrity[steam]") == {"integrity[steam]": 1}


def test_integrity_as_a_rule_costs_performance_and_holds():
    result = confirmed(autotune.tune("wood_berry", {"goal.subject_to": ["mu_rp < 1", "integrity"]}))
    assert 14.95 < result.objective < 18.8  # between the free optimum and `terms`


def test_with_a_spare_input_the_optimum_keeps_clear_of_losing_integrity():
    G = [
        ["-1.87*exp(-1.4*s)/(21.9*s+1)", "0.67*exp(-4.8*s)/(17.1*s+1)", "1.95*exp(-4*s)/(20.6*s+1)"],
        ["0.49*exp(-2.2*s)/(5.8*s+1)", "-0.74*exp(-4.4*s)/(6.7*s+1)", "-0.87*exp(-2.7*s)/(21.8*s+1)"],
    ]
    goal = {"minimize": "iae", "subject_to": ["Ms <= 1.7", "integrity"]}
    result = confirmed(autotune.tune({"plant": {"G": G}, "method": {"name": "gimc"}, "goal": goal}))
    gain, Ki = np.array([[-1.87, 0.67, 1.95], [0.49, -0.74, -0.87]]), result.controller.Ki
    # The slowest poles are minus the eigenvalues of G(0) Ki. They must survive gains typed to four digits.
    for working in 1 - np.eye(3):
        assert np.linalg.eigvals(gain * working @ Ki).real.min() > 1e-3 * np.abs(gain @ Ki).max()


def test_one_output_of_separate_loops_is_that_loop_alone():
    G, gains = ["exp(-s)/(3*s+1)", "2*exp(-2*s)/(5*s+1)"], [(1.2, 0.6), (0.5, 0.2)]
    plant = COLUMN | {"G": [[G[0], "0"], ["0", G[1]]]}
    pid = PID(*map(np.diag, zip(*gains, strict=True)))
    for metric in (
        "iae",
        "overshoot",
        "settling_time",
        "peak_load",
        "tv",
        "Ms",
        "Mp",
        "GM",
        "PM",
        "noise_gain",
        "disk_margin",
    ):
        for k, names in enumerate((("top", "reflux"), ("2", "Bottom"))):
            (alone,) = figures({"G": G[k]}, PID(*gains[k]), metric).values()
            assert list(figures(plant, pid, *(f"{metric}[{n}]" for n in names)).values()) == approx(
                [alone] * 2, rel=2e-3
            )


def test_a_rule_on_one_output_leaves_the_other_free():
    goal = {"minimize": "iae", "subject_to": ["Ms <= 2", "overshoot[top] <= 0.5"]}
    result = autotune.tune({"plant": COLUMN, "goal": goal, "method": "imc_pid"})
    trace = autotune.simulate(result, scenario={"events": [{"setpoint": "top"}]})
    assert result.feasible and trace.y[:, 0].max() <= 1.0055
    assert "overshoot[top]" in result._repr_html_()


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        ("Ms[tpo] < 2", "did you mean 'top'"),
        ("mu_rp[top] < 1", "whole plant"),
        ("input_noise < 1", r"\[plant\] noise"),
    ],
)
def test_a_rule_that_cannot_apply(rule, cause):
    with pytest.raises(InputError, match=cause):
        autotune.tune({"plant": COLUMN, "goal": {"subject_to": rule}})


SHARED = [
    ["1.084s^2+1.591s+0.4912", "0.4433s^2+0.5085s+0.05163"],
    ["0.9825s^2+1.15s+0.2048", "1.147s^2+s-0.1813"],
]


@pytest.mark.parametrize(
    ("plant", "controller", "cause"),
    [
        (
            {"G": [[f"({top})/(s^3+1.3s^2+0.1577s-0.1172)" for top in row] for row in SHARED]},
            PID(1.5 * np.eye(2), 0.3 * np.eye(2)),
            "pole at 0.23 is counted 2 times",
        ),
        ({"G": "1/(s-1)"}, Network.feedback(block("(s-1)/s")), "cancels the plant's unstable pole at 1"),
        ({"G": "s/(s+1)^2"}, PID(1, 1), "hidden pole at s = 0"),
        ({"G": "-1/(s+1)"}, PID(1, 1), 'action = "direct"'),
        (
            {"G": "1/(s-1)"},
            Network(
                "imc", [*ERROR, Link("Q", "e", "u", block("(s-1)/(s+1)")), *compared("u", block("1/(s-1)"))]
            ),
            "internal model",
        ),
        (
            {"G": [["1/(s+1)", "2/(s+1)"], ["2/(s+1)", "1/(s+1)"]]},
            PID(np.eye(2) / 9, np.eye(2) / 9),
            "negative determinant",
        ),
        ({"G": "exp(-30s)"}, PID(0.2, 0.02, 1, 0.5), "2.2 at high frequency"),
        ({"G": "1/s", "sample_time": 3}, PID(1), "sample time of 3 is too long"),
    ],
)
def test_an_unseen_cause_of_instability_is_named(plant, controller, cause):
    assert cause in autotune.check({"plant": plant}, controller).warnings[0]


def test_two_separate_unstable_loops_are_not_taken_for_one_pole():
    plant = {"G": [["1/(s-1)", "0"], ["0", "1/(s-1)"]]}
    assert autotune.check({"plant": plant}, PID(np.eye(2) / 2)).warnings == ["the closed loop is unstable"]


@pytest.mark.parametrize("beyond", [1e-3, 1e-5, 1e-7])
def test_a_resonance_that_just_reaches_unit_gain_counts(beyond):
    # The peak of 1/(s^2 + 2 z s + 1) is 1/(2 z sqrt(1 - z^2)), at a frequency of sqrt(1 - 2 z^2).
    z = 0.013
    found = figures(
        {"G": f"1/(s^2+{2 * z}s+1)"}, PID(2 * z * np.sqrt(1 - z**2) * (1 + beyond)), "PM", "crossover"
    )
    assert found["crossover"] == approx(np.sqrt(1 - 2 * z**2), rel=1e-3) and found["PM"] == approx(90, abs=3)
