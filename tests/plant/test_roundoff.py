"""Round-off in a model does not become dynamics, and real dynamics are not taken for round-off."""

import control
import numpy as np
import pytest
from pytest import approx

import autotune


def term(G):
    return autotune.load({"plant": {"G": G}}).plant.G[0, 0].terms[0]


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("(s^2+2s+100)/(s^4+4s^3+203s^2+200s+1.8e-12)", "(s^2+2s+100)/(s^4+4s^3+203s^2+200s)"),
        ("1/((s-1e-14)(s+1))", "1/(s(s+1))"),
        ("exp(-s)/(s+1e-15)", "exp(-s)/s"),
        ("1/(s^3+s^2+1e-16s+1e-17)", "1/(s^3+s^2)"),
        ("(s+1e-16)/(s+1)^2", "s/(s+1)^2"),
        ("(-4e-16s^2+9e-16s+2)/(s^3+3s^2+3s+1)", "2/(s+1)^3"),
    ],
)
def test_round_off_is_dropped_with_a_warning(written, meant):
    case, s = autotune.load({"plant": {"G": written}}), np.array([1e-20j, 1j, 1e12j])
    assert case.plant.G[0, 0](s) == approx(autotune.parse(meant)(s), rel=1e-6, abs=0)
    assert any("round-off" in warning for warning in case.warnings)


@pytest.mark.parametrize(
    "G",
    [
        "1/((s+1)(1e-13s+1))",
        "1/(1e14s+1)",
        "(1e-7s+1)/(s+1)^2",
        "1/((1e7s+1)^2(s+1))",
        "1e-9/(s^2+s+1e-9)",
        "(1e-3s+1)^4/(s+1)^4",
    ],
)
def test_stiff_plants_are_kept(G):
    assert term(G) == autotune.parse(G).terms[0]


@pytest.mark.parametrize("order", [2, 4, 7])
@pytest.mark.parametrize("dense", [False, True])
def test_a_chain_of_lags_in_state_space_has_no_zeros(order, dense):
    system = control.ss(control.tf(1, [10, 1]) ** order)
    if dense:
        chain = (np.eye(order, k=-1) - np.eye(order)) / 10
        Q = np.linalg.qr(np.random.default_rng(order).normal(size=(order, order)))[0]
        system = control.ss(Q.T @ chain @ Q, Q.T[:, :1] / 10, Q[-1:], 0)
    found = term(autotune.from_control(system, 1)["plant"]["G"])
    assert (len(found.zeros), len(found.poles), found.gain) == (0, order, approx(1))


def test_four_tanks_tune_as_their_transfer_function_does():
    tanks = autotune.NonlinearPlant(
        lambda x, u, d: [(u - x[0]) / 10, *((x[k] - x[k + 1]) / 10 for k in range(3))],
        lambda x, u, d: x[3],
        x=[1] * 4,
        u=1,
        input_delay=1,
    )
    typed = autotune.tune({"plant": {"G": "exp(-s)/(10s+1)^4"}, "method": "imc"})
    assert typed.objective < 48.5
    for problem in (tanks.problem(), autotune.from_control(control.ss(control.tf(1, [10, 1]) ** 4), 1)):
        assert autotune.tune(problem, {"method.name": "imc"}).objective == approx(typed.objective, rel=1e-4)


def test_a_pole_of_round_off_tunes_as_an_integrator():
    with_it, without = (
        autotune.tune({"plant": {"G": f"(s^2+2s+100)/(s^4+4s^3+203s^2+200s{end})"}})
        for end in ("+1.8e-12", "")
    )
    assert with_it.controller.Kp == approx(without.controller.Kp, rel=1e-3)


def test_a_repeated_lag_that_was_multiplied_out_is_no_resonance():
    assert term("1/(10000s^4+4000s^3+600s^2+40s+1)").poles == approx([-0.1] * 4, rel=1e-9)
    assert term("1/(s^3+2.98s^2+2.9601s+0.9801+0.001)").poles.imag.any()
