"""IMC and IMC-PID: the rules in closed form, decouplers, and the default design."""

import math

import numpy as np
import pytest
from pytest import approx

import autotune
from autotune import InputError
from autotune.controllers.forms import from_parallel
from autotune.plant.reduction import low_order
from tests.support import FOPDT, confirmed, problem

s = np.array([0.05j, 0.4 + 0.3j, 2j])


def rule(G, lam, **method):
    return autotune.tune(problem(G, **{"lambda": lam}, **method), {"solver.name": "none"})


def standard(pid):
    return from_parallel("standard", pid.Kp.item(), pid.Ki.item(), pid.Kd.item(), pid.Tf)


def tracking(result):
    G, (Kr, Ky) = result.case.plant.G(s), result.controller.response(s)
    return np.linalg.solve(np.eye(G.shape[1]) + G @ Ky, G @ Kr)


@pytest.mark.parametrize(
    ("G", "form", "settings"),
    [
        ("0.02/(65s+1)", "PI", (65 / (0.02 * 4), 65, 0)),
        ("0.025exp(-2s)/(75s+1)", "PID", (76 / (0.025 * 5), 76, 150 / 152)),
        ("2exp(-3s)/(10s+1)", "PI", (10 / (2 * 7), 10, 0)),
        ("2exp(-3s)/((10s+1)(4s+1))", "PID", (14 / (2 * 7), 14, 40 / 14)),
        # The Maclaurin series of (9s + 1) s / (-2 ((4s + 1)^2 - (9s + 1) exp(-s))).
        ("-2exp(-s)/s", "PI", (-(9 + 13 / 73.5) / 49, 9 + 13 / 73.5, 0)),
        ("1/(3s-1)", "PI", (1 + 2 * 3 / 4, 4 * (4 / 3 + 2), 0)),
    ],
)
def test_rules(G, form, settings):
    assert standard(rule(G, 4, form=form).controller) == approx(settings)


def test_the_derivative_filter_starts_at_a_tenth_of_td():
    pid = rule(FOPDT, 4).controller
    assert pid.Tf == approx(standard(pid).Td / 10)


def test_round_off_does_not_become_a_derivative():
    pid = rule("-35.8/(1350s-1)", 450, filter="load").controller
    assert (pid.Kd.item(), pid.Tf) == (0, 0)


def test_half_rule():
    g = autotune.parse("(1-0.3s)/((2s+1)(s+1)(0.4s+1)(0.2s+1))")
    assert low_order(g, 1) == approx((1, 2.5, 0, 1.4))
    assert low_order(g, 2) == approx((1, 3.2, 2.4, 0.7))


def test_a_fitted_reduction_recovers_a_hidden_low_order_plant():
    g = autotune.parse("2(1.001s+1)exp(-s)/((s+1)(9s^2+2s+1))")
    assert low_order(g, 2) == approx((2, 2, 9, 1), rel=0.01)


def test_maclaurin_series_of_a_first_order_plant():
    Ti = 10 + 9 / (2 * 7)  # Lee, Park, Lee and Brosilow's formulas
    expected = (Ti / (2 * 7), Ti, 9 / (2 * 7) * (1 - 3 / (3 * Ti)))
    assert standard(rule(FOPDT, 4, reduction="maclaurin").controller) == approx(expected)


def test_baselines():
    found = rule("exp(-s)/(20s+1)", 4, form="PI").baselines
    assert standard(found["SIMC"].controller) == approx((10, 8, 0))
    zn = rule("1/(s+1)^3", 4).baselines["Z-N"].controller
    period = 2 * math.pi / math.sqrt(3)
    assert standard(zn) == approx((0.6 * 8, period / 2, period / 8), rel=1e-3)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, (1 - 2 * s) / (3 * s + 1) ** 2),
        ({"factorization": "allpass"}, (1 - 2 * s) / (2 * s + 1) / (3 * s + 1)),
    ],
)
def test_imc_gives_its_filter_times_the_part_not_inverted(options, expected):
    result = rule("3(1-2s)exp(-s)/((5s+1)(4s+1))", 3, name="imc", **options)
    assert tracking(result).ravel() == approx(expected * np.exp(-s))


def test_the_load_filter_cancels_the_slow_pole():
    gamma = 10 * (1 - (1 - 0.4) ** 2 * math.exp(-0.3))
    result = rule(FOPDT, 4, name="imc", filter="load")
    assert tracking(result).ravel() == approx((gamma * s + 1) / (4 * s + 1) ** 2 * np.exp(-3 * s))


def test_a_matched_first_order_loop():
    metrics = rule("0.02/(65s+1)", 5, name="imc").metrics
    assert (metrics["rise_time"], metrics["settling_time"]) == approx((2.197 * 5, 3.912 * 5), rel=5e-4)


def test_imc_with_free_gamma_is_no_worse():
    narrow, wide = (
        confirmed(autotune.tune(problem(FOPDT, name="imc", freedom=f))) for f in ("lambda", "gains")
    )
    assert wide.objective <= narrow.objective


def test_gain_ratio_bounds_lambda():
    result = autotune.tune(problem(FOPDT, minimize="iae", name="imc", gain_ratio=20))
    assert result.variables["lambda"] == approx(10 / 20)


