"""Stability and metrics against closed forms, published figures and the independent oracle."""

import math

import numpy as np
import pytest
from pytest import approx
from slycot import ab13md

import autotune
from autotune import PID, InputError
from autotune.analysis.laplace import TimeGrid
from autotune.analysis.loop import Loop
from autotune.analysis.maps import Sample
from autotune.analysis.metrics import METRICS
from autotune.analysis.mu import mu_bound
from autotune.analysis.responses import whole_response
from autotune.controllers.forms import Settings, from_parallel, to_parallel
from autotune.plant.expression import parse_matrix
from tests import oracle
from tests.support import FOPDT, in_python, problem


def checked(G, *gains, **more):
    return autotune.check(problem(G), PID(*gains, **more))


def resonant(delay, damping=0.04):
    return f"400 e^(-{delay} s)/((2s + 1)(s^2 + {damping}s + 400))"


@pytest.mark.parametrize(
    ("G", "gains", "stable"),
    [
        ("20 e^(-0.5s)/(5s^3 + 10s^2 + 6s + 1)", [2], False),
        (resonant(1), [0.5, 0.3], False),
        (resonant(1.1), [0.5, 0.3], True),
        ("e^(-0.2s)/(s - 1)", [2.5, 0.5], True),
        ("e^(-0.2s)/(s - 1)", [0.9, 0.01], False),
        ("exp(-s)/s", [math.pi / 2 * 0.99999], True),
        ("exp(-s)/s", [math.pi / 2 * 1.00001], False),
        ("1/(s+1)^3", [7.9999], True),
        ("1/(s+1)^3", [8.0001], False),
        ("1/s^2", [1], False),  # poles on the axis
        ("1/(s+1)", [1, -1e-7], False),  # a very slow unstable pole
        ("s/(s+1)^2", [1, 1], False),  # the plant's zero hides the integrator
        ("1/(s-1)", [-1, 1], False),  # the controller's zero cancels the unstable pole
        ("exp(-s)", [0.99], True),
        ("exp(-s)", [1.01], False),  # a neutral chain of poles
        ("(s+2)/(s+1)", [5, 1], True),
        ("exp(-0.01s)(s+2)/(s+1)", [5, 1], False),
        ("exp(-s)/(s+1)", [0.5, 0.3, 0.9], True),  # an ideal derivative
        ("exp(-s)/(s+1)", [0.5, 0.3, 1.1], False),
        ("exp(-0.005s)/(s^2+1)", [1, 0.3, 2, 0.1], True),  # undamped poles behind a dead time
        ("(1-exp(-s))/s", [0.2, 0.2], True),
    ],
)
def test_stability(G, gains, stable):
    result = checked(G, *gains)
    assert result.stable == stable == result.feasible
    assert bool(result.metrics) == stable


def test_two_loops_that_lose_stability_together():
    G = [["1/(s+1)^3", "0"], ["0", "1/(s+1)^3"]]
    plant = autotune.load(problem(G)).plant
    assert Loop(plant, PID(7.999 * np.eye(2))).stable
    assert not Loop(plant, PID(8.001 * np.eye(2))).stable


@pytest.mark.parametrize("faint", [1e-6, -1e-6, -1e-11])
def test_the_faintest_integrator_decides(faint):
    # The slow pole is near -faint / 2, although no peak or margin shows it.
    plant = autotune.load(problem([["1/(s+1)", "0"], ["0", "1/(s+1)"]])).plant
    Ki = np.array([[1 + faint, 1 - faint], [1 - faint, 1 + faint]]) / 2
    assert Loop(plant, PID(np.eye(2), Ki)).stable == (faint > 0)


def test_an_integrator_that_no_loop_holds_is_unstable():
    assert not checked([["1/s", "0"], ["0", "1/(s+1)"]], np.diag([0, 1]), np.diag([0, 1])).stable


