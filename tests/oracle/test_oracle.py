"""The oracle against closed forms and published figures. Nothing here runs autotune."""

import math
import tomllib
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy.linalg import block_diag
from scipy.special import lambertw

from tests.oracle import Loop, Undecided, judge, responses

RESONANT = "400*exp(-{L}*s)/((2*s+1)*(s**2+{damping}*s+400))"


def plant(G, **more):
    return {"plant": {"G": G, **more}}


def example(name):
    return tomllib.loads((Path(__file__).parents[2] / "problems" / f"{name}.toml").read_text())


def network(*links):
    return {"blocks": [{"from": source, "to": target, "G": G} for source, target, G in links]}


def imc(Q, model):
    wires = [("r", "e", "1"), ("mismatch", "e", "-1"), ("y", "mismatch", "1")]
    return network(*wires, ("e", "u", Q), ("u", "mismatch", f"-({model})"))


@pytest.mark.parametrize(
    ("G", "controller", "stable"),
    [
        ("20*exp(-0.5*s)/(5*s**3+10*s**2+6*s+1)", {"Kp": 2}, False),
        (RESONANT.format(L=1, damping=0.04), {"Kp": 0.5, "Ki": 0.3}, False),
        (RESONANT.format(L=1.1, damping=0.04), {"Kp": 0.5, "Ki": 0.3}, True),
        ("exp(-0.2*s)/(s-1)", {"Kp": 2.5, "Ki": 0.5}, True),
        ("exp(-0.2*s)/(s-1)", {"Kp": 0.99}, False),
        ("exp(-s)/s", {"Kp": math.pi / 2 * 0.9999}, True),
        ("exp(-s)/s", {"Kp": math.pi / 2 * 1.0001}, False),
        ("exp(-s)", {"Kp": 0.99}, True),
        ("exp(-s)", {"Kp": 1.01}, False),
        ("exp(-s)*(2*s+1)/(s+1)", {"Kp": 0.51}, False),
        ("s/(s+1)", {"Kp": 1, "Ki": 1}, False),
        ("1/(s-1)", network(("r", "e", "1"), ("y", "e", "-1"), ("e", "u", "(s-1)/(s+1)")), False),
        ("1/(s-1)", imc("(s-1)/(s+1)", "1/(s-1)"), False),
        ([["1/s", "exp(-s)/s"], ["-exp(-0.5*s)/s", "2/s"]], {"Kp": [[0.1, 0], [0, 0.1]]}, True),
        (
            [["1/(s-1)", "0"], ["0.1/(s-1)", "1/(s+1)"]],
            {"Kp": [[3, 0], [0, 1]], "Ki": [[1, 0], [0, 0]]},
            True,
        ),
    ],
)
def test_stability(G, controller, stable):
    assert Loop(plant(G), controller).stable is stable


@pytest.mark.parametrize("G", [[["1/s", "1/s"], ["1/s", "exp(-s)/s"]], [["1/s**2"] * 2] * 2])
def test_a_block_without_a_minimal_realization_is_left_undecided(G):
    with pytest.raises(Undecided):
        judge(plant(G), {"Kp": [[1, 0], [0, 1]]})


@pytest.mark.parametrize(
    ("mode", "A"),
    [("1/(s-1)", [[1]]), ("1/s", [[0]]), ("1/(s**2-s+4)", [[0, 1], [-4, 1]])],
)
def test_a_mode_that_all_entries_share_is_one_mode(mode, A):
    b, c, K = [1, 0.4], [2, -0.7], np.array([[3, 0.2], [-0.5, 1]])
    G = [[f"{c[i]}*{b[j]}*{mode}" + f"+{i + 1}/(s+{i + 2})" * (i == j) for j in range(2)] for i in range(2)]
    own = np.eye(len(A))
    B, C = np.vstack([np.outer(own[-1], b), np.diag([1, 2])]), np.hstack([np.outer(c, own[0]), np.eye(2)])
    exact = np.linalg.eigvals(block_diag(A, -2, -3) - B @ K @ C)
    assert np.sort_complex(Loop(plant(G), {"Kp": K.tolist()}).poles) == approx(np.sort_complex(exact))


def test_poles_lost_in_rounding_are_left_undecided():
    with pytest.raises(Undecided):
        judge(plant("1/(1000*s-1)"), {"Kp": 7, "Ki": 0.007, "Kd": 1e-12, "Tf": 1e-13})


