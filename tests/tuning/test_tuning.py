"""The path from goal to result: defaults, limits of time, and what a result promises."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import autotune
from autotune import PID, Result
from autotune.api.design import problem_object
from autotune.tuning.run import tune
from autotune.tuning.watch import Watch
from tests.support import FOPDT, confirmed, problem

few = settings(derandomize=True, deadline=None, database=None, max_examples=5)


def test_an_objective_or_a_switch_drops_the_default_rules():
    assert autotune.tune(problem(FOPDT, minimize="ise", form="PI")).constraints == []
    result = autotune.tune(problem(FOPDT, "GM >= 4", form="PI"), {"goal.defaults": False})
    assert [check.rule for check in result.constraints] == ["GM >= 4"]
    assert set(result.goal["minimize"]) == {"iae", "iae_load"}


@pytest.mark.slow
def test_weights_add_mu_to_the_default_goal():
    result = confirmed(autotune.tune("wood_berry", {"goal": None}))
    assert [check.metric for check in result.constraints] == [
        "Ms",
        "noise_gain",
        "mu_rp",
        "setting_margin",
        "integrity",
    ]


@pytest.mark.parametrize(
    "rules",
    [
        ("settling_time <= 40", "overshoot <= 5"),
        ("rise_time <= 6", "undershoot <= 0", "tv <= 2"),
        ("GM >= 3", "PM >= 60", "delay_margin >= 6"),
        ("Mp <= 1", "disk_margin >= 0.9", "gamma >= 0.95"),
        ("itae <= 60", "ise_load <= 6", "low_frequency_error <= 7"),
    ],
)
def test_any_metric_can_be_a_rule(rules):
    result = confirmed(autotune.tune(problem(FOPDT, *rules, minimize="iae_load", form="PI")))
    assert any(check.active for check in result.constraints)


def test_a_margin_can_be_maximized():
    data = problem("exp(-s)/(s+1)", "low_frequency_error <= 2", form="PI")
    result = autotune.tune(data, {"goal.maximize": "GM"})
    scan = [
        autotune.check(problem("exp(-s)/(s+1)"), PID(Kp, 0.5)).metrics["GM"]
        for Kp in np.arange(0.1, 0.6, 0.05)
    ]
    assert result.metrics["GM"] == approx(max(scan), rel=0.01)


def test_a_rule_is_met_only_as_written():
    def met(rule):
        return autotune.check(problem("1/(4s+1)", rule), PID(2, 0.5)).feasible

    assert met("Mt <= 1") and not met("Mt < 0.9999999") and not met("iae <= 1.9999")


def test_a_plant_without_dead_time_has_no_finite_optimum():
    result = autotune.tune(problem("1/(10s+1)", "Ms <= 1.6", minimize="iae"))
    assert any("bound, not a rule" in warning for warning in result.warnings)


def test_a_users_bound_holds_and_is_reported():
    result = autotune.tune(problem(FOPDT, "Ms <= 2", minimize="iae", form="PI", bounds={"Kp": [0, 0.5]}))
    assert result.controller.Kp.item() == approx(0.5)
    assert any("Kp = 0.5" in warning for warning in result.warnings)


@pytest.mark.parametrize("solver", ["scipy", "casadi"])
@pytest.mark.parametrize("after", [0, 3, 40])
def test_an_interrupted_run_returns_a_verified_design_no_worse_than_the_seed(solver, after):
    watch = Watch(interrupted=not after)
    watch.progress = lambda count, *_: setattr(watch, "interrupted", count >= after)
    result = tune(problem_object("wood_berry", {"solver.name": solver}), watch)
    assert (result.solver.stop, result.status) == ("interrupted", "feasible")
    assert result.objective <= result.seed.metrics["iae"]
    assert after < 40 or result.objective < 19.5
    assert autotune.check("wood_berry", result).feasible


def test_a_time_limit_stops_the_search():
    result = autotune.tune("wood_berry", {"solver.time_limit": 1e-6})
    assert (result.solver.stop, result.objective) == ("time limit", result.seed.metrics["iae"])


@pytest.mark.parametrize("method", ["imc_pid", "smith"])
def test_a_result_survives_strict_json_and_repeats(method):
    result = autotune.tune(problem("1/(s+1)^2", "GM >= 2", name=method), {"solver.name": "none"})
    data = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert data["metrics"]["GM"] is None and data["constraints"][0]["met"]
    again = Result.from_dict(data)
    assert again.to_dict() == data
    assert autotune.tune(again.case).metrics == result.metrics


def test_switching_the_method_of_a_file_ignores_the_old_form():
    result = autotune.tune("optimal_pi", {"method.name": "imc"})
    assert result.feasible and any("method.form" in warning for warning in result.warnings)


def test_a_number_is_a_first_order_measurement_filter():
    plant = autotune.load(problem(FOPDT, plant={"measurement_filter": 2.5})).plant
    assert plant.measurement_filter == autotune.parse("1/(2.5s+1)")


def test_a_library_call_writes_no_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    autotune.tune("optimal_pi")
    assert list(tmp_path.iterdir()) == []


def test_a_filter_and_a_sample_time_slow_the_design():
    instruments = {"measurement_filter": {"butterworth": 2, "cutoff": 1}, "sample_time": 1}
    plain, slowed = (
        autotune.tune(problem(FOPDT, "Ms <= 1.6", plant=p, form="PI")) for p in ({}, instruments)
    )
    confirmed(slowed, also=["iae"])
    assert not autotune.check(slowed.case, plain).feasible


@pytest.mark.slow
def test_an_ill_conditioned_plant_is_guarded_against_gain_errors():
    G = autotune.load("skogestad_distillation").plant.G
    result = autotune.tune(problem(G.text()))
    for errors in ([1.2, 0.8], [0.8, 1.2]):
        wrong = G @ autotune.TransferMatrix.static(np.diag(errors))
        assert autotune.check(problem(wrong.text()), result).metrics["Ms"] < 3.5


def scaled(shape, gain, time):
    texts = [text.replace("s", f"({time!r}*s)") for row in shape for text in row]
    return np.reshape([f"{gain!r}*{text}" for text in texts], np.shape(shape)).tolist()


TWO = [["exp(-s)/(5*s+1)", "0.5*exp(-2*s)/(7*s+1)"], ["-0.4*exp(-3*s)/(4*s+1)", "2*exp(-s)/(6*s+1)"]]
powers = st.integers(-4, 4).map(lambda k: 10.0**k)


@pytest.mark.parametrize("shape", [[["(1-s)*exp(-s)/((4*s+1)*(2*s+1))"]], [["exp(-s)/s"]], TWO])
@few
@given(gain=powers, time=powers)
@pytest.mark.slow
def test_units_do_not_matter(shape, gain, time):
    old, new = (autotune.tune(problem(G)).controller for G in (shape, scaled(shape, gain, time)))
    for a, b in ((new.Kp, old.Kp), (new.Ki * time, old.Ki), (new.Kd / time, old.Kd)):
        assert a * gain == approx(b, abs=0.01 * np.abs(b).max())


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gimc", "imc_pid"])
@few
@given(rows=st.permutations([0, 1]), columns=st.permutations([0, 1]))
def test_reordering_loops_reorders_the_controller(method, rows, columns):
    def tuned(G):
        return autotune.tune(problem(G, "Ms <= 1.6", minimize="ise", name=method)).controller.Ki

    expected = tuned(TWO)[np.ix_(columns, rows)]
    assert tuned(np.array(TWO)[np.ix_(rows, columns)].tolist()) == approx(
        expected, abs=0.02 * np.abs(expected).max()
    )


@pytest.mark.slow
@settings(few, max_examples=10)
@given(
    st.floats(0.1, 30),
    st.floats(0, 3),
    st.floats(1.2, 2),
    st.floats(0.01, 0.5),
    st.sampled_from(["PI", "PID"]),
)
def test_tightening_a_rule_never_helps(lag, second, Ms, more, form):
    G = f"exp(-s)/(({lag}*s+1)*({round(second, 2)}*s+1))"
    tight, loose = (
        autotune.tune(problem(G, f"Ms <= {M}", minimize="iae_load", form=form)) for M in (Ms, Ms + more)
    )
    assert tight.feasible and loose.feasible
    assert tight.objective >= 0.99 * loose.objective