@pytest.mark.parametrize(
    ("G", "gains", "figures"),
    [
        (resonant(1, 0.4), [0.5, 0.3], {"Ms": 1.814}),
        ("(s^2 + 0.5s + 0.05)/s^3", [1], {"GM": math.inf, "GM_lower": 0.1, "PM": 63.84}),
        (
            "e^(-s)/(s + 1)",
            [0.5, 0.5],
            {"GM": math.pi, "PM": 61.35, "Ms": 1.5905, "iae": 2.169, "delay_margin": math.pi - 1},
        ),
        (
            "(1 - s)/(s (s + 2))",
            [1],
            {"undershoot": 28.02, "overshoot": 20.87, "settling_time": 8.99, "iae_load": math.inf},
        ),
        (
            "1/(10.67 s)",
            [1.067e5, 5.791e4],
            {"rise_time": 2.197e-4, "settling_time": 3.91e-4, "iae_load": 1 / 5.791e4},
        ),
        ("2s/(s (3s + 1))", [1, 0.8], {"overshoot": 10.78}),
        (
            "1/(4s+1)",
            [2, 0.5],
            {
                "iae": 2,
                "ise": 1,
                "itae": 4,
                "tv": 3,
                "overshoot": 0,
                "low_frequency_error": 2,
                "disk_margin": 2,
            },
        ),
        ("1/(s+1)", [1], {"iae": math.inf, "rise_time": math.log(9) / 2, "low_frequency_error": math.inf}),
        ("1/(s+1)^2", [1, 0.2], {"GM": math.inf}),
        ("1/(s+1)^2", [1, 1, 1], {"tv": math.inf, "noise_gain": math.inf}),
        ("1/(s+1)", [1, 1e-6], {"iae": 1e6}),  # the whole cost is in a slow tail
    ],
)
def test_known_figures(G, gains, figures):
    metrics = checked(G, *gains).metrics
    assert {name: metrics[name] for name in figures} == approx(figures, rel=1e-3)


def test_an_unstable_disturbance_counts_only_if_the_loop_shares_it():
    def cost(G):
        return autotune.check(problem(G, plant={"Gd": "1/(s-1)"}), PID(3, 1)).metrics

    assert cost("1/(s+1)")["iae_dist"] == math.inf
    assert cost("1/(s-1)")["iae_dist"] == approx(cost("1/(s-1)")["iae_load"])


def test_the_higher_of_two_nearly_equal_crests_is_found():
    data = problem("0.0332*exp(-2.32*s)/((50.3*s-1)*(0.5*s+1))")
    pid = PID(462.9525521060741, 52.98425699874814, 850.6526972132108, 0.010584051631287755)
    true = oracle.judge(data, pid.to_dict(), ["overshoot"]).metrics["overshoot"]
    assert true <= autotune.check(data, pid).metrics["overshoot"] < true + 0.02


@pytest.mark.parametrize(("crest", "swing"), [(0.020002, 5), (0.019998, 4)])
def test_a_crest_that_barely_leaves_the_band_counts_for_settling(crest, swing):
    # The error of 1/(s^2 + 2 z s + 1) has its k-th crest at t = k pi / w, of height exp(-z t).
    z = math.sin(math.atan(-math.log(crest) / (5 * math.pi)))
    settling = checked(f"1/(s(s+{2 * z!r}))", 1).metrics["settling_time"]
    assert int(settling * math.sqrt(1 - z**2) / math.pi + 0.01) == swing


def test_a_peak_that_only_the_beat_of_two_dead_times_reaches():
    # L is 0.4 on the negative real axis only after 250 periods, where the two echoes line up.
    metrics = checked("0.2exp(-s) - 0.2exp(-1.002s)", 1).metrics
    assert (metrics["Ms"], metrics["GM"]) == approx((1 / 0.6, 2.5), rel=1e-3)


@pytest.mark.parametrize("gap", [1e-3, 7.9e-5, 1e-5, 1.3e-6, 1e-7])
def test_two_dead_times_that_nearly_cancel_add_up_at_a_high_frequency(gap):
    # Far up, where the two paths are in phase, the loop gain reaches -0.96.
    G = f"0.48 exp(-s) - 0.48 exp(-{1 + gap} s) + exp(-s)/(s+1)"
    metrics = autotune.check({"plant": {"G": G}}, PID(1, 0.3)).metrics
    assert 25 * (1 - 1e-3) < metrics["Ms"] < 25 * 1.05
    assert metrics["GM"] == approx(1 / 0.96, 5e-3)


