"""BLT, Lee's rule and Mp-GM for several loops."""

import numpy as np
import pytest
from pytest import approx

import autotune
from autotune.methods.multiloop import lee_rule
from tests.discrete_loops import WOOD_BERRY


def test_blt_and_lees_rule_stand_beside_a_result():
    result = autotune.tune("wood_berry", {"solver.name": "none"})
    blt = result.baselines["BLT"].controller
    assert np.diagonal(blt.Kp) == approx([0.375, -0.0754], rel=3e-3)
    assert np.diagonal(blt.Kp) / np.diagonal(blt.Ki) == approx([8.29, 23.6], rel=3e-3)
    assert (
        result.baselines["Lee"].stable
        and result.baselines["Lee"].metrics["iae"] < result.baselines["BLT"].metrics["iae"]
    )


def test_lees_rule_gives_the_published_gains():
    Kc, Ki = lee_rule(WOOD_BERRY)(4.55)
    assert Kc == approx([0.24, -0.10], abs=0.005)
    assert Kc / Ki == approx([8.36, 7.46], rel=0.01)


def test_the_rules_follow_the_pairing():
    swapped = [row[::-1] for row in WOOD_BERRY.text()]
    blt = autotune.tune({"plant": {"G": swapped}, "solver": {"name": "none"}}).baselines["BLT"].controller
    assert blt.Kp == approx(np.array([[0, -0.0754], [0.375, 0]]), rel=3e-3)


@pytest.mark.parametrize(
    ("name", "computed", "printed"),
    [
        ("wood_berry_smith_paper", 4.184, (3.95, 10.75)),
        ("wood_berry_loh", 4.416, (4.24, 11.58)),
        ("wood_berry_lee", 1.164, (1.17, 7.75)),
        ("wood_berry_ho", 2.119, (2.12, 8.12)),
    ],
)
def test_the_total_variations_of_the_smith_paper(name, computed, printed):
    changes = {"goal": {"subject_to": ["tv_load <= 100"], "defaults": False}}
    case = autotune.load(name, changes)
    found = (autotune.tune(case) if "smith" in name else autotune.check(case)).metrics
    assert found["tv"] == approx(computed, rel=0.01)
    assert found["tv"] == approx(printed[0], rel=0.06)
    # The paper counts the two load steps themselves. Its own design's figure for loads does not reproduce.
    if "smith" not in name:
        assert found["tv_load"] + 2 == approx(printed[1], rel=0.01)


LOOPS = {"K1*exp(-L1*s)/(0.2*s+1)": ("K1", 18.7, "L1", 0.5), "K2*exp(-L2*s)/(s+1)": ("K2", 1, "L2", 1)}


def _mp_gm(texts, solver):
    G = [[text if text == row else "0" for text in texts] for row in texts]
    numbers = [LOOPS[text] for text in texts]
    ranges = {own[k]: f"{own[k + 1]} +- 20%" for own in numbers for k in (0, 2)}
    goal = {"minimize": {"iae": 1, "iae_load": 0.1}, "subject_to": ["Mp <= 1.05", "GM_mismatch >= 2.4"]}
    problem = {"plant": {"G": G, "parameters": ranges}, "method": "mp_gm", "goal": goal}
    return autotune.tune(problem, {"solver.name": solver})


@pytest.mark.slow
def test_the_rule_on_a_diagonal_plant_is_that_of_each_loop():
    found = _mp_gm(list(LOOPS), "none").variables
    assert [found[name] for name in ("lambda1_1", "alpha_1", "lambda1_2", "alpha_2")] == approx(
        [0.5235, 1.5477, 1.047, 3.0955], rel=2e-3
    )


@pytest.mark.slow
def test_the_optimum_on_a_diagonal_plant_is_that_of_each_loop():
    both, apart = _mp_gm(list(LOOPS), "auto"), [_mp_gm([text], "auto") for text in LOOPS]
    assert both.feasible and both.objective == approx(sum(one.objective for one in apart), rel=2e-3)
    for k, one in enumerate(apart, start=1):
        assert both.variables[f"lambda1_{k}"] == approx(one.variables["lambda1"], rel=0.02)
