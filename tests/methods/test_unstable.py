"""Internal models of integrating and unstable plants."""

import numpy as np
import pytest
from pytest import approx

import autotune
from autotune import InputError
from tests.oracle import judge
from tests.structures import GAIN

PLANTS = ["0.5*exp(-2*s)/s", "2*exp(-s)/(8*s-1)", "-exp(-s)/(s*(4*s+1))", "exp(-0.5*s)/((5*s-1)*(s+1))"]
GOAL = {"minimize": {"iae": 1, "iae_load": 1}, "subject_to": ["Ms <= 2"]}


def problem(G, name, **keys):
    plant = {"G": f"K*{G}", "parameters": GAIN} if name == "mp_gm" else {"G": G}
    return {"plant": plant, "method": {"name": name, **keys}, "goal": GOAL}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["imc", "smith", "mp_gm"])
@pytest.mark.parametrize("G", PLANTS)
def test_no_block_hides_an_unstable_mode_and_a_load_leaves_no_offset(G, name):
    result = autotune.tune(problem(G, name))
    assert result.feasible and all(link.block.stable for link in result.controller.links)
    verdict = judge(problem(G, name), result.controller.to_dict(), ["Ms", "iae_load"], inside=0)
    assert verdict.stable and verdict.metrics["Ms"] <= 2
    assert result.metrics["iae_load"] == approx(verdict.metrics["iae_load"], rel=3e-3)
    trace = autotune.simulate(result, scenario={"events": [{"load": 1}], "duration": 600})
    assert abs(trace.y[-1, 0]) < 1e-6 * abs(trace.y).max() and trace.u[-1, 0] == approx(-1, abs=1e-6)


@pytest.mark.parametrize("G", ["exp(-s)/s**2", "exp(-0.3*s)/(s*(10*s-1))", "exp(-0.2*s)/((5*s-1)*(8*s-1))"])
def test_a_predictor_gets_a_derivative_where_no_pi_is_stable(G):
    result = autotune.tune(problem(G, "smith"))
    assert result.feasible and result.controller.pid.Kd.any()
    verdict = judge(problem(G, "smith"), result.controller.to_dict(), ["Ms"])
    assert verdict.stable and verdict.metrics["Ms"] <= 2


def test_the_imc_of_an_integrator_has_the_sensitivity_of_its_filter():
    # f = ((2 lambda + L) s + 1)/(lambda s + 1)^2 gives 1 - f exp(-L s) a double zero at s = 0.
    result = autotune.tune(problem(PLANTS[0], "imc", **{"lambda": 3}), {"solver.name": "none"})
    s = 1j * np.logspace(-2, 0, 50)
    S = 1 / (1 + 0.5 * np.exp(-2 * s) / s * result.controller.response(s)[1][:, 0, 0])
    assert approx(1 - (8 * s + 1) / (3 * s + 1) ** 2 * np.exp(-2 * s), rel=1e-4) == S


@pytest.mark.parametrize(
    ("G", "name", "keys", "cause"),
    [
        (PLANTS[0], "mp_gm", {"structure": "feedback"}, 'only "kaya"'),
        ("(exp(-s) + exp(-3*s))/s", "imc", {}, "several dead times"),
        ("exp(-s)/s**2", "smith", {"form": "PI"}, "no PI can hold"),
    ],
)
def test_what_these_structures_cannot_serve_is_refused(G, name, keys, cause):
    with pytest.raises(InputError, match=cause):
        autotune.tune(problem(G, name, **keys))
