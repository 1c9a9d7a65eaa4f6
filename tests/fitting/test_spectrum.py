"""Measured frequency responses."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import autotune
from autotune import InputError
from autotune.report.pages import fit_page

OMEGA = np.logspace(-2.5, 0.5, 80)
LAG = "2 exp(-6s)/(40s+1)"


def measured(G, omega=OMEGA, level=0.01):
    noise = np.random.default_rng(0).normal(size=(2, len(omega)))
    return autotune.parse(G)(1j * omega) * np.exp(level * (noise[0] + 1j * noise[1]))


G = measured(LAG)
DB, DEGREES = 20 * np.log10(abs(G)), np.angle(G, deg=True)
FORMS = {
    "Hz, dB, wrapped": {"Frequency (Hz)": OMEGA / 2 / np.pi, "Gain (dB)": DB, "Phase (deg)": DEGREES},
    "rad/s, ratio, unwrapped": {
        "w [rad/s]": OMEGA,
        "magnitude ratio": abs(G),
        "phase (rad)": np.unwrap(np.angle(G)),
    },
    "units by evidence": {"omega": OMEGA, "mag": abs(G), "phase": np.angle(G)},
    "from 0 to 360": {"freq_mHz": 500 * OMEGA / np.pi, "mag_dB": DB, "phase": DEGREES % 360},
    "real and imaginary": {"omega": OMEGA[::-1], "Re": G.real[::-1], "Im": G.imag[::-1]},
    "complex": {"w": OMEGA, "G": G},
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_plant(form):
    found = autotune.fit(pd.DataFrame(FORMS[form])).elements[0][0]
    assert dict(found.values) == approx({"K": 2, "T": 40, "L": 6}, rel=0.01)
    assert abs(found.gain - 2) < 3 * found.errors["K"] < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(
    ("G", "order", "omega"),
    [
        ("-0.3 exp(-2s)/(s(5s+1))", 1, OMEGA),
        ("(1-3s) exp(-s)/((10s+1)(2s+1))", 2, OMEGA),
        ("exp(-0.5s)/(4s-1)", 1, OMEGA),
        (
            "5 exp(-0.002s) (s^2/900 + 0.004s + 1)/((0.5s+1)(s^2/2500 + 0.001s + 1))",
            3,
            np.logspace(-1, 2.7, 200),
        ),
        ("1/((s+1)(s^2/100 + 0.01s + 1)(s^2/1600 + 0.002s + 1))", 5, np.logspace(-1, 2.2, 200)),
    ],
)
def test_the_order_is_as_high_as_the_resonances_need(G, order, omega):
    result = autotune.fit(pd.DataFrame({"omega": omega, "G": measured(G, omega)}))
    assert len(result.elements[0][0].lags) == order
    model = autotune.load(result.problem()).plant.G[0, 0]
    assert abs(model(1j * omega) / autotune.parse(G)(1j * omega) - 1).max() < 0.02
    assert result.problem()["plant"]["bandwidth"] <= 0.501 * omega[-1]
    assert "<svg" in fit_page(result) and result.to_dict()["elements"][0][0]["standard_error"]


def test_a_unit_that_the_numbers_cannot_show_is_asked_for():
    table = pd.DataFrame({"frequency": OMEGA * 60, "gain": DB, "phase": DEGREES})
    with pytest.raises(InputError, match=r"Hz or in rad/s.*--units"):
        autotune.fit(table)
    result = autotune.fit(table.set_axis(range(3), axis=1), units="rad/min, dB, deg", time_unit="s")
    assert result.elements[0][0].delay == approx(6, rel=0.01)


def test_noise_alone_is_refused():
    with pytest.raises(InputError, match="no model comes within"):
        autotune.fit(pd.DataFrame({"omega": OMEGA, "G": measured("1", level=2)}))
