"""Models as other programs and papers write them, and the loop as python-control gets it."""

import control
import numpy as np
import pytest
from pytest import approx
from scipy import signal

import autotune
from autotune import InputError
from tests.discrete_loops import LOOPS

S = np.array([0.01j, 0.3j, 2j])
LAG, PAIR = 2 * np.exp(-3 * S) / (10 * S + 1), (4 - 2 * S) / (S**2 + 2 * S + 5)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("G = tf(2, [10 1], 'InputDelay', 3);", LAG),
        ("tf([2], [10, 1]) * exp(-3*s)", LAG),
        ("G(s) = 2e^{-3s}/(10s+1)", LAG),
        ("zpk([], -0.1, 0.2, InputDelay=3)", LAG),
        (r"$G_p(s) = \frac{2 e^{-3s}}{10s + 1}$", LAG),
        (r"\dfrac{2}{10\,s+1} \cdot \mathrm{e}^{-3 s}", LAG),
        (r"\frac{\frac{1}{5}}{s + \frac{1}{10}} \exp\left(-3s\right)", LAG),
        (
            "G =\n \n              2\n  exp(-3*s) * --------\n"
            "              10 s + 1\n \nContinuous-time transfer function.",
            LAG,
        ),
        ("tf([-2 4], [1 2 5])", PAIR),
        ("tf(conv(2, [-1 2]), conv([1 2 5], 1))", PAIR),
        ("ct.tf(np.array([-2., 4.]), [1, 1 + 1, 5])", PAIR),
        ("zpk(2, [-1+2i -1-2i], -2)", PAIR),
        ("control.zpk([2], [-1 + 2j, -1 - 2j], -2)", PAIR),
        (repr(control.tf([-2, 4], [1, 2, 5])), PAIR),
        (str(control.tf([-2, 4], [1, 2, 5])), PAIR),
    ],
)
def test_a_pasted_model_is_read(text, values):
    assert autotune.parse(text)(S) == approx(values)
    assert autotune.load({"plant": {"G": text}}).plant.G(S).ravel() == approx(values)


def test_pasted_models_take_parameters():
    for G in (r"\frac{K_{p} e^{-\theta s}}{10 s + 1}", "tf(K_p, [10 1], 'IODelay', theta)"):
        case = autotune.load({"plant": {"G": G, "parameters": {"K_p": "2 +- 10%", "theta": 3}}})
        assert case.family.uncertain and case.plant.G(S).ravel() == approx(LAG)


def test_state_space_matrices():
    A, B, C = [[-1, 2], [0, -0.3]], [[1, 0], [0.5, 2]], [[1, 0], [1, -1]]
    expected = (
        C
        @ np.linalg.solve(S[:, None, None] * np.eye(2) - A, np.array(B))
        * np.exp(-S[:, None, None] * [1, 2])
    )
    for table in (
        {"A": A, "B": B, "C": C},
        {"A": "[-1 2; 0 -0.3]", "b": "[[1, 0], [0.5, 2]]", "C": "1 0; 1 -1", "D": 0},
    ):
        case = autotune.load({"plant": {"G": table | {"delay": [1, 2]}}})
        assert case.plant.G(S) == approx(expected, rel=1e-6)
        assert autotune.load(case.data).plant.G.text() == case.plant.G.text()


MODELS = [
    ([0.2], [1, -0.9]),
    ([0.12, 0.07], [1, -0.9, 0, 0, 0]),
    ([0.05, 0.04], [1, -1.8, 0.8]),
    ([0.01, 0.01], [1, -2, 1]),
    ([0.3, 0.1], [1, -1.2, 0.72]),
    ([0.4, -0.1], [1, -0.3, -0.4]),
    ([0.1], [1, -1.05, 0]),
    ([0.2, 0.5, 0.3], [1, 0, 0, 0, 0]),
    ([0.3, 0.2, -0.1, 0.05], [1, -0.5, 0, 0, 0]),
    ([1, 0], np.poly([0.9, 0.9])),
    ([0.001], np.poly([0.9, 0.8, 0.99, 0.5])),
]