def test_the_rightmost_pole_is_lamberts():
    poles = Loop(plant("exp(-s)/s"), {"Kp": 1}).poles
    assert poles[np.argmax(poles.real + 1e-6 * poles.imag)] == approx(lambertw(-1), abs=1e-7)


def test_a_delayed_loop_follows_the_method_of_steps():
    edges, y, _ = responses(Loop(plant("exp(-s)/s"), {"Kp": 0.7}))
    t = (edges[1:] + edges[:-1])[edges[1:] < 12] / 2
    exact = -sum((-0.7 * np.maximum(t - k, 0)) ** k / math.factorial(k) for k in range(1, 13))
    assert y[: len(t), 0, 0] == approx(exact, abs=1e-4)


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_matched_imc_has_its_closed_forms_in_any_time_unit(unit):
    G, lag = f"2*exp(-{3 * unit}*s)/({5 * unit}*s+1)", 2 * unit
    found = judge(plant(G, Gd=f"1/({5 * unit}*s+1)"), imc(f"({5 * unit}*s+1)/(2*({lag}*s+1))", G)).metrics
    exact = {
        "iae": 5 * unit,
        "ise": 4 * unit,
        "itae": (4.5 + 6 + 4) * unit**2,
        "iae_load": 10 * unit,
        "iae_dist": 5 * unit,
        "tv": 1.25 + 0.75,
        "rise_time": lag * math.log(9),
        "settling_time": 3 * unit + lag * math.log(50),
        "Mt": 1,
        "low_frequency_error": 5 * unit,
        "GM_mismatch": math.inf,
    }
    assert {name: found[name] for name in exact} == approx(exact, rel=2e-4)


def test_rounding_in_a_stiff_loop_is_not_taken_for_an_offset():
    controller = imc("(s+1)/(5e-5*s+1)", "1/(s+1)")
    assert judge(plant("1/(s+1)"), controller, ["iae"]).metrics["iae"] == approx(5e-5, rel=5e-4)
    assert judge(plant("1/(s+1)"), imc("1.00001", "1/(s+1)"), ["iae"]).metrics["iae"] == math.inf


@pytest.mark.parametrize("Tf", [1e-4, 2.2752530209997845e-8, 1.7e-8, 3e-8])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_negligible_filter_does_not_decide_stability(Tf, sign):
    G = [
        [
            "11.94/(1180*s-1)",
            "-3.431*exp(-19.3*s)/(1180*s-1)",
            "4.129*exp(-117*s)/((1180*s-1)*(10.9*s+1)*(44.5*s+1))",
        ],
        ["5.274*exp(-155*s)/(1490*s+1)", "-14.45/(651*s+1)", "0"],
        ["1.172*exp(-23.2*s)/(621*s+1)", "0", "13.77*exp(-210*s)/((333*s+1)*(6.28*s+1)*(8.64*s+1))"],
    ]
    gains = {
        "Kp": [38.18, -207.8, 0.08836],
        "Ki": [3.679, -0.3245, sign * 2.714e-4],
        "Kd": [1.09e-3, -0.0277, 7.588],
    }
    controller = {name: np.diag(own).tolist() for name, own in gains.items()} | {"Tf": Tf}
    assert judge({"plant": {"G": G}}, controller, []).stable == (sign > 0)


def test_a_slow_tail_behind_an_unstable_plant():
    # The load response keeps its sign, so its area is 1/Ki.
    found = judge(plant("exp(-0.2*s)/(s-1)"), {"Kp": 2, "Ki": 1e-5}, ["iae_load"]).metrics
    assert found["iae_load"] == approx(1e5, rel=1e-4)


def test_jumps_that_circle_the_loop_keep_their_size():
    found = judge(plant("exp(-s)"), {"Kp": 0.5}, ["tv", "overshoot", "iae", "Ms", "GM"]).metrics
    assert found == approx({"tv": 1, "overshoot": 50, "iae": math.inf, "Ms": 2, "GM": 2}, rel=1e-4)


