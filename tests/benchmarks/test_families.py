"""Slices of the campaign's families, and proof that exported code is what is judged."""

import pytest
from pytest import approx

import autotune
from studies.benchmarks import campaign, planted_problems
from tests.oracle import judge, known

TIME_LIMIT = 600  # never reached, so that the outcome does not depend on the clock
QUICK = {"sampled": (1, 3, 4, 5, 13), "planted": (0, 1, 2, 3, 4), "shared": (0, 1, 2)}
QUICK |= {"cascade": (1, 3, 10), "feedforward": (0, 2), "schedule": (10,), "unstable": (0, 4, 6)}
_SLOW = {"sampled": 15, "planted": 7, "feedforward": 4, "schedule": 7, "unstable": 8, "mp_gm_loops": 2}
SLOW = [
    pytest.param(*case, marks=pytest.mark.slow) for case in (*_SLOW.items(), ("shared", 6), ("shared", 7))
]


@pytest.mark.parametrize(
    ("family", "seed"), [(family, seed) for family in QUICK for seed in QUICK[family]] + SLOW
)
def test_the_oracle_confirms_the_design(family, seed):
    *_, outcome = campaign.stages(seed, TIME_LIMIT, family)
    assert outcome.name == "solved", outcome.detail


@pytest.mark.parametrize("seed", QUICK["planted"])
def test_the_planted_controller_meets_its_rules(seed):
    drawn = planted_problems.draw(seed)
    claim = {"status": "feasible", "stable": True, "controller": drawn.planted, "goal": {}, "metrics": {}}
    assert campaign.assess(drawn.problem, claim).name == "solved"
    assert drawn == planted_problems.draw(seed)


def test_a_claim_that_holds_only_for_the_continuous_loop_is_caught():
    # Version 0.1.0 called this design feasible, having counted the sample time as a dead time of 0.05.
    problem = {"plant": {"G": [["1/(10*s+1)"]], "sample_time": 0.1}}
    pid = autotune.PID(118.206, 672.002, 2.26603, 0.00267473)
    claim = {
        "status": "feasible",
        "stable": True,
        "controller": pid.to_dict(),
        "goal": {"subject_to": ["Ms <= 1.6"]},
        "metrics": {},
    }
    assert campaign.assess({"plant": {"G": [["exp(-0.05*s)/(10*s+1)"]]}}, claim).name == "solved"
    code = autotune.export(problem, pid, to="python").text
    assert campaign.assess(problem, claim, code).name == "wrong"
    found = judge(problem, pid.to_dict(), ["Ms", "GM"], code=code).metrics
    assert found == approx({"Ms": 5.48, "GM": 1.223}, rel=2e-3)


@pytest.mark.parametrize("method", ["imc_pid", "imc", "smith"])
def test_the_exported_code_is_the_controller_that_the_manual_describes(method):
    problem = {"plant": {"G": "2*exp(-3*s)/(10*s+1)", "sample_time": 0.7}, "method": {"name": method}}
    result = autotune.tune(problem, {"solver.name": "none"})
    controller, code = result.controller.to_dict(), autotune.export(result, to="python").text
    names = known(problem, controller)
    described = judge(problem, controller, names).metrics
    assert judge(problem, controller, names, code=code).metrics == approx(described, rel=1e-5, abs=1e-6)


def test_the_code_of_a_spare_input_hides_no_integrator():
    problem = {"plant": {"G": [["exp(-s)/(3*s+1)", "0.5/(s+1)"]], "sample_time": 0.3}}
    pid = autotune.PID([[0.5], [0.3]], [[0.2], [0.1]])
    code = autotune.export(problem, pid, to="python").text
    described = judge(problem, pid.to_dict(), ["Ms", "iae"]).metrics
    assert described and judge(problem, pid.to_dict(), ["Ms", "iae"], code=code).metrics == approx(described)
