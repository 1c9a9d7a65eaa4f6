"""Faint modes that ring for thousands of cycles, against sums of exponentials."""

import numpy as np
import pytest

import autotune
from autotune import PID
from tests.support import problem


def ringing_plant(w, damping, gap, lag):
    """A lag and a resonance that a pair of zeros nearly cancels: its text, numerator and denominator."""
    zeros, poles = [1, 2 * damping * w, w**2 * (1 + gap)], [1, 2 * damping * w, w**2]
    text = f"(s^2 + {zeros[1]}*s + {zeros[2]})/(({lag}*s + 1)*(s^2 + {poles[1]}*s + {poles[2]}))"
    return text, zeros, np.polymul([lag, 1], poles)


def sums(numerator, chi, end):
    """Of a step response's transient, which after `end` is one decaying sine."""
    poles = np.roots(chi)
    residues = np.polyval(numerator, poles) / np.polyval(np.polyder(chi), poles) / poles
    t, last = np.linspace(0, end, 200_001), poles.real.argmax()
    error, life = (np.exp(np.outer(t, poles)) @ residues).real, -1 / poles[last].real
    tail = 4 / np.pi * abs(residues[last]) * np.exp(-end / life) * life
    middle = np.abs(error[1:] + error[:-1]) / 2 * t[1]
    return {
        "iae": middle.sum() + tail,
        "itae": middle @ (t[1:] - t[1] / 2) + tail * (end + life),
        "tv": np.abs(np.diff(error)).sum() + tail * abs(poles[last].imag),
    }


def exact(numerator, denominator, gains, end):
    chi = np.polyadd(np.polymul(denominator, [1, 0]), np.polymul(numerator, gains))
    moves = sums(np.polymul(denominator, gains), chi, end)["tv"]
    return sums(np.polymul(numerator, gains), chi, end) | {"tv": moves + gains[0]}


@pytest.mark.parametrize(
    ("plant", "gains", "end", "names"),
    [
        ((1, 1e-5, 3e-8, 5), (1, 0.4), 200, ("iae", "itae", "tv")),
        ((10, 1e-5, 1e-6, 5), (1, 0.4), 200, ("iae", "itae", "tv")),
        ((10, 2e-4, 2e-5, 5), (1, 0.4), 200, ("iae", "itae", "tv")),
        ((1e-3, 1e-5, 1e-6, 5e4), (1, 4e-5), 2e6, ("iae", "itae", "tv")),
        ((10, 1e-4, 3e-2, 0.1), (0.01, 0.01), 1500, ("iae", "tv")),
    ],
)
def test_a_sum_counts_a_mode_that_outlasts_the_windows(plant, gains, end, names):
    text, numerator, denominator = ringing_plant(*plant)
    found = autotune.check(problem(text), PID(*gains)).metrics
    true = exact(numerator, denominator, gains, end)
    for name in names:
        assert true[name] * (1 - 1e-4) <= found[name] <= true[name] * 1.05, name


@pytest.mark.parametrize("sample_time", [None, 0.002])
def test_a_rule_that_only_the_ringing_breaks_is_not_met(sample_time):
    text, numerator, denominator = ringing_plant(1, 1e-5, 3e-8, 5)
    true = exact(numerator, denominator, (1, 0.4), 200)["itae"]
    plant = {"G": text} | ({"sample_time": sample_time} if sample_time else {})
    verdicts = [
        autotune.check({"plant": plant, "goal": {"subject_to": [f"itae <= {limit}"]}}, PID(1, 0.4)).feasible
        for limit in (0.98 * true, 1.1 * true)
    ]
    assert verdicts == [False, True]


def test_the_modes_of_several_loops_add_up():
    first, second = ringing_plant(1, 1e-5, 3e-8, 5), ringing_plant(10, 1e-5, 1e-6, 5)
    G = [[first[0], "0"], ["0", second[0]]]
    found = autotune.check({"plant": {"G": G}}, PID(np.eye(2), 0.4 * np.eye(2))).metrics["itae"]
    true = sum(exact(*plant[1:], (1, 0.4), 200)["itae"] for plant in (first, second))
    assert true <= found <= 1.05 * true