@pytest.mark.parametrize("z", [0.1, 0.02, 0.005])
def test_integrals_of_a_long_ringing(z):
    t, w = np.linspace(0, 30 / z, 2_000_000), math.sqrt(1 - z**2)
    error = np.abs(np.exp(-z * t) * (np.cos(w * t) + z / w * np.sin(w * t)))
    metrics = checked(f"1/(s(s+{2 * z}))", 1).metrics
    assert (metrics["iae"], metrics["itae"]) == approx(np.trapezoid([error, t * error], t), rel=1e-3)


def test_endless_crossings_on_one_side_do_not_hide_a_gain_margin():
    # The first loop crosses the positive real axis for ever. The second is 0.2 at -180 degrees.
    G = [["9 + 0.1exp(-s)", "0"], ["0", "exp(-s)"]]
    assert checked(G, np.diag([1, 0.2])).metrics["GM"] == approx(5, rel=1e-6)


def test_a_loop_gain_that_runs_along_one_and_only_just_passes_it_again():
    G = [
        ["-24.08/(1.14s+1)", "12.38exp(-1.25s)/(1.26s+1)"],
        ["-11.39exp(-2.44s)/((3.4s+1)(0.0213s+1))", "6.608/((0.596s+1)(0.185s+1))"],
    ]
    Kp, Ki = np.array([-0.080224577, 0.149364799]), np.array([-0.078279794, 0.215699078])
    s = 1j * np.linspace(1.4, 2, 60_001)
    loops = parse_matrix(G)(s) * (Kp + Ki / s[:, None])[:, None]
    first = loops[:, 0, 0] - loops[:, 0, 1] * loops[:, 1, 0] / (1 + loops[:, 1, 1])
    at = s.imag[np.flatnonzero(np.diff(np.abs(first) > 1))]
    assert len(at) == 3
    assert checked(G, np.diag(Kp), np.diag(Ki)).metrics["crossover"] == approx(at[-1], rel=1e-4)


def test_a_narrow_dip_that_smoothing_lifts_above_zero_is_an_undershoot():
    G, controller = "1.5(8s+1)exp(-42s)/(13s+1)", PID(0.032, 7e-4, 0.73, 2.2)
    theirs = oracle.judge(problem(G), controller.to_dict(), ["undershoot"])
    ours = autotune.check(problem(G), controller).metrics["undershoot"]
    assert ours > 1 and ours == approx(theirs.metrics["undershoot"], abs=0.1 + theirs.errors["undershoot"])


def test_the_delay_margin_comes_from_the_last_of_many_crossings():
    # A weak, late echo makes the gain cross 1 many times, far above the first swings of the ripple.
    G, w = "1/(s+0.1) + 0.02exp(-30s)/(s+0.1)", np.linspace(45, 55, 2_000_000)
    L = 50 * (1 + 0.02 * np.exp(-30j * w)) / (1j * w + 0.1)
    at = np.flatnonzero(np.diff(np.abs(L) > 1))
    metrics = checked(G, 50).metrics
    assert metrics["delay_margin"] == approx((np.angle(-L[at]) / w[at]).min(), rel=1e-4)
    assert metrics["PM"] == approx(np.degrees(np.angle(-L[at])).min(), rel=1e-4)


@pytest.mark.parametrize("delay", np.linspace(1, 1.2, 9))
def test_a_sharp_crest_between_samples_is_not_passed_over(delay):
    # The loop gain is near 0.78 over a few periods, where each crest of S is narrower than the grid's step.
    G, w = f"0.78*exp(-{delay}*s)*(20*s)/(s**2+20*s+900)", np.linspace(1, 100, 1_000_000)
    true = np.abs(1 / (1 + autotune.parse(G)(1j * w))).max()
    loop = Loop(autotune.load(problem(G)).plant, PID(1))
    assert METRICS["Ms"].read(loop).value == approx(true, rel=1e-4)


