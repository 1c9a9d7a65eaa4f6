"""Slices of the random campaign, and proof that its judge catches a false claim."""

import pytest

import autotune
from studies.benchmarks import campaign
from studies.benchmarks.random_problems import draw

# Problems that have a solution, and take little time.
QUICK = (2, 6, 14, 18, 21, 22, 31, 32, 33, 159, 160, 162, 163)
TIME_LIMIT = 600  # never reached, so that the outcome does not depend on the clock


@pytest.mark.parametrize("seed", QUICK)
def test_the_oracle_confirms_the_design(seed):
    *_, outcome = campaign.stages(seed, TIME_LIMIT)
    assert outcome.name == "solved", outcome.detail


def _small(problem):
    return len(problem["plant"]["G"]) <= 2 and "parameters" not in problem["plant"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [seed for seed in range(200, 250) if _small(draw(seed).problem)])
def test_no_fault_on_small_plants(seed):
    *_, outcome = campaign.stages(seed, TIME_LIMIT)
    assert outcome.name in ("solved", "infeasible", "refused"), outcome.detail


@pytest.fixture
def checked():
    problem = {
        "plant": {"G": [["exp(-s)/(s+1)"]]},
        "goal": {"minimize": "iae", "subject_to": ["Ms <= 1.6"]},
    }
    return problem, autotune.check(problem, autotune.PID(0.5, 0.5)).to_dict()


def test_a_true_claim_passes(checked):
    assert campaign.assess(*checked).name == "solved"


@pytest.mark.parametrize("Ki", [0.51, 5], ids=["past the limit", "unstable"])
def test_a_false_claim_of_feasibility_is_caught(checked, Ki):
    problem, result = checked
    result["controller"]["Ki"] = [[Ki]]
    assert campaign.assess(problem, result).name == "wrong"


def test_a_rule_that_was_relaxed_is_judged_as_the_user_wrote_it(checked):
    problem, result = checked
    problem["goal"]["subject_to"] = ["Ms <= 1.59"]
    assert campaign.assess(problem, result).name == "wrong"


def test_a_false_figure_is_caught(checked):
    problem, result = checked
    result["metrics"]["iae"] *= 1.005
    assert campaign.assess(problem, result).name == "misreported"


def test_without_an_objective_the_added_rules_are_judged_too(checked):
    problem, result = checked
    result["goal"]["subject_to"].append("GM >= 4")
    assert campaign.assess(problem, result).name == "solved"
    del problem["goal"]["minimize"]
    assert campaign.assess(problem, result).name == "wrong"


def test_metrics_that_the_oracle_does_not_know_are_skipped(checked):
    problem, result = checked
    problem["goal"]["subject_to"].append("overshoot[y] <= 50")
    result["metrics"]["novelty"] = 1.0
    assert campaign.assess(problem, result).name == "solved"
