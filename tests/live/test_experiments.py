"""Tests that finish, judged on the true plant; and the files and plans that come before them."""

import json
import types

import numpy as np
import pandas as pd
import pytest
import tclab
from click.testing import CliRunner
from pytest import approx

import autotune
from autotune.cli import cli
from studies.benchmarks import live
from tests.live.rigs import LEVEL, START, Automatic, Manual, Process, options
from tests.oracle import judge

G = "1.2*exp(-5*s)/(30*s+1)"


def process(**faults):
    return Process([1.2], [30, 1], 5, 0.5, **({"noise": 0.05} | faults))


def true_Ms(test, model=G):
    verdict = judge({"plant": {"G": model}}, test.result.controller.to_dict(), ["Ms"])
    assert test.feasible and verdict.stable
    return verdict.metrics["Ms"]


def command(*words):
    return CliRunner().invoke(cli, ["experiment", *words])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "kind", "scaling"),
    [
        (1, "relay", {}),
        (34, "relay", {}),  # its first response is the inverse one
        (52, "relay", {}),  # a drift under regular cycles
        (103, "relay", {"trips": 0.5, "duration": 25}),  # an integrator with a drift
        (203, "step", {}),
        (314, "prbs", {}),
    ],
)
def test_seeded_plants(seed, kind, scaling):
    found = live.outcome(seed, kind, **scaling)
    assert (found["ended"], found["passed"]) == ("done", False) and found["Ms"] < 1.8 and found["load"] < 1.3


@pytest.mark.parametrize("kind", ["relay", "step", "prbs"])
def test_each_kind_finds_the_plant_and_its_record_fits_again(kind, tmp_path):
    rig, data = Manual(process(drift=0.001)), {"experiment": options(0.5, 8, 2000, kind=kind)}
    test = autotune.experiment(data, write=True, device=rig, out=tmp_path / "test.csv")
    assert true_Ms(test) == approx(1.6, abs=0.05) and rig.writes[-1] == START
    assert np.abs(np.array(rig.given) - LEVEL).max() < 0.75 * 8
    own, again = (fit.elements[0][0] for fit in (test.fit, autotune.fit(tmp_path / "test.csv")))
    assert (own.gain, own.lags[0], own.delay) == approx((1.2, 30, 5), rel=0.02)
    # A plain fit leaves out a drift this faint, and widens its errors for it.
    assert abs(again.gain - 1.2) < 2 * again.errors["K"] < 0.2 and again.delay == approx(5, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "T", "damping"), [("relay", 6, 0.2), ("step", 2, 0.05)])
def test_a_lag_with_a_resonance(kind, T, damping):
    """Two lags describe either part, and a design for either is unstable or nearly so."""
    den = np.polymul([30, 1], [T * T, 2 * T * damping, 1])
    data = {"experiment": options(0.5, 8, 2000, kind=kind)}
    test = autotune.experiment(data, write=True, device=Manual(Process([1], den, 2, 0.5, 0.05)))
    assert true_Ms(test, live.text([1], den, 2)) < 1.7
    assert test.fit.elements[0][0].lags == approx([30, T, T], rel=0.02)


@pytest.mark.slow
def test_a_plant_that_no_model_holds_gives_no_settings():
    rig = Manual(Process([1], np.polymul([750, 85, 32, 1], [4, 0.2, 1]), 1, 0.5, 0.02))
    test = autotune.experiment({"experiment": options(0.5, 8, 2000, kind="prbs")}, write=True, device=rig)
    assert (test.ended, test.result, rig.writes[-1]) == ("poor_fit", None, START)


@pytest.mark.slow
def test_a_load_is_not_taken_for_an_inverse_response():
    class Upset(Manual):
        def advance(self, time):
            self.process.load = 6 * (self.process.time >= 150)
            super().advance(time)

    test = autotune.experiment({"experiment": options(0.5, 8, 2000)}, write=True, device=Upset(process()))
    assert true_Ms(test) < 1.8