@pytest.mark.parametrize(
    ("G", "controller", "figures"),
    [
        (RESONANT.format(L=1, damping=0.4), {"Kp": 0.5, "Ki": 0.3}, {"Ms": 1.814}),
        ("(s**2+0.5*s+0.05)/s**3", {"Kp": 1}, {"GM": math.inf, "GM_lower": 0.1, "PM": 63.84}),
        (
            "exp(-s)/(s+1)",
            {"Kp": 0.5, "Ki": 0.5},
            {"GM": math.pi, "PM": 61.35, "delay_margin": math.pi - 1, "Ms": 1.5905, "iae": 2.169},
        ),
        ("(1-s)/(s*(s+2))", {"Kp": 1}, {"undershoot": 28.02, "overshoot": 20.87, "settling_time": 8.99}),
        ("1/(10.67*s)", {"Kp": 1.067e5, "Ki": 5.791e4}, {"rise_time": 2.197e-4, "settling_time": 3.91e-4}),
        ("2*s/(s*(3*s+1))", {"Kp": 1, "Ki": 0.8}, {"overshoot": 10.78}),
        (
            "1/s",
            {"Kp": 3},
            {"disk_margin": 2, "noise_gain": 3, "gamma": 1, "mu_gain": math.hypot(0.2, 1 / 3)},
        ),
        ("1/(s-1)", {"Kp": 4}, {"GM_lower": 0.25, "Mt": 4 / 3}),
        ("1/(s+1)", {"Kp": 1, "Ki": 1, "b": 0}, {"iae": 2, "ise": 1.25, "tv": 1, "Mp": 1}),
    ],
)
def test_known_figures(G, controller, figures):
    assert judge(plant(G), controller, list(figures)).metrics == approx(figures, rel=5e-4)


def test_skogestads_distillation_column():
    inverse = 0.7 * np.linalg.inv([[87.8, -86.4], [108.2, -109.6]])
    problem = plant([["87.8/(75s+1)", "-86.4/(75s+1)"], ["108.2/(75s+1)", "-109.6/(75s+1)"]])
    problem["weights"] = {"wu": "(s+0.2)/(0.5s+1)", "wp": "(s/2+0.05)/s"}
    found = judge(problem, {"Kp": 75 * inverse, "Ki": inverse}, ["mu_rp", "mu_rs", "iae"]).metrics
    assert found == approx({"mu_rp": 5.782, "mu_rs": 0.526, "iae": 2 / 0.7}, rel=5e-4)


def test_the_published_wood_berry_controller():
    a1, a0 = (
        np.array([[1.7011, -0.6479], [0.5520, -1.0913]]),
        np.array([[0.1570, -0.1529], [0.0534, -0.1036]]),
    )
    found = judge(example("wood_berry"), {"Kp": a1 / 7, "Ki": a0 / 3}, ["ise", "iae", "mu_rp"]).metrics
    assert found == approx({"ise": 9.528, "iae": 21.73, "mu_rp": 1.382}, rel=1e-3)


def test_ranges_give_the_worst_corner():
    problem = plant("k*exp(-L*s)/s", parameters={"k": {"min": 1, "max": 2}, "L": {"min": 0.5, "max": 1}})
    verdict = judge(problem, {"Kp": 0.5}, ["GM"])
    assert verdict.metrics["GM"] == approx(math.pi / 2)
    assert verdict.where["GM"] == {"k": 2, "L": 1}
    assert not judge(problem, {"Kp": 0.8}, []).stable
    assert judge(problem, {"Kp": 0.8}, [], nominal_only=True).stable


def test_the_model_error_loop_has_its_gain_margin():
    # Q (G - Gm) = 0.25 exp(-s)/(s + 1), whose phase is -180 degrees where tan w = -w.
    found = judge(plant("1.25*exp(-s)/(s+1)"), imc("1", "exp(-s)/(s+1)"), ["GM_mismatch"]).metrics
    assert found["GM_mismatch"] == approx(4 * math.hypot(1, 2.028757838))


def figures_of(problem, controller, figures, **options):
    return judge(problem, controller, list(figures), **options).metrics


