"""Cascades, against reference optima, the Maclaurin rule and the oracle."""

import numpy as np
import pytest
from pytest import approx

import autotune
from autotune import InputError
from tests.oracle import judge
from tests.structures import INNER, LAG, PROBLEMS, tuned

GOAL = {"minimize": {"iae": 1, "iae_load": 1}, "subject_to": ["Ms <= 1.6"]}


def cascade(outer=LAG, inner=INNER, **tables):
    return {"plant": {"G": outer, "inner": inner}, "method": {"form": "PI"}, "goal": GOAL} | tables


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outer", "inner", "best", "single"),
    [
        (LAG, INNER["G"], 29.99 + 2.204, 84.6),
        ("(1-0.6*s)*exp(-s)/(6*s+1)", "1/((6*s+1)*(0.4*s+1))", 4.258 + 0.1327, 9.26),
    ],
)
def test_the_reference_optimum_is_reached_and_shown_beside_a_single_loop(outer, inner, best, single):
    problem = cascade(outer, {"G": inner})
    result = autotune.tune(problem)
    assert (result.status, result.stability, result.constraints[0].evidence) == (
        "feasible",
        "proved",
        "proved",
    )
    found = judge(problem, result.controller.to_dict(), ["Ms", "iae", "iae_load"]).metrics
    assert found["Ms"] <= 1.6 and found["iae"] + found["iae_load"] < 1.01 * best
    assert {name: result.metrics[name] for name in found} == approx(found, rel=2e-3)
    # The reference is the least load error of any one PI, and this one also serves the set point.
    alone = result.baselines["single loop"].metrics
    assert alone["Ms"] <= 1.6 and 0.99 * single < alone["iae_load"] < 1.3 * single


def test_the_seed_is_the_maclaurin_series_of_both_imc_controllers():
    method = {"form": "PID", "lambda_inner": 1, "lambda_outer": 6, "freedom": "lambda"}
    found = autotune.tune(cascade(method=method, solver={"name": "none"})).controller
    for pid, expected in ((found.inner, (3.444, 20.67, 0.645)), (found.outer, (5.833, 105, 4.8))):
        Kp, Ki, Kd = (gain.item() for gain in (pid.Kp, pid.Ki, pid.Kd))
        assert (Kp, Kp / Ki, Kd / Kp) == approx(expected, rel=2e-3)


def test_each_place_of_breaking_the_loop_has_its_own_peak():
    rules = [f"Ms[{place}] <= 9" for place in ("inner", "outer", "input")]
    controller = {"outer": {"Kp": 3, "Ki": 0.03}, "inner": {"Kp": 2.5, "Ki": 0.2}}
    result = autotune.check(cascade(controller=controller, goal={"subject_to": rules}))
    s = 1j * np.logspace(-3, 1, 40_000)
    inner = (2.5 + 0.2 / s) * 2 * np.exp(-2 * s) / (20 * s + 1)
    outer = (3 + 0.03 / s) * np.exp(-10 * s) / (100 * s + 1)
    peaks = [1 / abs(1 + L).min() for L in (inner, outer * inner / (1 + inner), inner * (1 + outer))]
    assert [check.value for check in result.constraints] == approx(peaks, rel=1e-4)
    assert result.metrics["Ms"] == approx(max(peaks), rel=1e-4)


def test_an_inner_loop_that_only_the_outer_one_stabilizes_is_not_stable():
    # With both closed, s^2 + 0.5 s + 0.5 = 0. With the outer in manual, the pole is at +0.5.
    problem = cascade("1/(s+1)", {"G": "1/(s-1)"}, goal={})
    result = autotune.check(
        problem | {"controller": {"outer": {"Kp": 2, "Kd": 0, "Ki": 0}, "inner": {"Kp": 0.5}}}
    )
    assert not result.stable and any("manual" in text for text in result.warnings)
    assert autotune.check(problem | {"controller": {"outer": {"Kp": 0.5}, "inner": {"Kp": 3}}}).stable


def test_a_parallel_cascade_is_the_series_one_with_the_paths_multiplied():
    parallel = cascade(f"({LAG})*({INNER['G']})", INNER | {"arrangement": "parallel"})
    series = tuned("cascade")
    assert autotune.check(parallel, series.controller).metrics == approx(series.metrics, rel=2e-3)


