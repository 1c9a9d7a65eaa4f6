"""The three readings under which the figures of the generalized IMC paper reproduce."""

import numpy as np
import pytest
from pytest import approx

import autotune

REAL = {"weights.blocks": "real_scalar"}
RULE = {"solver.name": "none", "goal.subject_to": ["mu_rp < 9"], "method.freedom": "lambda"}


def _published(name, changes):
    if name == "heat_integrated_published":
        return autotune.check(autotune.load(name, REAL))
    return autotune.tune(name, REAL | RULE | changes)


WOOD_BERRY = {"method.freedom": "terms", "method.lambda_P": 7, "method.lambda_I": 3}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "changes", "printed", "computed"),
    [
        ("wood_berry", WOOD_BERRY, 0.9463, 0.9566),
        ("alatiqi", {"method.lambda": 50}, 0.6102, 0.6102),
        ("alatiqi", {"method.lambda": 25}, 0.9233, 0.9252),
        ("fermenter", {"method.lambda": 50, "method.expansion_point": 0}, 0.9632, 0.9633),
        ("hvac", {"method.lambda": 45}, 0.998, 1.0093),
        ("heat_integrated_published", {}, 0.9962, 0.9979),
    ],
)
def test_the_printed_mu_is_for_one_real_error(name, changes, printed, computed):
    mu = _published(name, changes).metrics["mu_rp"]
    assert mu == approx(printed, rel=0.015) and mu == approx(computed, rel=3e-3)


@pytest.mark.parametrize(
    ("name", "changes", "iae", "ise"),
    [("wood_berry", WOOD_BERRY, 91.03, 60.74), ("heat_integrated_published", {}, 246.3, 42.71)],
)
def test_the_printed_errors_include_the_disturbances(name, changes, iae, ise):
    result = _published(name, changes)
    found, loops = result.metrics, len(result.case.outputs)
    assert found["iae"] + loops * found["iae_dist"] == approx(iae, rel=0.015)
    assert found["ise"] + loops * found["ise_dist"] == approx(ise, rel=2e-3)


def test_with_its_sign_mended_the_heat_integrated_column_is_as_the_paper_says():
    assert autotune.check("heat_integrated_published").metrics["Ms"] == approx(1.763, rel=1e-3)
    with pytest.raises(autotune.InputError, match="stable"):
        autotune.tune("heat_integrated", {"method.expansion_point": 0})


def _mu_by_brute_force(result):
    """Whether wp S stays below m for every error up to 1/m, at m = 1."""
    case, s = result.case, 1j * np.logspace(-4, 1.5, 1500)
    G, K = case.plant.G(s), result.controller.response(s)[1]
    wu, wp = (np.stack([w(s) for w in own], axis=1) for own in (case.weights.wu, case.weights.wp))
    loops = ((G * (1 + delta * wu[:, None])) @ K for delta in np.linspace(-1, 1, 21))
    return max(
        np.linalg.norm(wp[:, :, None] * np.linalg.inv(np.eye(G.shape[1]) + L), 2, axis=(1, 2)).max()
        for L in loops
    )


@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("wood_berry", 91.03),
        *(
            pytest.param(*pair, marks=pytest.mark.slow)
            for pair in (
                ("alatiqi", 176.2),
                ("fermenter", 309.7),
                ("hvac", 206.6),
                ("heat_integrated", 246.3),
            )
        ),
    ],
)
def test_at_that_definition_the_optimum_beats_the_printed_iae(name, printed):
    case = autotune.load(name, REAL)
    objective = {"iae": 1} | ({"iae_dist": len(case.outputs)} if case.plant.Gd else {})
    result = autotune.tune(case, {"goal.minimize": objective})
    assert result.feasible and result.objective < printed
    assert 0.99 < _mu_by_brute_force(result) < 1


def test_robust_stability_is_the_gain_margin_for_a_constant_weight():
    # The gain margin is pi/2.
    problem = {"plant": {"G": "exp(-s)/(s+1)"}, "weights": {"wu": "0.5", "blocks": "real_scalar"}}
    assert autotune.check(problem, autotune.PID(1, 1)).metrics["mu_rs"] == approx(
        0.5 / (np.pi / 2 - 1), rel=1e-4
    )