def test_an_integrator_out_of_balance_is_not_watched_until_it_trips():
    (tank := Process([0.02], [1, 0], 5, 0.5, 0.05)).load = 1
    test = autotune.experiment({"experiment": options(0.5, 8, 9000)}, write=True, device=Manual(tank))
    assert true_Ms(test, "0.02*exp(-5*s)/s") < 1.7


def test_an_unstable_plant_on_its_set_point():
    rig = Automatic(Process([-1], [40, -1], 3, 0.5, 0.02), -5.0, 40)
    data = {"experiment": options(0.5, 8, 3000, step=2), "device": {"setpoint": True}}
    test = autotune.experiment(data, write=True, device=rig)
    assert true_Ms(test, "-exp(-3*s)/(40*s-1)") < 1.7
    assert rig.writes[-1] == LEVEL and np.abs(np.array(rig.writes) - LEVEL).max() <= 2


@pytest.mark.slow
@pytest.mark.parametrize("method", [{"name": "mp_gm"}, {"Name": "Mp-GM"}])
def test_one_level_gives_mp_gm_the_errors_of_its_fit_as_ranges(method):
    test = autotune.experiment("rig", {"method": method, "block": None}, write=True)
    assert test.feasible and test.result.case.family.parameters.keys() == {"K", "L"}


def test_an_object_that_gives_only_its_measurement():
    class Bare(Manual):
        def read(self):
            return self.process.measurement

    data = {"experiment": options(0.5, 8, 2000, output_min=START)}
    with pytest.raises(autotune.InputError, match=r"scenario\.input_start"):
        autotune.experiment(data, write=True, device=Bare(process()))
    test = autotune.experiment(
        data, {"scenario.input_start": START}, write=True, device=(rig := Bare(process()))
    )
    assert (test.feasible, test.run.left, min(rig.writes)) == (True, "written", START)


@pytest.mark.slow
@pytest.mark.parametrize("automatic", [False, True])
def test_levels_give_a_schedule_and_the_output_keeps_near_its_rest(automatic):
    rig = Automatic(process(), 2.0, 30) if automatic else Manual(process())
    data = {"experiment": options(0.5, 40, 9000, step=5, levels=[95, 50]), "schedule": {"over": "level"}}
    test = autotune.experiment(data | {"device": {"setpoint": automatic}}, write=True, device=rig)
    assert test.feasible and test.result.case.points == [50, 95]
    for fit, level in zip(test.fit.records, (95, 50), strict=True):
        assert fit.measured[:20].mean() == approx(level, abs=1) and fit.elements[0][0].gain == approx(
            1.2, 0.03
        )
    going = test.record[test.record.phase.str.startswith("going")]
    rest = going.measurement if automatic else START + (going.measurement - LEVEL) / 1.2
    assert (going["set point" if automatic else "controller output"] - rest).abs()[100:].max() < 5
    assert not automatic or abs(rig.writes[-2] - LEVEL) < 5


@pytest.mark.slow
def test_the_air_heater_gives_the_ranges_of_the_thesis():
    """Its region 1 has gains of 4.1 to 4.8, lags of 596 to 870 s and dead times of 36 to 60 s."""
    test = autotune.experiment("air_heater_levels", write=True)
    assert (test.feasible, test.result.method) == (True, "mp_gm")
    for name, (low, high) in {"K": (4.1, 4.85), "T": (596, 870), "L": (35, 60)}.items():
        assert low < test.fit.parameters[name].min < test.fit.parameters[name].max < high
    assert test.fit.parameters["L"].max - test.fit.parameters["L"].min > 12