@pytest.mark.slow
def test_rules_are_proved_over_ranges_in_both_paths():
    ranges = {"K": {"nominal": 2, "min": 1.5, "max": 2.5}, "L": {"nominal": 10, "min": 7, "max": 13}}
    problem = cascade("exp(-L*s)/(100*s+1)", {"G": "K*exp(-2*s)/(20*s+1)"})
    problem["plant"]["parameters"] = ranges
    result = autotune.tune(problem)
    assert result.feasible and result.constraints[0].evidence == "proved"
    assert (
        1.59
        < judge(problem, result.controller.to_dict(), ["Ms"]).metrics["Ms"]
        <= result.constraints[0].bound
    )


def test_gains_in_percent_use_the_span_of_the_inner_measurement():
    problem = cascade(inner=INNER | {"span": 50}, block={"gain": "span", "digits": 3})
    problem["plant"] |= {"input_span": 100, "output_span": 200}
    result = autotune.tune(problem)
    outer, inner = (row["Kc"] for row in autotune.export(result).to_dict()["settings"])
    assert result.feasible and (outer, inner) == (float(f"{outer:.3g}"), float(f"{inner:.3g}"))
    assert result.controller.outer.Kp.item() == approx(outer * 50 / 200)
    assert result.controller.inner.Kp.item() == approx(inner * 100 / 50)


def test_a_retune_can_leave_the_inner_loop_alone():
    controller = {"outer": {"Kc": 6, "Ti": 80}, "inner": {"Kc": 1.5, "Ti": 15}}
    problem = cascade(controller=controller, goal={"subject_to": ["Ms <= 1.6"]})
    assert not autotune.check(problem).feasible
    result = autotune.retune(problem, freeze=["inner"])
    assert result.feasible and result.controller.inner.Kp.item() == 1.5
    assert judge(problem, result.controller.to_dict(), ["Ms"]).metrics["Ms"] == approx(1.6, rel=3e-3)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"method.name": "smith"}, "cannot use"),
        ({"plant.inner": None, "method.name": "cascade"}, "needs the path to its inner measurement"),
        ({"plant.inner.G": "s/(s+1)^2"}, "gain is zero at steady state"),
        ({"plant.G": [["1/(s+1)", "1/(2s+1)"]]}, "one input and one output"),
        ({"plant.inner.span": 10}, "together, or neither"),
    ],
)
def test_a_plant_that_a_cascade_cannot_serve_is_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        autotune.tune(PROBLEMS["cascade"], changes)


@pytest.mark.parametrize("gain", [0.4, 0.41, 0.43, 0.47])
def test_round_off_behind_three_integrators_is_no_crossing(gain):
    plant = {"G": "exp(-2*s)/(30*s+1)", "inner": {"G": f"{gain}/s"}}
    pids = {"outer": {"Kp": 2.04, "Ki": 0.0805}, "inner": {"Kp": 0.727, "Ki": 0.0469}}
    problem = {"plant": plant, "controller": pids, "goal": {"subject_to": "setting_margin >= 0.2"}}
    margin = autotune.check(problem).metrics["setting_margin"]
    for share, stable in ((0.99, True), (1.01, False)):
        weaker = {"controller.inner.Kp": 0.727 * (1 - share * margin)}
        assert autotune.check(autotune.load(problem, weaker)).stable == stable


def test_no_work_goes_into_a_proof_that_a_shared_integrator_rules_out(monkeypatch):
    """Sampled, both measurements hold the inner path's integrator. Giving up took seconds for each block."""
    monkeypatch.setattr("autotune.analysis.proof.branching.Proof.run", None)
    plant = {"G": "7 exp(-1.6s)/((35s+1)(3s+1))", "inner": {"G": "-1.8 exp(-0.9s)/s"}, "sample_time": 0.2}
    pids = {"outer": {"Kp": 0.06, "Ki": 0.002}, "inner": {"Kp": -0.1, "Ki": -0.004}}
    result = autotune.check({"plant": plant, "controller": pids})
    assert (result.stable, result.stability) == (True, "searched")
