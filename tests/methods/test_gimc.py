"""Taiwo and Fasiku's examples: their rule, their controllers, and the optima beyond them."""

import numpy as np
import pytest
from pytest import approx

import autotune
from autotune import PID, InputError
from autotune.plant.expression import parse_matrix
from autotune.plant.moments import approximant
from tests.support import confirmed, heat_integrated_as_printed, problem


def rule(name, **method):
    return autotune.tune(name, {"solver.name": "none"} | {f"method.{k}": v for k, v in method.items()})


def test_coefficients():
    a0, a1, _ = approximant(autotune.load("wood_berry").plant.G, 0, 1).inverse
    assert a1 == approx(np.array([[1.7011, -0.6479], [0.5520, -1.0913]]), abs=1e-4)
    assert a0 == approx(np.array([[0.1570, -0.1529], [0.0534, -0.1036]]), abs=1e-4)
    assert approximant(autotune.load("inverse_response").plant.G, 1, 2).inverse.ravel() == approx(
        [1, 3.8, 6.24]
    )


@pytest.mark.parametrize(("m", "n"), [(0, 2), (1, 2), (1, 3), (2, 3)])
def test_any_order_inverts_the_series_where_matrices_do_not_commute(m, n):
    G = autotune.load("alatiqi").plant.G
    G0, G1, G2 = G.series(3)
    a0 = np.linalg.inv(G0)
    a1 = -a0 @ G1 @ a0
    assert approximant(G, m, n).inverse == approx(np.array([a0, a1, -a0 @ (G1 @ a1 + G2 @ a0)]), rel=1e-6)


def test_an_approximant_of_the_plants_own_order_has_its_poles():
    found = approximant(parse_matrix([["(3s+1)/((s+1)(5s+1))"]]), 1, 2, point=0.7)
    assert np.sort(found.poles.real) == approx([-1, -0.2])


def test_an_unstable_approximant_gets_a_second_point():
    G = "(6s+1)exp(-0.5s)/((2s+1)(s+1))"  # its mean residence time is negative
    assert not approximant(parse_matrix([[G]]), 0, 1).stable
    result = confirmed(autotune.tune(problem(G, "Ms <= 1.6", name="gimc", freedom="lambda", minimize="iae")))
    p, lam = result.variables["p"], result.variables["lambda"]
    assert result.controller.Kp.item() * lam == approx((1 / autotune.parse(G)(p).real - 1) / p)
    assert result.controller.Kp.item() > 0
    with pytest.raises(InputError, match="unstable there"):
        autotune.tune(problem(G, name="gimc", expansion_point=0))


@pytest.mark.parametrize(
    ("name", "method", "figures"),
    [
        ("wood_berry", {"lambda_P": 7, "lambda_I": 3}, (9.528, 21.73, 1.382)),
        ("alatiqi", {"lambda": 50}, (110.58, 251.1, 1.273)),
        ("alatiqi", {"lambda": 25}, (70.34, 171.3, 2.058)),
        ("fermenter", {"lambda": 50}, (132.90, 311.7, 1.182)),
        ("hvac", {"lambda": 45}, (123.03, 208.0, 1.243)),
        ("heat_integrated", {"lambda": 11, "expansion_point": 0.0391}, (28.42, 63.07, 1.378)),
    ],
)
def test_the_papers_controllers(name, method, figures):
    result = rule(name, **method)
    assert (result.metrics["ise"], result.metrics["iae"]) == approx(figures[:2], rel=1e-3)
    assert result.metrics["mu_rp"] == approx(figures[2], abs=0.001)
    assert result.status == "infeasible"


def test_the_papers_inverse_response_pid():
    terms = {"lambda_P": 4.5, "lambda_I": 2.8, "lambda_D": 9}
    metrics = rule("inverse_response", Tf=0.001, **terms).metrics
    assert (metrics["ise"], metrics["iae"]) == approx((2.459, 2.969), rel=1e-3)
    assert rule("inverse_response", **terms).metrics["iae"] == approx(3.014, rel=1e-3)


