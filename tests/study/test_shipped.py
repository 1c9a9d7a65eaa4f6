"""Every shipped study, against published figures and closed forms."""

import math

import pytest

from autotune.api.studies import run_study
from autotune.report.pages import study_page

pytestmark = pytest.mark.slow


def finished(name):
    study = run_study(name, workers=2)
    assert study.finished and not study.counts["failed"] and not study.warnings
    assert study.tables[0].title.split(",")[0] in study_page(study)
    return study


def test_papers():
    every = finished("papers").trials.fillna({"design": "computed"})
    inferred = every["part"].str.contains("own definitions")
    trials, ours = (
        every[~inferred],
        every[inferred].pivot(index="case", columns="design", values="objective").dropna(),
    )
    assert len(ours) == 5 and (ours["optimized"] < ours["computed"]).all()

    def figure(case, design, name):
        return trials[(trials["case"] == case) & (trials["design"] == design)][name].item()

    printed = {
        ("alatiqi", "ise"): 110.57,
        ("fermenter", "ise"): 132.85,
        ("hvac", "ise"): 123.0,
        ("inverse_response", "iae"): 2.9656,
        ("Skogestad's distillation", "mu_rp"): 5.7726,
        ("first order", "rise_time"): 10.98,
        ("lag_dominant", "alpha"): 4.4159,
        ("air_heater_1", "lambda1"): 64.534,
        ("PI of Ho", "iae_load"): 188.42,
    }
    assert {key: figure(key[0], "computed", key[1]) for key in printed} == pytest.approx(printed, rel=3e-3)
    assert figure("Boyd, full PID", "optimized", "low_frequency_error") <= 2.25
    assert figure("Smith, exact D", "optimized", "iae") < figure("wood_berry", "optimized", "iae") < 15.1
    assert set(trials["status"][trials["design"] == "optimized"]) == {"feasible"}


def test_lambda_rules():
    rules = [table.frame.iloc[0] for table in finished("lambda_rules").tables if "rule" in table.frame]
    assert len(rules) == 12
    assert [rule["a"] for rule in rules[:2]] == pytest.approx([math.log(9), math.log(50)], rel=2e-4)


def test_mp_gm_specs():
    study = finished("mp_gm_specs")
    thesis, best = (study.trials.iloc[k] for k in (0, study.best))
    assert (thesis["alpha"], thesis["status"]) == (pytest.approx(3.1023, rel=3e-3), "feasible")
    assert best["overshoot"] <= 10 and best["objective"] < thesis["objective"]


def test_wood_berry_front():
    trials = finished("wood_berry_front").trials.query("status == 'feasible'").set_index("limit.mu_rp")
    assert len(trials) >= 8 and (trials["mu_rp"] < trials.index).all() and trials["iae"][1.0] < 15.1
    assert (trials["iae"].pct_change()[1:] < 0.01).all()


def test_wood_berry_methods():
    trials = finished("wood_berry_methods").trials.set_index("design")
    assert (trials["mu_rp"] < 1).all()
    assert trials["iae"]["gimc PID"] < trials["iae"]["gimc PI"] < trials["iae"]["gimc PI, one lambda"]


def test_astrom_hagglund():
    study = finished("astrom_hagglund")
    assert study.counts["feasible"] == 3 * 133 and study.trials["Ms"].max() <= 1.4
    simc, pi, pid = study.trials["iae_load"].to_numpy().reshape(133, 3).T
    assert (pid <= pi).all() and (pi <= 1.002 * simc).all()