@pytest.mark.parametrize(("above", "below"), MODELS)
def test_a_model_in_z_is_exact_at_the_samples(above, below):
    system, z = control.tf(above, below, 0.5), np.exp(0.5 * S)
    A, B, C, D = signal.tf2ss(above, below)
    problems = [
        {"plant": {"G": f"tf({above}, {list(map(float, below))}, 0.5)"}},
        {"plant": {"G": {"A": A, "B": B, "C": C, "D": D, "sample_time": 0.5}}},
        autotune.from_control(system),
    ]
    for problem in problems:
        plant = autotune.load(problem).plant
        assert plant.sample_time == 0.5
        assert plant.measured(S).ravel() == approx(np.polyval(above, z) / np.polyval(below, z), rel=1e-6)


def test_a_loop_in_z_has_its_closed_form_margin():
    # z - 0.9 + 0.2 K = 0 leaves the unit circle at K = 9.5.
    problem = {"plant": {"G": "0.2 z^-1/(1 - 0.9z^-1)", "sample_time": 2}}
    assert autotune.check(problem, autotune.PID(1)).metrics["GM"] == approx(9.5)
    assert autotune.tune(problem).feasible


@pytest.mark.parametrize(
    ("plant", "cause"),
    [
        ({"G": "1/(z-0.5)"}, "needs its sample_time"),
        ({"G": "tf(1, [1 -0.5], 0.1)", "sample_time": 1}, "one sample time"),
        ({"G": "z/(z-0.5)", "sample_time": 1}, "higher power of z"),
        ({"G": "exp(-s)/(z-0.5)", "sample_time": 1}, "plain numbers"),
        ({"G": "tf(1, [1 1], 'Variable', 'z^-1')"}, "option 'variable'"),
        ({"G": "zpk([], [-1+2i], 1)"}, "conjugate"),
        ({"G": "tf([1 2)"}, "never closed"),
        ({"G": r"\frac{1}2"}, "frac"),
        ({"G": {"A": [[1, 2]], "B": 1, "C": 1}}, "A must be square"),
        ({"G": {"A": -1, "B": 1}}, "C: this key is required"),
    ],
)
def test_what_cannot_be_read_is_named(plant, cause):
    with pytest.raises(InputError, match=cause):
        autotune.load({"plant": plant})


@pytest.mark.parametrize("step", [0, 0.4])
@pytest.mark.parametrize("name", ["pid", "imc", "smith", "full_pi", "smith_inverted"])
def test_the_loop_goes_out_as_it_is_judged(name, step):
    plant, controller, _ = LOOPS[name]
    result = autotune.check(
        {"plant": {"G": plant.G.text(), "measurement_filter": 0.5, "sample_time": step}}, controller
    )
    L, s = autotune.to_control(result, "L", pade=8), 1j * result.metrics["crossover"]
    values = np.reshape(L(np.exp(s * step) if step else s), plant.shape)
    assert L.dt == step
    broken = 1 / np.diagonal(np.linalg.inv(np.eye(len(values)) + values)) - 1
    assert abs(abs(broken) - 1).min() < 1e-4
    if len(values) == 1:
        assert 180 + np.angle(values.item(), deg=True) == approx(result.metrics["PM"], rel=1e-4)


def test_all_of_a_printed_fraction_counts():
    assert autotune.parse("    2\n- -------- exp(-3*s)\n  10 s + 1")(S) == approx(-LAG)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("tf(1, [1, 2 -1])", "two ways"),
        ("zpk([], [-1 -2, -3], 1)", "two ways"),
        ("  1\n-----\ns + 1\n\nInput delay: 2", "Input delay"),
        ("  1\n-----\ns + 1\n* exp(-2*s)", "beside the fraction"),
    ],
)
def test_no_part_of_a_model_is_dropped(text, cause):
    with pytest.raises(InputError, match=cause):
        autotune.parse(text)