def test_skogestad_distillation():
    metrics = autotune.check("skogestad_distillation").metrics
    assert (metrics["mu_rp"], metrics["mu_rs"]) == approx((5.782, 0.526), rel=5e-4)
    case = autotune.load("skogestad_distillation")
    loop, books_grid = Loop(case.plant, case.controller, case.weights), 1j * np.logspace(-3, 3, 61)
    assert METRICS["mu_rp"].curve(loop, books_grid).max() == approx(5.7726, abs=2e-4)


WIDE = [["exp(-s)/(3*s+1)", "0", "0.5/(s+1)"], ["0.3*exp(-2*s)/(4*s+1)", "2*exp(-0.5*s)/(6*s+1)", "0"]]
WEIGHTS = {"wu": "(s+0.2)/(0.5*s+1)", "wp": "(s/2+0.05)/s"}
LOOPS = {
    "weighted PID": (problem(FOPDT, plant={"Gd": "exp(-s)/(4*s+1)"}), PID(1, 0.15, 1, 0.2, 0.6, 0)),
    "instruments": (
        problem(
            FOPDT,
            plant={"measurement_filter": "1/(s+1)", "sample_time": 0.5, "input_span": 4, "output_span": 50},
        ),
        PID(0.6, 0.07),
    ),
    "unstable": (problem("exp(-0.2*s)/(s-1)"), PID(2.5, 0.5, 0.1, 0.05)),
    "wide": (
        problem(WIDE) | {"weights": WEIGHTS},
        PID([[0.8, 0], [-0.1, 1], [0.2, 0]], [[0.2, 0], [0, 0.2], [0.1, 0]]),
    ),
    "output uncertainty": (
        problem([row[:2] for row in WIDE])
        | {"weights": WEIGHTS | {"uncertainty": "output", "blocks": "full"}},
        PID([[0.8, 0.1], [-0.1, 1]], [[0.3, 0], [0, 0.2]]),
    ),
}


@pytest.mark.parametrize("name", LOOPS)
def test_every_metric_agrees_with_the_oracle(name):
    data, controller = LOOPS[name]
    ours = autotune.check(data, controller).metrics
    theirs = oracle.judge(data, controller.to_dict(), list(ours))
    assert len(ours) >= 21
    for metric, value in ours.items():
        slack = theirs.errors[metric] + 0.01 * ("shoot" in metric)
        assert value == approx(theirs.metrics[metric], rel=2e-3, abs=slack), metric


def test_responses_agree_with_time_stepping():
    case = autotune.load("wood_berry_loh")
    edges, means, _ = oracle.responses(oracle.Loop(in_python(case), case.controller.to_dict()))
    ours = whole_response(Loop(case.plant, case.controller), Sample.tracking, 4096)
    for i, j in np.ndindex(2, 2):
        assert np.interp((edges[1:] + edges[:-1]) / 2, ours.t, ours.y[:, i, j]) == approx(
            means[:, i, j], abs=2e-3
        )