@pytest.mark.parametrize(
    ("problem", "controller", "figures"),
    [
        (
            # After a load the output is t exp(-t), and the input (1 - t) exp(-t) - 1.
            plant("1/s", Gd="3/s", noise=0.1),
            {"Kp": 2, "Ki": 1},
            {
                "peak_load": 1 / math.e,
                "peak_dist": 3 / math.e,
                "input_peak": 2,
                "input_peak_load": 1 + math.exp(-2),
                "input_peak_dist": 3 + 3 * math.exp(-2),
                "input_rate_load": 2,
                "input_rate_dist": 6,
                "tv_load": 1 + 2 * math.exp(-2),
                "tv_dist": 3 + 6 * math.exp(-2),
                "input_noise": 0.2,
                "peak_time": 2,
                "offset": 0,
                "crossover": math.sqrt(2 + math.sqrt(5)),
                "setting_margin": 1,
                "integrity": 0,
            },
        ),
        (
            plant("1/(s+1)", input_span=2, output_span=8, noise=0.4),
            {"Kp": 3},
            {
                "offset": 0.25,
                "peak_load": 1 / 16,
                "input_peak": 12,
                "input_noise": 0.6,
                "peak_time": math.inf,
            },
        ),
        (plant("1/(s+1)"), {"Kp": 0.5}, {"crossover": 0, "setting_margin": 3, "integrity": 1}),
        (plant("(2*s+1)/(s+1)"), {"Kp": 3}, {"crossover": math.inf, "input_rate_load": math.inf}),
        (plant("exp(-s)/s"), {"Kp": 1}, {"setting_margin": math.pi / 2 - 1, "input_rate_load": 1}),
        (plant("1/(s-1)"), {"Kp": 4}, {"setting_margin": 0.75}),
        (plant("1/(s+1)**2"), {"Kp": 1, "Kd": 1}, {"input_peak": math.inf}),
        (plant("1/(s+1)", Gd="1/s"), {"Kp": 1, "Ki": 1}, {"peak_dist": 1, "tv_dist": math.inf}),
        (
            # Its second loop alone has the wrong sign.
            plant([["1/(s+1)", "2/(s+1)"], ["1/(s+1)", "1/(s+1)"]]),
            {"Kp": [[0, 0], [0, 0]], "Ki": [[0.1, 0], [0, -0.01]]},
            {"integrity": 0},
        ),
        (
            # det Ki is zero once one entry has moved by a tenth.
            plant([["1/(s+1)", "0"], ["0", "1/(s+1)"]]),
            {"Kp": [[1, 0], [0, 1]], "Ki": [[1, 0.9], [1, 1]]},
            {"setting_margin": 0.1, "integrity": 1},
        ),
    ],
)
def test_the_metrics_on_request(problem, controller, figures):
    assert figures_of(problem, controller, figures) == approx(figures, rel=5e-4)
    assert not figures.keys() & judge(problem, controller).metrics.keys()


@pytest.mark.parametrize("more", [{}, {"sample_time": 0.3}])
def test_each_entry_may_have_its_own_filter_and_weight(more):
    G, Tf, b, names = "exp(-s)/(2*s+1)", [0.2, 0.6], [1, 0.3], ["iae", "tv"]
    alone = [
        figures_of(plant(G, **more), {"Kp": 1, "Ki": 0.4, "Kd": 0.3, "Tf": Tf[k], "b": b[k]}, names)
        for k in (0, 1)
    ]
    one = np.eye(2)
    both = {"Kp": one, "Ki": 0.4 * one, "Kd": 0.3 * one, "Tf": np.diag(Tf), "b": np.diag(b)}
    found = figures_of(plant([[G, "0"], ["0", G]], **more), both, names)
    assert found == approx({name: alone[0][name] + alone[1][name] for name in names}, rel=5e-4)


@pytest.mark.parametrize("T", [1e-3, 1, 1e3])
def test_a_sampled_integrator_has_its_closed_forms(T):
    # L = 0.5/(z - 1), so the error halves at each sample, along straight lines.
    crossover = 2 * math.asin(0.25)
    exact = {
        "Ms": 4 / 3,
        "GM": 4,
        "crossover": crossover / T,
        "PM": 90 - math.degrees(crossover) / 2,
        "delay_margin": T * (math.pi - crossover) / 2 / crossover,
        "iae": 1.5 * T,
        "ise": 7 / 9 * T,
        "tv": 1,
        "rise_time": 3.2 * T,
        "input_peak": 0.5,
        "input_rate_load": 0.5 / T,
        "input_noise": 0.1 / math.sqrt(3),
        "peak_load": 2,
        "setting_margin": 1,
    }
    problem = plant(f"1/({T}*s)", sample_time=T, noise=0.1)
    assert figures_of(problem, {"Kp": 0.5}, exact) == approx(exact, rel=1e-4)


