"""Each way in which a test ends, on an object whose time passes without waiting."""

import math
import signal

import pandas as pd
import pytest

import autotune
from autotune.live.devices.base import Storage
from autotune.live.setup import Interval
from tests.live.rigs import LEVEL, START, Automatic, Manual, Process, options

SAFE, WHEN = 25.0, 120.0  # by that time the relay swings


class Faulty(Manual):
    """From the time `WHEN` on, `fault` changes each reading. It may also raise."""

    def __init__(self, fault=None, **faults):
        super().__init__(Process([1.2], [30, 1], 5, 0.5, **({"noise": 0.05} | faults)))
        self.fault, self.before = fault, None

    def read(self):
        reading = super().read()
        if self.fault and self.process.time >= WHEN:
            self.before = self.before or list(self.writes)
            reading |= self.fault(self) or {}
        return reading


def run(rig, device=None, out=None, **keys):
    table = options(0.5, 15, 2000, safe_output=SAFE) | keys
    data = {"experiment": table, "device": device or {"mode": {"tag": "mode", "value": 0}}}
    return autotune.experiment(data, write=True, device=rig, out=out)


def raises(error):
    def fault(rig):
        raise error

    return fault


@pytest.mark.parametrize(
    ("cause", "fault"),
    [
        ("trip", lambda rig: {"measurement": 85.01}),
        ("trip", lambda rig: {"measurement": 54.99}),
        ("bad_measurement", lambda rig: {"measurement": math.nan}),
        ("bad_measurement", lambda rig: {"measurement": math.inf}),
        ("bad_measurement", lambda rig: {"measurement": None}),
        ("bad_measurement", lambda rig: {"mode": math.nan}),
        ("bad_measurement", lambda rig: {"mode": None}),
        ("frozen", lambda rig: {"measurement": 71.0}),
    ],
)
def test_a_bad_reading(cause, fault, tmp_path):
    test = run(rig := Faulty(fault), out=tmp_path / "test.csv")
    assert (test.ended, test.run.left, test.result, rig.writes[-1]) == (cause, "read_back", None, SAFE)
    assert rig.process.time <= WHEN + 10 * (cause == "frozen")
    record = pd.read_csv(tmp_path / "test.csv")
    assert len(record) == len(test.record) and list(record.iloc[-1, [1, 3]]) == [SAFE, "end"]


@pytest.mark.parametrize(
    ("cause", "error"),
    [
        ("error", ZeroDivisionError()),
        ("error", SystemExit()),
        ("interrupted", KeyboardInterrupt()),
        ("connection_lost", ConnectionResetError()),
    ],
)
def test_a_device_that_cannot_be_read_is_still_written(cause, error):
    with pytest.warns(RuntimeWarning, match="SET IT BY HAND NOW"):
        test = run(rig := Faulty(raises(error)))
    assert (test.ended, test.safe, rig.writes[-1]) == (cause, False, SAFE)