@pytest.mark.parametrize(
    ("name", "cost", "best"),
    [
        ("optimal_pi", "iae", 2.071),
        ("optimal_pi", "iae_load", 2.018),
        ("optimal_pi_integrating", "iae_load", 15.09),
    ],
)
def test_optimal_pi(name, cost, best):
    assert confirmed(autotune.tune(name, {"goal.minimize": cost})).objective == approx(best, rel=0.002)


@pytest.mark.parametrize(
    "G",
    [
        "exp(-s)/(100*s+1)",
        "exp(-10*s)/(s+1)",
        "exp(-s)/(s**2+0.2*s+1)",
        "(1-3*s)/(s+1)**3",
        "exp(-s)/(s*(5*s+1))",
        "exp(-0.2*s)/(s-1)",
        "-2*exp(-s)/(5*s+1)",
        "1/(10*s+1)",
        "(s+2)/(s+1)",
    ],
)
def test_the_default_design_can_be_installed(G):
    result = confirmed(autotune.tune(problem(G)))
    Kc, Ti, Td = standard(result.controller)
    assert result.method == "imc_pid"
    assert result.metrics["Ms"] <= 1.6
    assert 0 < Ti < math.inf and Td >= 0 and abs(Kc) < 100
    assert not any("finite optimum" in warning for warning in result.warnings)
    for name, baseline in result.baselines.items():
        if name in ("Z-N", "SIMC") and baseline.stable and baseline.metrics["Ms"] <= 1.6:
            assert result.metrics["iae_load"] < baseline.metrics["iae_load"]


@pytest.mark.slow
def test_a_default_limit_is_relaxed_but_a_users_rule_is_not():
    relaxed = confirmed(autotune.tune(problem("exp(-0.8*s)/(s-1)")))
    assert relaxed.constraints[0].limit > 3
    assert any("relaxed" in warning for warning in relaxed.warnings)
    strict = autotune.tune(problem("exp(-0.8*s)/(s-1)", "Ms <= 1.6"))
    assert (strict.status, strict.stable, strict.constraints[0].rule) == ("infeasible", True, "Ms <= 1.6")


@pytest.mark.slow
def test_a_tuned_set_point_weight_helps_and_a_fixed_one_stays():
    rules = ("overshoot <= 0", "Ms <= 2", "settling_time <= 25", "noise_gain <= 10")
    fixed, tuned = (
        confirmed(autotune.tune(problem(FOPDT, *rules, minimize="iae_load", b=b, c=0))) for b in (1, "tune")
    )
    assert (fixed.controller.b, fixed.controller.c, tuned.controller.c) == (1, 0, 0)
    assert tuned.controller.b < 1
    assert tuned.objective < 0.8 * fixed.objective


def test_the_thesis_column():
    result = autotune.tune("high_purity_column", {"solver.name": "none"})
    (D,) = (link.block.series(1)[0] for link in result.controller.links if link.name == "decoupler")
    assert approx(np.array([[1, 0.984], [0.987, 1]]), abs=5e-4) == D
    assert np.diagonal(result.case.plant.G.series(1)[0] @ D) == approx([0.0250, -0.03125], rel=2e-3)
    assert any("35.1" in warning and "fragile" in warning for warning in result.warnings)


@pytest.mark.parametrize("name", ["imc_pid", "imc"])
@pytest.mark.parametrize("decoupler", ["simplified", "ideal"])
def test_dynamic_decouplers_decouple(name, decoupler):
    method = {"name": name, "decoupler": decoupler}
    T = tracking(autotune.tune("wood_berry", {"method": method, "solver.name": "none"}))
    assert np.abs(T[:, [0, 1], [1, 0]]).max() < 1e-12 < np.abs(T[:, 0, 0]).min()


THREE = [
    ["exp(-s)/(5*s+1)", "0.4*exp(-2*s)/(6*s+1)", "0.2*exp(-3*s)/(7*s+1)"],
    ["0.3*exp(-s)/(8*s+1)", "2*exp(-2*s)/((4*s+1)*(s+1))", "0"],
    ["-0.2*exp(-4*s)/(3*s+1)", "0.5*exp(-3*s)/(9*s+1)", "-exp(-1.5*s)/(4*s+1)"],
]


@pytest.mark.parametrize("decoupler", ["none", "static", "simplified", "ideal"])
def test_three_loops(decoupler):
    confirmed(
        autotune.tune(
            problem(THREE, "Ms <= 1.8", minimize="iae", name="imc_pid", freedom="lambda", decoupler=decoupler)
        )
    )


def test_pairing_follows_the_relative_gains():
    G = [row[::-1] for row in autotune.load("wood_berry").plant.G.text()]
    result = confirmed(autotune.tune(problem(G, "Ms <= 2", name="imc_pid")))
    assert not np.diagonal(result.controller.Ki).any()
    assert any("pairing" in warning for warning in result.warnings)
    forced = autotune.tune(problem(G, name="imc_pid", pairing=[1, 2]), {"solver.name": "none"})
    assert np.diagonal(forced.controller.Ki).all()
    assert any("negative relative gain" in warning for warning in forced.warnings)


def test_several_loops_with_an_integrator():
    G = [["exp(-s)/s", "0.2*exp(-2*s)/(4*s+1)"], ["0.3*exp(-s)/(3*s+1)", "exp(-s)/(5*s+1)"]]
    assert confirmed(autotune.tune(problem(G))).method == "imc_pid"


def test_refusal_names_a_method_that_can():
    with pytest.raises(InputError, match=r"stable plant.*imc_pid"):
        autotune.tune(problem("exp(-s)/s", name="gimc"))
