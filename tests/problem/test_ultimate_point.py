"""Tuning from Ku and Tu, judged on plants that are built here from their lags."""

import math

import numpy as np
import pytest
from pytest import approx

import autotune
from autotune.plant.model import Point
from tests.oracle import judge

Ku, Tu = 8.0, 30.0
W = 2 * math.pi / Tu


def through_the_point(T1, T2, sign=1):
    K = sign * math.hypot(1, W * T1) * math.hypot(1, W * T2) / Ku
    L = (math.pi - math.atan(W * T1) - math.atan(W * T2)) / W
    return f"{K}*exp(-{L}*s)/(({T1}*s+1)*({T2}*s+1))"


def Ms_on(G, result):
    verdict = judge({"plant": {"G": G}}, result.controller.to_dict(), ["Ms"])
    return verdict.metrics["Ms"] if verdict.stable else math.inf


@pytest.mark.parametrize("gain", [None, 0.13, -3.0, 400.0])
def test_every_plant_has_the_ultimate_point(gain):
    family = autotune.load({"plant": {"Ku": Ku, "Tu": Tu, "gain": gain}}).family
    for k in range(len(family.models)):
        for share in np.random.default_rng(0).random((5, len(family.parameters))):
            values = (
                r.min + x * (r.max - r.min) for x, r in zip(share, family.parameters.values(), strict=True)
            )
            g = family.at(Point(k, tuple(values))).G[0, 0]
            assert g(1j * W) == approx(-math.copysign(1 / Ku, gain or 1), rel=1e-4)
            assert gain is None or g.series(1)[0] == approx(gain)


@pytest.mark.slow
def test_one_pid_for_plants_of_any_gain(tmp_path):
    result = autotune.tune({"plant": {"Ku": -Ku, "Tu": Tu}}, db=tmp_path / "runs.db")
    assert (result.status, result.stability) == ("feasible", "proved")
    assert result.controller.Kp.item() == approx(-0.07 * Ku, rel=0.2)
    assert any("logged test" in note for note in result.notes)
    for lags in ((0.8, 0), (5, 5), (20, 20), (100, 0), (200, 11), (2500, 20)):
        assert Ms_on(through_the_point(*lags, -1), result) <= 1.6005
    assert Ms_on(through_the_point(0.01, 0, -1), result) < math.inf
    autotune.write_report(autotune.load_trial("run-1", tmp_path / "runs.db"), tmp_path / "page.html")


@pytest.mark.slow
def test_a_known_gain_allows_more():
    gain = math.hypot(1, W * 200) * math.hypot(1, W * 11) / Ku
    result = autotune.tune({"plant": {"Ku": Ku, "Tu": Tu, "gain": gain}})
    assert result.feasible and result.controller.Kp.item() > 0.15 * Ku
    assert Ms_on(through_the_point(200, 11), result) <= 1.6005


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"plant.Tu": None}, "Ku and Tu"),
        ({"plant.G": "1/s"}, "not G with Ku"),
        ({"plant.Ku": 0}, "cannot be 0"),
        ({"plant.gain": 0.1}, "over 1"),
        ({"plant.Ku": -8, "plant.gain": 1}, "sign"),
        ({"plant.uncertainty": "10%"}, "uncertainty"),
        ({"block.system": "marlin", "time_unit": "s"}, "input_span = 255"),
    ],
)
def test_what_is_refused(changes, message):
    with pytest.raises(autotune.InputError, match=message):
        autotune.load({"plant": {"Ku": Ku, "Tu": Tu}}, changes)
