"""A figure that no rule names is as good as one that a rule does. The oracle judges the deciding plant."""

import numpy as np
import pytest
from pytest import approx
from scipy.signal import step

import autotune
from autotune import PID
from autotune.analysis.ranges import doubts
from autotune.analysis.ranges.assessment import Assessment
from autotune.tuning.run import check
from autotune.tuning.watch import OutOfTime, Watch
from studies.benchmarks.box_problems import draw
from tests.oracle import judge
from tests.support import problem

SLOW = pytest.mark.slow
LATE_SWING = 208, PID(-3.375424, -0.504574), "settling_time", [0, 1, 0.38, 1, 1, 1]


def at_shares(plant, controller, name, shares):
    ranges = zip(plant["parameters"].items(), shares, strict=True)
    values = {key: own["min"] + share * (own["max"] - own["min"]) for (key, own), share in ranges}
    return judge({"plant": {"G": plant["G"], "parameters": values}}, controller.to_dict(), [name]).metrics[
        name
    ]


@pytest.mark.parametrize(
    ("seed", "controller", "name", "shares"),
    [
        pytest.param(*LATE_SWING, id="a late swing"),
        pytest.param(
            155, PID(-0.211689, -0.0328983), "rise_time", [1, 0, 0, 0, 0, 0, 0, 0, 1, 1], id="a third hill"
        ),
        pytest.param(
            487,
            PID(-9.2166, -3.74813, -4.3833, 0.0289282, 1, 0),
            "overshoot",
            [0, 1, 0, 0, 1, 1],
            id="the worst plant of another figure",
            marks=SLOW,
        ),
        pytest.param(
            183, PID(0.704445, 0.208858), "iae", [1, 1, 0, 0.463, 0, 0], id="lost ringing", marks=SLOW
        ),
        pytest.param(
            459, PID(3.373118, 0.638011), "Ms", [1, 1, 0, 1, 0, 1, 1], id="a loose bound", marks=SLOW
        ),
        pytest.param(
            459,
            PID(3.373117983789368, 0.6380112845503575),
            "settling_time",
            [1, 1, 0, 0.973, 0, 1, 1],
            id="a swing that touches the band",
            marks=SLOW,
        ),
    ],
)
def test_a_figure_without_a_rule_reaches_the_plant_that_the_first_search_misses(
    seed, controller, name, shares
):
    plant = draw(seed)[0]["plant"]
    there = at_shares(plant, controller, name, shares)
    assert 0.999 * there < autotune.check({"plant": plant}, controller).metrics[name] < 1.05 * there


def test_a_corner_that_the_coarse_grids_put_second():
    G = "0.4768 k exp(-0.401s)/((0.0468 T s+1)(0.0159s+1)(0.0107s+1))"
    plant = {"G": G, "parameters": {"k": "1 +- 14.7%", "T": "1 +- 24.1%"}, "sample_time": 0.00451}
    result = autotune.tune({"plant": plant, "method": {"name": "mp_gm", "structure": "feedback"}})
    corner = plant | {"parameters": {"k": 1.147, "T": 0.759}}
    there = autotune.check({"plant": corner}, result.controller).metrics["iae_load"]
    assert result.metrics["iae_load"] == approx(there, rel=1e-3)


def test_the_controller_in_service_gets_the_same_care():
    seed, controller, name, shares = LATE_SWING
    plant = draw(seed)[0]["plant"]
    result = autotune.retune({"plant": plant, "goal": {"subject_to": "Ms <= 1.3"}}, controller)
    assert result.seed.metrics[name] == approx(at_shares(plant, controller, name, shares), rel=1e-3)


def test_a_closer_look_that_is_cut_short_keeps_the_verdict_and_says_so(monkeypatch):
    seed, controller, name, shares = LATE_SWING
    plant, watch = draw(seed)[0]["plant"], Watch()

    def out_of_time(*_):
        monkeypatch.setattr(Watch, "overdue", True)
        watch.require_time()

    monkeypatch.setattr(doubts, "search_exhaustively", out_of_time)
    monkeypatch.setattr(doubts, "look_closer", out_of_time)
    result = check(autotune.load({"plant": plant, "goal": {"subject_to": "Ms <= 3"}}), controller, watch)
    assert result.feasible and any("not fully searched" in warning for warning in result.warnings)
    assert result.solver.stop == "nothing to vary"
    assert result.metrics[name] == approx(at_shares(plant, controller, name, shares), rel=0.02)