@pytest.mark.parametrize("sizes", [[1, 1], [1, 1, 2], [2, 3], [1, 1, 1, 1, 4], [1] * 6])
@pytest.mark.parametrize("kind", ["dense", "low rank", "badly scaled"])
def test_mu_bound_matches_slycot(sizes, kind):
    rng, n = np.random.default_rng(1), sum(sizes)
    left, right = rng.normal(size=(2, 12, n, n)) + 1j * rng.normal(size=(2, 12, n, n))
    if kind == "low rank":
        left, right = left[:, :, : n // 2], right[:, : n // 2]
    M = left @ right
    theirs = [ab13md(m, np.array(sizes), np.full(len(sizes), 2))[0] for m in M]
    d = np.repeat(10.0 ** rng.uniform(-4, 4, len(sizes)), sizes) if kind == "badly scaled" else np.ones(n)
    ours = mu_bound(left, sizes, right) if kind == "low rank" else mu_bound(M * d[:, None] / d, sizes)
    assert ours.value == approx(theirs, rel=3e-4)


@pytest.mark.parametrize("sizes", [[2, 2], [1, 1, 2], [1, 1, 1, 2]])
@pytest.mark.parametrize("kind", ["dense", "badly scaled", "nearly rank one", "equal singular values"])
def test_mu_of_rank_two_and_its_gradient(sizes, kind):
    rng, n, q = np.random.default_rng(2), sum(sizes), 2000.0
    left, right, change = rng.normal(size=(3, 12, n, 2)) + 1j * rng.normal(size=(3, 12, n, 2))
    if kind == "nearly rank one":
        left[:, :, 1] *= 1e-9
    if kind == "equal singular values":
        left = np.linalg.qr(left)[0]
        right = left.conj()
    d = np.repeat(10.0 ** rng.uniform(-4, 4, len(sizes)), sizes) if kind == "badly scaled" else np.ones(n)
    theirs = [ab13md(m, np.array(sizes), np.full(len(sizes), 2))[0] for m in left @ right.swapaxes(1, 2)]
    left, right, change = left * d[:, None], right.swapaxes(1, 2) / d, change * d[:, None]
    assert mu_bound(left, sizes, right).value == approx(theirs, rel=3e-4)

    bound = mu_bound(left, sizes, right, sharpness=q)
    scales = np.exp(np.pad(bound.x, ((0, 0), (0, 1)))).repeat(sizes, axis=1)

    def soft(step):
        M = (left + step * change) @ right * scales[:, :, None] / scales[:, None]
        sigma = np.linalg.svd(M, compute_uv=False)
        return sigma[:, 0] * ((sigma / sigma[:, :1]) ** q).sum(axis=1) ** (1 / q)

    slopes = (bound.soft_gradient(q) * (change @ right)).real.sum(axis=(1, 2))
    assert slopes == approx((soft(1e-7) - soft(-1e-7)) / 2e-7, abs=1e-4)


@pytest.mark.parametrize("points", [256, 384, 100])
def test_a_dead_time_on_a_time_grid_is_its_exponential(points):
    s = TimeGrid(0.37, 5000, points).s
    G = parse_matrix([["exp(-3s)", "2 exp(-0.01s)/(4s+1)"]])
    expected = np.column_stack([np.exp(-3 * s), 2 * np.exp(-0.01 * s) / (4 * s + 1)])
    assert G(s)[:, 0] == approx(expected, rel=1e-10, abs=1e-300)


def test_mu_of_a_triangular_matrix_is_its_largest_diagonal_entry():
    M = np.triu(np.arange(1.0, 10).reshape(1, 3, 3)).astype(complex)
    assert mu_bound(M, [1, 1, 1]).value == approx([9], rel=1e-4)


@pytest.mark.parametrize("form", ["standard", "series"])
def test_forms_are_the_same_controller(form):
    (Kc, Ti, Td), Tf, s = (-2.0, 8.0, 1.5), 0.2, 0.4j
    gains = to_parallel(form, Settings(Kc, Ti, Td), Tf)
    standard = Kc * (1 + 1 / (Ti * s) + Td * s / (Tf * s + 1))
    series = Kc * (1 + 1 / (Ti * s)) * (Td * s + 1) / (Tf * s + 1)
    assert PID(*gains, Tf).response([s])[1].item() == approx(standard if form == "standard" else series)
    assert from_parallel(form, *gains, Tf) == approx((Kc, Ti, Td))


def test_complex_zeros_have_no_series_form():
    with pytest.raises(InputError, match="no series form"):
        from_parallel("series", 1, 1, 1, 0.1)


def test_a_loop_that_only_the_half_sample_approximation_finds_stable():
    # Sampled, the pole is 1 - Kp h, so the limit is Kp = 2; a dead time of h/2 would allow pi.
    sampled = problem("1/s", plant={"sample_time": 1})
    assert autotune.check(sampled, PID(1.9)).stable
    assert not autotune.check(sampled, PID(2.1)).stable
