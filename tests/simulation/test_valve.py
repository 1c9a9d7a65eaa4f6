"""Stiction and backlash."""

import numpy as np
from pytest import approx

import autotune
from autotune.simulation.valve import Valve

LOOP = {"plant": {"G": "2 exp(-s)/(5s+1)", "sample_time": 0.1}}
STEP = {"events": [{"setpoint": 1, "size": 3}], "duration": 600}


def _positions(stiction, backlash, demands):
    valve = Valve(np.array([stiction]), np.array([backlash]))
    return [valve.move(np.array([demand]))[0] for demand in demands]


def test_a_sticking_valve_jumps_and_a_slack_one_trails():
    demands = [0.5, 1.5, 2, 3, 2.5, 1.5]
    assert _positions(1.0, 0.0, demands) == [0, 1.5, 1.5, 3, 3, 1.5]
    assert _positions(0.0, 1.0, demands) == [0, 1, 1.5, 2.5, 2.5, 2]


def test_the_cycle_of_a_sticking_valve_is_laid_to_the_valve():
    trace = autotune.simulate(LOOP, autotune.PID(0.6, 0.15), scenario=STEP | {"stiction": 0.4})
    (cycle,) = trace.cycles
    # The valve hops by the stiction, and the plant has a gain of 2.
    assert cycle.cause == "valve" and 0.2 < cycle.amplitude < 0.42
    hops = np.diff(trace.valve[trace.t > 300, 0])
    assert abs(hops[hops != 0]) == approx(0.4, rel=0.05)
    assert cycle.period == approx(2 * 300 / np.count_nonzero(hops), rel=0.2)


def test_the_cycle_of_too_much_gain_is_laid_to_the_tuning():
    scenario = STEP | {"stiction": 0.05, "input_min": -5, "input_max": 5}
    trace = autotune.simulate(LOOP, autotune.PID(4.5, 0.5), scenario=scenario)
    (cycle,) = trace.cycles
    assert cycle.cause == "tuning" and cycle.period == approx(3.9, rel=0.1)


def test_backlash_makes_a_level_cycle_but_not_a_lag():
    scenario = STEP | {"backlash": 0.5}
    level = {"plant": {"G": "0.2 exp(-s)/s"}}
    assert [
        cycle.cause for cycle in autotune.simulate(level, autotune.PID(1, 0.1), scenario=scenario).cycles
    ] == ["valve"]
    assert not autotune.simulate(LOOP, autotune.PID(0.6, 0.1), scenario=scenario).cycles