def test_the_shipped_rig(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plan = json.loads(command("rig", "--json").stdout)["plan"]["expected"]
    assert not list(tmp_path.iterdir())
    done = command("rig", "--write", "--json", "--out", "rig.csv", "--subject-to", "Ms <= 1.4", "--no-log")
    found = json.loads(done.stdout)
    assert (done.exit_code, found["experiment"]["ended"]) == (0, "done")
    assert found["experiment"]["duration"] == plan["duration"] and found["metrics"]["Ms"] <= 1.4
    assert autotune.check("rig", autotune.Result.from_dict(found)).metrics["Ms"] == approx(1.4, abs=0.02)
    record = (tmp_path / "rig.csv").read_bytes()
    again = command("rig", "--write", "--out", "rig.csv")
    assert again.exit_code == 2 and (tmp_path / "rig.csv").read_bytes() == record
    short = command("rig", "--write", "--set", "experiment.max_duration=50")
    assert short.exit_code == 1 and "UNFINISHED" in short.stdout and "Kc" not in short.stdout


def test_a_plan_with_no_device_has_moves_that_identify_the_plant():
    plan = autotune.experiment({"plant": {"G": G}, "experiment": options(0.5, 8, 2000)})
    times, values = np.array([(0, plan.rest), *plan.moves]).T
    rig, rows = process(), []
    for t in np.arange(0, times[-1], 0.5):
        rows.append((t, u := values[times <= t][-1], rig.measurement))
        rig.step(u - plan.rest + START)
    found = autotune.fit(pd.DataFrame(rows, columns=["time", "input", "output"])).elements[0][0]
    assert (found.gain, found.delay) == approx((1.2, 5), rel=0.03)
    assert "Moves, for a test by hand" in command("rig", "--set", "device=").stdout


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        *((f"experiment.{key}=", key) for key in ("output_min", "measurement_max", "max_duration")),
        ("experiment.safe_output=101", "safe_output"),
        ("experiment.levels=[90]", "the level 90"),
        ("experiment.measurement_min=66", "outside its trips"),
        ("experiment.max_duration=5", "10 samples"),
        ("experiment=", "no [experiment]"),
        ("device=", "needs a [device]"),
        ("device.url=http://127.0.0.1", "opc.tcp"),
        ("device.url=opc.tcp://me:secret@127.0.0.1:1", "AUTOTUNE_PASSWORD"),
        ("device.url=opc.tcp://127.0.0.1:1?password=secret", "AUTOTUNE_PASSWORD"),
        ("device.password=secret", "AUTOTUNE_PASSWORD"),
        ("device.setpoint=true", "[controller]"),
        ("schedule.over=level", "two or more"),
        ("goal.subject_to=Mss <= 2", "Mss"),
        ("block.system=klipperr", "klipper"),
        ("solver.name=scipi", "scipy"),
    ],
)
def test_a_fault_in_the_file_shows_before_the_test(setting, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = command("rig", "--write", "--set", setting)
    assert done.exit_code == 2 and message in done.stderr and "secret" not in done.output
    assert not list(tmp_path.iterdir())


def test_a_line_with_a_password_is_not_repeated(tmp_path):
    (tmp_path / "loop.toml").write_text("[device]\npassword = secret\n")
    done = command(str(tmp_path / "loop.toml"))
    assert done.exit_code == 2 and "secret" not in done.output


class Firmware:
    """The serial port of a board whose first sensor has failed high once its heater is on."""

    def __init__(self):
        self.heater, self.answer, self.heats = 0.0, b"", []

    def write(self, line):
        name, _, value = line.decode().strip().partition(" ")
        if name == "Q1":
            self.heater = float(value)
            self.heats.append(self.heater)
        self.answer = f"{(132 if self.heater else 21) if name == 'T1' else self.heater:.2f}\r\n".encode()

    def readline(self):
        answer, self.answer = self.answer, b""
        return answer

    def isOpen(self):
        return True

    flush = close = isOpen


def test_a_tclab_board_through_its_library(monkeypatch, capsys):
    port, library = Firmware(), tclab.tclab
    monkeypatch.setattr(library.serial, "Serial", lambda **_: port)
    monkeypatch.setattr(library.list_ports, "comports", lambda: [("COM3", "", "USB VID:PID=2341:8036")])
    monkeypatch.setattr(library, "time", types.SimpleNamespace(sleep=lambda _: None))
    table = options(0.002, 60, 5, step=40, max_lateness=10)
    test = autotune.experiment({"device": {"url": "tclab:COM3"}, "experiment": table}, write=True)
    assert (test.ended, test.run.left, max(port.heats), port.heats[-1]) == ("trip", "read_back", 10, 0)
    with pytest.raises(autotune.InputError, match="no TCLab board answers on COM4"):
        autotune.experiment({"device": {"url": "tclab:COM4"}, "experiment": table})
    assert not capsys.readouterr().out


@pytest.mark.slow
def test_the_model_of_tclab():
    found = live.on_tclab(0)
    assert (found["ended"], found["passed"]) == ("done", False) and found["Ms"] < 1.8 and found["load"] < 1.3


@pytest.mark.slow
@pytest.mark.parametrize(("span", "most"), [(None, 1.0), (20, 0.2)])
def test_the_valve_jitters_by_a_hundredth_of_its_span_or_else_of_its_limits(span, most):
    changes = {"plant.input_span": span, "plant.output_span": None, "scenario.noise": 0.2}
    result = autotune.experiment("rig", changes, write=True).result
    plant = {"G": "1.5*exp(-6*s)/((40*s+1)*(5*s+1))", "noise": 0.2}
    verdict = judge({"plant": plant}, result.controller.to_dict(), ["input_noise"])
    assert result.feasible and verdict.metrics["input_noise"] < 1.05 * most
    assert f"input_noise <= {0.01 if span else 1}" in result.goal["subject_to"]


class Worn(Manual):
    """Its valve trails the output by half the backlash, and sticks until the output has gone further."""

    def __init__(self, process, backlash, stiction):
        super().__init__(process)
        self.play, self.stiction, self.position = backlash / 2, stiction, START

    def advance(self, time):
        if abs(gap := self.output - self.position) > self.stiction + self.play:
            self.position = self.output - np.sign(gap) * self.play
        self.process.step(self.position)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "backlash", "stiction", "said"),
    [
        ("step", 1, 0, "backlash"),
        ("step", 4, 0, "backlash"),
        ("relay", 3, 0, "backlash"),
        ("step", 0, 3, "sticks"),
    ],
)
def test_a_worn_valve_does_not_make_the_gain_seem_low(kind, backlash, stiction, said):
    data = {"experiment": options(0.5, 8, 2000, kind=kind)}
    test = autotune.experiment(data, write=True, device=Worn(process(), backlash, stiction))
    assert test.fit.elements[0][0].gain == approx(1.2, rel=0.03) and true_Ms(test) < 1.65
    assert any(said in warning for warning in test.result.warnings)


@pytest.mark.slow
def test_the_ranges_of_a_disturbance_model_outlast_fitted_ones_of_the_same_name():
    ranges = {"K": {"min": 7, "max": 8}, "T": {"min": 1, "max": 2}, "Td": {"min": 20, "max": 30}}
    data = {"experiment": options(0.5, 8, 2000), "method": {"name": "mp_gm"}}
    data["plant"] = {"G": "1/(T s+1)", "Gd": "K/(Td s+1)", "parameters": ranges}
    found = autotune.experiment(data, write=True, device=Manual(process())).result.case.data["plant"]
    kept, fitted = found["parameters"]["K"], found["parameters"]["K_fitted"]
    assert (kept["min"], kept["max"], fitted["nominal"]) == approx((7, 8, 1.2), rel=0.03)
    assert "T" not in found["parameters"] and "Td" in found["parameters"]


def test_a_guessed_code_page_is_told_in_the_plan(tmp_path):
    text = CliRunner().invoke(cli, ["examples", "rig"]).stdout.replace("steam", "débit")
    (tmp_path / "loop.toml").write_bytes(text.encode("cp1252"))
    assert any("--encoding" in warning for warning in autotune.experiment(tmp_path / "loop.toml").warnings)