@pytest.mark.parametrize("rules", [[], ["tv < 1000"]])
def test_a_spike_that_comes_round_the_loop_counts(rules):
    # The kick of the derivative returns after the dead time, far narrower than the usual smoothing.
    data = problem("0.03653(1-0.0203s)exp(-0.0152s)/((0.00232s+1)(0.00194s+1))", *rules)
    controller = PID(2.614, 102.1, 0.0005025, 1.057e-05)
    there = judge(data, controller.to_dict(), ["tv"]).metrics["tv"]
    assert autotune.check(data, controller).metrics["tv"] == approx(there, rel=1e-3)


def test_a_rule_sees_a_spike_that_needs_the_finest_grid():
    # Until the loop answers, the output is the plant's response to the kick, and its inverse part is a spike.
    zero, lags, gains, Tf = 3e-4, (0.013, 5e-4), (0.2, 0.2, 2e-3), 2e-3
    Kp, Ki, Kd = gains
    numerator = np.polymul([-zero, 1], [Kp * Tf + Kd, Kp + Ki * Tf, Ki])
    denominator = np.polymul(np.polymul([lags[0], 1], [lags[1], 1]), [Tf, 1, 0])
    lowest = -100 * step((numerator, denominator), T=np.linspace(0, 2e-3, 4001))[1].min()
    G = f"(1-{zero}s)exp(-s)/(({lags[0]}s+1)({lags[1]}s+1))"
    result = autotune.check(problem(G, "undershoot <= 0.5"), PID(*gains, Tf))
    assert result.stable and not result.feasible
    assert lowest <= result.metrics["undershoot"] < lowest + 0.1


def test_a_swing_that_only_the_sharper_response_has_is_not_taken_for_the_highest():
    data = problem("(1-0.0051s)exp(-s)/((0.22s+1)(0.00023s+1))", "peak_load <= 2")
    controller = PID(0.3, 0.2, 0.0068, 0.00089)
    there = judge(data, controller.to_dict(), ["peak_load"]).metrics["peak_load"]
    assert autotune.check(data, controller).metrics["peak_load"] == approx(there, rel=1e-3)


def test_a_rule_that_is_proved_with_a_loose_bound_stays_proved():
    G = [["a exp(-s)/(T s+1)", "-c exp(-3s)/(21s+1)"], ["d exp(-7s)/(10.9s+1)", "-b exp(-L s)/(14.4s+1)"]]
    ranges = {"a": "12.8 +- 10%", "b": "19.4 +- 10%", "L": "3 +- 20%", "c": "18.9 +- 10%", "d": "6.6 +- 10%"}
    plant = {"G": G, "parameters": ranges | {"T": "16.7 +- 20%"}}
    controller = PID(np.diag([0.4, -0.07]), np.diag([0.04, -0.004]))
    (rule,) = autotune.check({"plant": plant, "goal": {"subject_to": "PM >= 50.2"}}, controller).constraints
    assert rule.evidence == "proved" and 50.2 <= rule.bound < 0.997 * rule.value


def test_the_controller_in_service_keeps_its_figures_when_time_ends_its_proof(monkeypatch):
    plant, old = {"G": "2exp(-2s)/(10s+1)", "uncertainty": "20%"}, PID(0.4, 0.04)
    prove, stopped = Assessment.prove, []

    def not_for_the_old(self, *arguments, **keys):
        if self.controller.Kp.item() == 0.4:
            stopped.append(True)
            raise OutOfTime
        prove(self, *arguments, **keys)

    monkeypatch.setattr(Assessment, "prove", not_for_the_old)
    result = autotune.retune(
        {"plant": plant, "goal": {"subject_to": "Ms <= 3"}}, old, bounds={"Kp": (0.1, 0.35)}
    )
    assert stopped and result.feasible and result.seed.stable
    assert {"Ms", "iae", "settling_time"} <= result.seed.metrics.keys()
