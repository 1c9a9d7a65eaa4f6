"""Habits of particular loggers, each of which could pass for another plant."""

import numpy as np
import pytest
from pytest import approx

import autotune

T = np.arange(400)
U = 40 + 10 * (T >= 50)
Y = 70 + 20 * -np.expm1(-np.maximum(T - 58, 0) / 30) + np.random.default_rng(0).normal(0, 0.03, len(T))


def clock(t, mark=":"):
    return f"08{mark}{int(t) // 60:02}{mark}{int(t) % 60:02}"


def lines(row):
    return "".join(row(*values) + "\n" for values in zip(T, U, Y, strict=True))


FILES = {
    "an input that is first logged at its step": (
        f"Time,Tag,Value\n{clock(50)},OP,50\n" + lines(lambda t, u, y: f"{clock(t)},PV,{y:.2f}"),
        {"inputs": "OP", "outputs": "PV", "input_before": 40},
    ),
    "a Time_ms that counts millionths of a day": (
        "VarName;TimeString;VarValue;Validity;Time_ms\n"
        + lines(
            lambda t, u, y: "\n".join(
                f"{tag};02.03.2026 {clock(t)};{x:.2f};1;{46083333333 + t / 0.0864:.3f}"
                for tag, x in (("OP", u), ("PV", y))
            )
        ),
        {},
    ),
    "a clock without colons": ("Time,OP,PV\n" + lines(lambda t, u, y: f"{clock(t, '')},{u},{y:.2f}"), {}),
    "milliseconds behind a semicolon": (
        "Time,OP,PV\n" + lines(lambda t, u, y: f"{clock(t)};250,{u},{y:.2f}"),
        {},
    ),
    "time in ticks": (
        "Time (10 ms),OP,PV\n" + lines(lambda t, u, y: f"{t * 100},{u},{y:.2f}"),
        {"time_unit": "s"},
    ),
    "time in hundredths": ("Time (1/100 s),OP,PV\n" + lines(lambda t, u, y: f"{t * 100},{u},{y:.2f}"), {}),
    "a rate in mHz": ("Sample rate: 1000 mHz\nOP,PV\n" + lines(lambda t, u, y: f"{u},{y:.2f}"), {}),
    "a bad first time": (
        "Time,OP,PV\nn/a,40,70\n" + lines(lambda t, u, y: f"{t},{u},{y:.2f}"),
        {"inputs": "OP"},
    ),
    "OPC quality": (
        "Time,OP,PV,Quality\n"
        + lines(lambda t, u, y: f"{t},{u}," + ("73.0,0" if 70 < t < 110 else f"{y:.2f},192")),
        {},
    ),
}


@pytest.mark.parametrize("kind", FILES)
def test_each_gives_the_plant(kind, tmp_path):
    text, options = FILES[kind]
    (tmp_path / "a.csv").write_text(text)
    found = autotune.fit(tmp_path / "a.csv", **options).elements[0][0]
    assert (found.gain, *found.lags, found.delay) == approx((2, 30, 8), rel=0.02)


def test_a_dot_that_may_mark_thousands_is_named(tmp_path):
    (tmp_path / "a.csv").write_text("Time;OP;PV\n" + lines(lambda t, u, y: f"{t};{u};{y / 10:.3f}"))
    assert "--decimal ," in autotune.fit(tmp_path / "a.csv").warnings[0]
    assert autotune.fit(tmp_path / "a.csv", decimal=",").elements[0][0].gain == approx(200, rel=0.01)


def test_a_phase_lag_counts_downwards_and_the_drive_is_not_the_gain(tmp_path):
    w = np.geomspace(0.03, 5, 40)
    G = 2 / (3j * w + 1) / (1j * w + 1)
    table = np.column_stack([w, 0.2 + 0 * w, 20 * np.log10(abs(G)), -np.angle(G, deg=True)])
    header = "Frequency (rad/s),Amplitude (Vpp),Gain (dB),Phase lag (deg)"
    np.savetxt(tmp_path / "a.csv", table, delimiter=",", header=header, comments="")
    assert autotune.fit(tmp_path / "a.csv").elements[0][0].lags == approx([3, 1], rel=1e-3)


@pytest.mark.parametrize("stated", ["rate: 1,000 Hz", "interval: 1/10 s", "interval: 1 min 30 s"])
def test_an_unclear_sample_time_is_asked_for(stated, tmp_path):
    (tmp_path / "a.txt").write_text(f"Sample {stated}\nOP\tPV\n" + lines(lambda t, u, y: f"{u}\t{y:.2f}"))
    with pytest.raises(autotune.InputError, match="--dt"):
        autotune.fit(tmp_path / "a.txt")