def test_the_papers_last_heat_integrated_controller_is_unstable_with_the_sign_as_printed():
    case = heat_integrated_as_printed()
    s = np.array([0.146, 0.148], dtype=complex)
    determinant = np.linalg.det(np.eye(4) + case.plant.G(s) @ case.controller.response(s)[1]).real
    assert determinant[0] * determinant[1] < 0
    assert not autotune.check(case).stable


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "freedom", "iae"),
    [
        ("wood_berry", "lambda", 19.51),
        ("wood_berry", "terms", 18.84),
        ("alatiqi", "lambda", 348.7),
        ("alatiqi", "terms", 295.0),
        ("fermenter", "terms", 226.2),
        ("hvac", "lambda", 273.1),
        ("hvac", "terms", 246.3),
    ],
)
def test_narrow_optima(name, freedom, iae):
    result = autotune.tune(name, {"method.freedom": freedom})
    assert result.feasible
    assert result.metrics["iae"] == approx(iae, rel=0.003)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fermenter", "heat_integrated"])
def test_one_lambda_is_infeasible(name):
    result = autotune.tune(name, {"method.freedom": "lambda"})
    assert (result.status, result.stable, result.constraints[0].met) == ("infeasible", True, False)
    assert any("fails by" in warning for warning in result.warnings)
    assert any("To try" in warning for warning in result.warnings)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("name", "solver", "most"),
    [
        ("wood_berry", "scipy", 15.1),
        ("wood_berry", "casadi", 15.1),
        ("hvac", "scipy", 232.8),
        slow("hvac", "casadi", 236),
        slow("alatiqi", "auto", 123),
        slow("fermenter", "auto", 103.5),
        slow("heat_integrated", "auto", 77.9),
    ],
)
def test_every_gain_free(name, solver, most):
    result = confirmed(autotune.tune(name, {"solver.name": solver}), also=["iae"])
    assert result.metrics["iae"] <= most


@pytest.mark.slow
def test_hvac_at_the_papers_own_mu():
    assert confirmed(autotune.tune("hvac", {"goal.subject_to": "mu_rp <= 1.243"})).objective <= 1.005 * 182.6


def test_each_level_is_no_worse_than_the_last():
    costs = [
        autotune.tune("wood_berry", {"method.freedom": f}).objective for f in ("terms", "columns", "gains")
    ]
    assert costs == sorted(costs, reverse=True)


@pytest.mark.parametrize(("name", "most"), [("boyd_wood_berry", 2.25), ("boyd_wood_berry_diagonal", 12.9)])
def test_boyds_problem(name, most):
    result = confirmed(autotune.tune(name))
    G0, pid = result.case.plant.G.series(1)[0], result.controller
    assert result.metrics["low_frequency_error"] == approx(np.linalg.norm(np.linalg.inv(G0 @ pid.Ki), 2))
    assert result.metrics["low_frequency_error"] <= most
    assert pid.Tf == 0.3


@pytest.mark.parametrize(("Ms", "most"), [(1.6, 3.435), (1.89, 3.0)])
def test_inverse_response_optimum(Ms, most):
    assert (
        confirmed(autotune.tune("inverse_response", {"goal.subject_to": [f"Ms <= {Ms}"]})).objective <= most
    )


def test_a_mask_holds_entries_at_zero():
    pid = confirmed(autotune.tune("wood_berry", {"method.mask": [[1, 1], [0, 1]]})).controller
    assert (pid.Kp[1, 0], pid.Ki[1, 0]) == (0, 0)
    assert pid.Ki[0, 1] != 0


@pytest.mark.slow
def test_zero_entries_and_spare_inputs():
    G = [["exp(-s)/(3*s+1)", "0", "0.5*exp(-s)/(s+1)"], ["0.3*exp(-2*s)/(4*s+1)", "2*exp(-s)/(6*s+1)", "0"]]
    result = confirmed(autotune.tune(problem(G)), also=["iae"])
    assert isinstance(result.controller, PID)
    assert result.controller.response([1j, 2 + 1j])[1].shape == (2, 3, 2)
    seed = result.seed
    assert seed.controller.Ki * seed.variables["lambda"] == approx(np.linalg.pinv([[1, 0, 0.5], [0.3, 2, 0]]))
    assert [check.metric for check in result.constraints] == [
        "Ms",
        "noise_gain",
        "mu_gain",
        "setting_margin",
        "integrity",
    ]


def test_a_mask_on_a_poor_pairing_draws_a_warning():
    G = [["0.1/(s+1)", "exp(-s)/(s+1)"], ["-exp(-s)/(s+1)", "0.2/(s+1)"]]
    result = autotune.tune(problem(G, mask="diagonal"), {"solver.name": "none"})
    assert any("suggest y1 with u2 (0.98)" in warning for warning in result.warnings)