@pytest.mark.parametrize(
    ("G", "limit"),
    [
        ("1/s", 2),
        ("exp(-0.2*s)/s", 2 / 0.6),
        ("exp(-0.7*s)/s", 1 / 0.7),
        ("exp(-3*s)/s", 2 * math.sin(math.pi / 14)),
        ("1/(s+1)", 1 / math.tanh(0.5)),
        ("1", 1),
    ],
)
def test_a_sampled_loop_turns_unstable_at_its_ultimate_gain(G, limit):
    problem = plant(G, sample_time=1)
    assert judge(problem, {"Kp": limit / 2}, ["GM"]).metrics["GM"] == approx(2)
    assert [judge(problem, {"Kp": k * limit}, []).stable for k in (0.9999, 1.0001)] == [True, False]


def test_feedthrough_is_measured_a_sample_later():
    # The inputs after the step in d are 0, -1/2, -1/4, -3/8..., and the output is 1 more.
    exact = {"peak_dist": 1, "tv_dist": 1, "overshoot": 50, "offset": 2 / 3, "Ms": 2, "peak_time": 0}
    assert figures_of(plant("1", Gd="1", sample_time=2), {"Kp": 0.5}, exact) == approx(exact, abs=1e-3)


def test_the_output_is_seen_between_the_samples():
    # A weak controller holds the input still, while the plant rings once in every sample.
    problem = plant("1/(s**2+0.2*s+1)", sample_time=2 * math.pi)
    exact = {"overshoot": 100 * math.exp(-0.1 * math.pi / 0.99**0.5), "peak_time": math.pi / 0.99**0.5}
    assert figures_of(problem, {"Kp": 1e-6}, exact) == approx(exact, rel=1e-3)


def test_noise_is_held_ahead_of_the_filter():
    problem, a = plant("1e-9/(s+1)", measurement_filter="1/(s+1)", sample_time=1, noise=1), math.exp(-1)
    exact = {"noise_gain": 1, "input_noise": math.sqrt((1 - a) / (1 + a))}
    assert figures_of(problem, {"Kp": 1}, exact) == approx(exact)


def test_a_slow_tail_of_a_sampled_loop():
    found = figures_of(plant("exp(-0.23*s)/(s+1)", sample_time=0.1), {"Kp": 1, "Ki": 1e-5}, ["iae_load"])
    assert found["iae_load"] == approx(1e5, rel=1e-4)


def test_a_short_sample_time_approaches_the_continuous_loop():
    G, names = "2*exp(-1.003*s)/(5*s+1)", ["iae", "itae", "iae_load", "Ms", "GM", "PM", "GM_mismatch"]
    controller = imc("(4*s+1)/(2*(2*s+1))", "2*exp(-0.8*s)/(4*s+1)")
    continuous = figures_of(plant(f"{G}*exp(-0.005*s)"), controller, names)
    assert figures_of(plant(G, sample_time=0.01), controller, names) == approx(continuous, rel=2e-3)


CODE = """
SAMPLE_TIME = 1.0
class Controller:
    def __init__(self, r, y, u):
        self._x, self._lines, self._count = [], [[0.0] * 3], 0
    def step(self, r, y):
        line, place = self._lines[0], self._count % 3
        u, line[place], self._count = line[place], {law}, self._count + 1
        return [u]
"""


def test_code_is_judged_by_what_it_does():
    problem = plant("1/s", sample_time=1)
    found = figures_of(problem, {"Kp": 1}, ["GM"], code=CODE.format(law="0.1 * (r[0] - y[0])"))
    assert found["GM"] == approx(20 * math.sin(math.pi / 14))
    with pytest.raises(Undecided):
        judge(problem, {"Kp": 1}, [], code=CODE.format(law="0.1 * (r[0] - y[0]) ** 3"))


@pytest.mark.parametrize(("error", "stable"), [(0, True), (0.1, False)])
def test_dead_times_that_cancel_at_frequencies_beyond_any_pade_order(error, stable):
    # The model's dead time is that of the plant and of a block before it. Q has 20 times the gain at speed.
    blocks = [
        ("r", "e", "1"),
        ("y", "e", "-1"),
        ("op", "e", f"exp(-{30 + error}*s)/(5*s+1)"),
        ("e", "op", "(5*s+1)*(s+1)/((0.05*s+1)*(0.05*s+1))"),
        ("op", "u", "exp(-10*s)"),
    ]
    controller = {"blocks": [{"name": "", "from": a, "to": b, "G": [[G]]} for a, b, G in blocks]}
    assert judge({"plant": {"G": "exp(-20*s)/(5*s+1)"}}, controller, []).stable == stable
