import csv
import json

import numpy as np
import pytest
from click.testing import CliRunner

from autotune import PID, InputError, check
from autotune.api.simulation import simulate
from autotune.cli import cli

PROBLEM = """
[plant]
G = "exp(-s)/(s+1)"
Gd = "exp(-2s)/(3s+1)"
inputs = "=valve"
outputs = "@level"
[controller]
Kp = 0.5
Ki = 0.5
"""
LOOP = {"plant": {"G": "exp(-s)/(s+1)", "outputs": "level"}, "controller": {"Kp": 0.5, "Ki": 0.5}}


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "loop.toml").write_text(PROBLEM)
    return lambda command, *arguments: CliRunner().invoke(cli, [command, "loop.toml", *arguments])


def test_the_standard_scenario_gives_the_sum_of_the_metrics():
    metrics = check(LOOP).metrics
    assert simulate(LOOP).iae == pytest.approx([metrics["iae"] + metrics["iae_load"]], rel=0.01)


def test_signals_are_in_engineering_units():
    events = [{"time": 2, "setpoint": "Level", "size": 3}, {"time": 20, "load": 1, "size": 1}]
    trace = simulate(LOOP, scenario={"input_start": 40, "output_start": 70, "events": events, "duration": 50})
    assert (trace.y[0, 0], trace.u[0, 0]) == (70, 40)
    assert (trace.y[-1, 0], trace.u[-1, 0]) == pytest.approx((73, 42), abs=1e-3)


@pytest.mark.parametrize(
    ("scenario", "cause"),
    [
        ({"durtion": 3}, "did you mean 'duration'"),
        ({"input_min": 10}, "give its input_start"),
        ({"input_min": 1, "input_max": -1}, "below input_max"),
        ({"noise": [1, 2]}, "noise: expected one entry"),
        ({"rate_limit": 0}, "rate_limit"),
        ({"events": [{"time": 1}]}, "name one setpoint"),
        ({"events": [{"setpoint": "levl"}]}, r"events\[1\]: .* did you mean 'level'"),
        ({"events": [{"load": 0}]}, "from 1 to 1"),
        ({"events": [{"disturbance": 1}]}, "no Gd"),
        ({"events": [{"load": 1, "time": 9}], "duration": 5}, "not within the duration"),
    ],
)
def test_a_bad_scenario_is_named(scenario, cause):
    with pytest.raises(InputError, match=cause):
        simulate(LOOP, scenario=scenario)


def test_a_loop_that_only_sampling_destabilizes_is_reported():
    assert not simulate({"plant": {"G": "1/s", "sample_time": 2.1}}, PID(1)).stable


def test_the_command_writes_every_signal(run, tmp_path):
    done = run("simulate", "--json", "--out", "run.csv", "--set", "scenario.input_max=0.8")
    data = json.loads(done.stdout)
    assert (data["inputs"][0]["max"], done.exit_code) == (0.8, 0)
    header, *rows = csv.reader((tmp_path / "run.csv").read_text().splitlines())
    assert header == ["time", "'@level", "'@level set point", "'@level measured", "'=valve", "disturbance 1"]
    values = np.array(rows, dtype=float)
    assert abs(values[:, 2] - values[:, 1]).sum() * data["step"] == pytest.approx(data["outputs"][0]["iae"])


def test_exit_codes(run, tmp_path):
    unstable = run("simulate", "--set", "controller.Kp=5", "--set", "plant.sample_time=0.1")
    assert (unstable.exit_code, "unstable" in unstable.stderr) == (1, True)
    assert run("simulate", "--duration", "-1").exit_code == 2
    assert run("simulate", "--out", "loop.toml").exit_code == 2
    assert (tmp_path / "loop.toml").read_text() == PROBLEM


def test_the_feedforward_command_shows_before_and_after(run):
    shown = run("feedforward").stdout
    assert "-100.0 %" in shown
    assert max(map(len, shown.splitlines())) <= 80