@pytest.mark.parametrize("target", ["autotune.live.models.fit_records", "autotune.live.log.Log._write"])
def test_an_error_of_our_own_or_a_full_disk(target, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    test = run(rig := Faulty(lambda rig: monkeypatch.setattr(target, fail)))
    assert (test.ended, test.run.left, rig.writes[-1]) == ("error", "read_back", SAFE)
    assert "No space" in test.reason


@pytest.mark.parametrize(
    ("cause", "fault"),
    [
        ("mode_changed", lambda rig: {"mode": 1}),
        ("mode_changed", lambda rig: {"mode": 1, "measurement": 99.0}),
        ("output_moved", lambda rig: {"output": 60.0}),
        ("output_moved", lambda rig: {"output": rig.output + 0.3}),
        ("output_moved", lambda rig: {"output": START, "measurement": math.nan}),
    ],
)
def test_nothing_is_written_once_someone_has_the_loop(cause, fault):
    test = run(rig := Faulty(fault))
    assert (test.ended, test.run.left, rig.writes) == (cause, "taken", rig.before)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_takes_its_course_once_the_loop_is_safe(number):
    """It comes with every reading, so also while the safe output is written."""
    usual = signal.signal(number, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run(rig := Faulty(lambda rig: signal.raise_signal(number)))
    finally:
        restored = signal.signal(number, usual)
    assert rig.writes[-1] == SAFE and restored is signal.default_int_handler


@pytest.mark.parametrize(
    ("cause", "rig", "keys"),
    [
        ("max_duration", lambda: Faulty(), {"max_duration": 60}),
        ("no_response", lambda: Manual(Process([1e-6], [30, 1], 5, 0.5, 0.05)), {}),
        ("frozen", lambda: Manual(Process([1e-6], [30, 1], 5, 0.5, quantum=0.1)), {}),
        ("level_not_reached", lambda: Faulty(), {"levels": [80], "output_max": 44, "max_duration": 9000}),
    ],
)
def test_a_test_that_cannot_succeed(cause, rig, keys):
    test = run(rig := rig(), **keys)
    assert (test.ended, test.result, rig.writes[-1]) == (cause, None, SAFE)
    assert all(30 <= u <= keys.get("output_max", 50) for u in rig.writes[:-1])


def test_a_quiet_measurement_that_freezes():
    test = run(rig := Faulty(lambda rig: {"measurement": 71.0}, noise=0, quantum=0.1))
    assert (test.ended, rig.writes[-1]) == ("frozen", SAFE) and rig.process.time < 2 * WHEN


class Sluggish(Manual):
    """It shows its output two samples late, to two decimals, and moves it by at most `rate` in a sample."""

    def __init__(self, rate, highest=100.0):
        super().__init__(Process([1.2], [30, 1], 5, 0.5, 0.05))
        self.rate, self.highest, self.shown = rate, highest, [START] * 2

    def read(self):
        return super().read() | {"output": round(self.shown[-2], 2)}

    def advance(self, time):
        here = self.shown[-1]
        self.shown.append(min(Interval(here - self.rate, here + self.rate).clip(self.output), self.highest))
        self.process.step(self.shown[-1])


def test_an_output_that_is_slow_to_show_is_still_ours():
    test = run(Sluggish(3.0), levels=[78], max_duration=5000)
    assert (test.ended, test.run.left) == ("done", "read_back")


@pytest.mark.parametrize("limits", [(0.0,), (100.0, 42.0)])
def test_an_output_that_ignores_writes_or_has_a_limit_of_its_own(limits):
    test = run(rig := Sluggish(*limits), safe_output=None)
    assert (test.ended, test.run.left, rig.writes[-1]) == ("write_failed", "read_back", START)


def test_a_device_with_a_resolution():
    test = run(rig := Faulty(), {"resolution": 1}, step=9.5)
    assert test.ended == "done" and {*rig.writes} <= {SAFE, *range(31, 50)}


def test_a_device_that_comes_back_is_asked_who_has_the_loop():
    failures = [ConnectionError()] * 3

    def fault(rig):
        if failures:
            raise failures.pop()
        return {"mode": 1}

    test = run(rig := Faulty(fault))
    assert (test.ended, test.run.left, rig.writes) == ("connection_lost", "taken", rig.before)


@pytest.mark.parametrize("noise", [0, 0.05])
def test_a_sensor_that_sticks_between_two_levels(noise):
    def stuck(rig):
        return {"measurement": 88.0 + noise * rig.process.random.normal()} if max(rig.given) > 88 else {}

    rig = Faulty(stuck, noise=0.02, quantum=0.1)
    test = run(rig, levels=[70, 100], step=5, measurement_max=120, max_duration=6000)
    assert test.ended in ("frozen", "no_response") and rig.writes[-1] == SAFE
    assert max(rig.writes) < START + (88 - LEVEL) / 1.2 + 2 * 5


def test_on_the_set_point_the_output_is_only_read_and_has_trips():
    rig = Automatic(Process([1.2], [30, 1], 5, 0.5, 0.05), 2.0, 30)
    test = run(rig, {"setpoint": True}, safe_output=None, step=5, output_max=42)
    assert (test.ended, rig.writes[-1]) == ("trip", LEVEL) and "output" in test.reason


@pytest.mark.parametrize(
    "storage", [Storage("float32"), Storage("int16", 0.3), Storage("uint16", 1 / 276.48, -5)]
)
def test_rounding_never_passes_a_limit(storage):
    for k in range(200):
        limits = Interval(0.37 * k, 0.37 * k + 10.1)
        for value in (*limits, -1e3, 1e3):
            kept = storage.nearest(value, limits)
            assert limits.holds(kept) and abs(kept - limits.clip(value)) <= 1.01 * storage.resolution(kept)
            assert storage.value(storage.raw(kept)) == kept
