import numpy as np
import optuna
import pytest
from pandas.testing import assert_frame_equal

from autotune.api.studies import load_study, load_trial, rerun_trial, run_study
from autotune.study.findings.tables import on_front
from tests.study.support import IMC, figures


def search(trials):
    over = {"method.lambda": {"from": 0.5, "to": 20, "log": True}}
    table = {
        "over": over,
        "start": {"method.lambda": 10},
        "subject_to": "noise_gain <= 2.5",
        "trials": trials,
    }
    return {"problem": IMC, "search": table}


@pytest.fixture(scope="module")
def searched():
    return run_study(search(26))


def test_a_search_starts_at_its_start_and_closes_in_on_the_limit(searched):
    # iae = lambda + 1 and noise_gain = 5/lambda, so the best lambda is 2.
    assert searched.trials["lambda"][0] == 10
    assert 2 <= searched.trials["lambda"][searched.best] < 2.3
    assert set(searched.trials["status"][searched.trials["lambda"] < 1.99]) == {"infeasible"}


@pytest.mark.slow
def test_a_search_that_is_extended_goes_the_same_way(searched, tmp_path):
    run_study(search(13), db=tmp_path / "a.db")
    longer = run_study(search(18), db=tmp_path / "a.db")
    assert_frame_equal(figures(longer), figures(searched)[:18])
    assert run_study(search(2), seed=1).trials["lambda"][1] != searched.trials["lambda"][1]


def test_a_search_resumes_from_trials_that_another_sampler_chose(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(optuna.samplers, "TPESampler", lambda **_: optuna.samplers.RandomSampler(7))
        first = run_study(search(4), db=tmp_path / "a.db")
    resumed = run_study(search(6), db=tmp_path / "a.db")
    assert_frame_equal(resumed.trials[:4], first.trials)
    assert resumed.finished and len(resumed.trials) == 6


def test_few_choices_are_each_tried_once_and_tuned_by_the_inner_solver():
    over = {
        "method.name": ["imc", "imc_pid"],
        "method.form": {"values": ["PI", "PID"], "when": {"method.name": "imc_pid"}},
    }
    common = {"solver.name": "scipy", "method.freedom": "lambda", "limit.Ms": 1.4}
    study = run_study({"problem": IMC, "set": common, "search": {"over": over, "minimize": "iae"}})
    assert list(study.trials["method.form"].fillna("")) == ["", "PI", "PID"]
    assert list(study.trials["Ms"]) == pytest.approx([1.4] * 3, rel=5e-3)
    assert study.best == study.trials["iae"].idxmin() and study.finished


def test_a_front_by_limits_is_warm_started_from_tight_to_loose(tmp_path):
    db = tmp_path / "a.db"
    front = {"metrics": ["iae", "noise_gain"], "limits": {"noise_gain": [5, 1, 2.5]}, "chain": 2}
    study = run_study({"problem": IMC, "set": {"solver.name": "scipy"}, "front": front}, db=db)
    assert list(study.tables[0].frame["iae"]) == pytest.approx([6, 3, 2], rel=5e-3)
    assert study.plots[0].frame["on_front"].all()
    stored = optuna.load_study(study_name="study", storage=f"sqlite:///{db}")
    assert {t.user_attrs["number"]: t.user_attrs["record"].get("after") for t in stored.trials} == {
        0: None,
        1: 0,
        2: None,
    }
    assert len(stored.best_trials) == 3
    assert rerun_trial("study:1", db).history == load_trial("study:1", db).history


def test_nsga2_finds_a_three_way_front_over_the_methods_variables(tmp_path):
    front = {"metrics": ["iae", "noise_gain", "delay_margin"], "trials": 18, "population": 6}
    run_study({"problem": IMC, "front": front, "subject_to": "iae < 9"}, db=tmp_path / "a.db")
    table = load_study("study", tmp_path / "a.db").tables[0].frame
    assert len(table) > 8 and table["iae"].max() < 9
    assert list((table["iae"] - 1) * table["noise_gain"]) == pytest.approx([5] * len(table), rel=0.03)


@pytest.mark.parametrize("metrics", [2, 3])
def test_the_front_is_what_nothing_beats(metrics):
    costs = np.unique(np.random.default_rng(metrics).integers(0, 12, (80, metrics)), axis=0)[::-1]
    beaten = [any((other <= row).all() and (other < row).any() for other in costs) for row in costs]
    assert list(~on_front(costs)) == beaten
