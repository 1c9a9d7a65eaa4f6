"""The plants that an ultimate gain and period stand for.

With w = 2 pi / Tu, a lag that turns the phase at w by an angle a is 1 / (sin(a) s / w + cos(a)), scaled to a
gain of 1 there. Two of them, a dead time of (pi - a1 - a2) / w and the factor 1 / Ku give G(jw) = -1 / Ku.
"""

from __future__ import annotations

import math

from autotune.errors import InputError
from autotune.problem.tables import AlternativeTable, ParameterTable, PlantTable

# In degrees. Past these lie a pure dead time and a double integrator, which no one PID controls well.
_LONGER = ParameterTable(nominal=88, min=9, max=89.9)
_SHORTER = ParameterTable(nominal=65, min=0.05, max=77)
_DEGREE = math.pi / 180

_Family = tuple[str, str, dict[str, ParameterTable]]  # with two lags and with one, and their ranges


def _sin(x: str) -> str:
    """Its series, which is within 1e-7 up to a right angle. A model's text has no sine."""
    series = "1"
    for n in range(10, 0, -2):
        series = f"(1 - ({x})^2/{n * (n + 1)}*{series})"
    return f"({x})*{series}"


def _cos(x: str) -> str:
    return _sin(f"{math.pi / 2} - ({x})")


def _of_any_gain(Ku: float, w: float) -> _Family:
    def plant(*names: str) -> str:
        lags = (f"({_sin(a)}/{w}*s + {_cos(a)})" for a in (f"{_DEGREE}*{name}" for name in names))
        return f"({1 / Ku})*exp(-{_DEGREE / w}*(180 - {' - '.join(names)})*s)/({'*'.join(lags)})"

    return plant("phase1", "phase2"), plant("phase1"), {"phase1": _LONGER, "phase2": _SHORTER}


def _of_known_gain(Ku: float, w: float, K: float) -> _Family:
    """Now cos(a1) cos(a2) = 1 / (Ku K), so the dead time L alone is free.

    Multiplied out, the lags are Ku K (cos(w L) - cos(w M)) (s/w)^2 + Ku K sin(w L) s/w + 1, where M is the
    dead time of the plant with one lag. Equal lags give the shortest.
    """
    product = abs(Ku * K)
    shortest, M = (math.pi - 2 * math.acos(product**-0.5)) / w, (math.pi - math.acos(1 / product)) / w

    def sine(time: str) -> str:
        return f"2*{_sin(f'{w / 2}*{time}')}*{_cos(f'{w / 2}*{time}')}"

    second = f"{2 * product / w**2}*{sine(f'({M} + L)/2')}*{_sin(f'{w / 2}*({M} - L)')}"
    return (
        f"({K})*exp(-L*s)/({second}*s^2 + {product / w}*{sine('L')}*s + 1)",
        f"({K})*exp(-{M}*s)/({math.sqrt(product**2 - 1) / w}*s + 1)",
        {"L": ParameterTable(min=shortest, max=M - (M - shortest) / 1000)},
    )


def with_ultimate_point(table: PlantTable) -> PlantTable:
    """The table with the plants of its Ku and Tu, if it has those.

    The plants with one lag stand apart, since the proof needs a model whose order does not change.
    """
    if table.Ku is None or table.Tu is None:
        return table
    w = 2 * math.pi / table.Tu
    two, one, ranges = _of_known_gain(table.Ku, w, table.gain) if table.gain else _of_any_gain(table.Ku, w)
    if taken := ranges.keys() & table.parameters.keys():
        raise InputError(f"plant.parameters: {min(taken)} is a range of the plants that Ku stands for")
    others = [AlternativeTable(name="one lag", G=[[one]])]
    return table.model_copy(
        update={"G": [[two]], "alternatives": others, "parameters": table.parameters | ranges}
    )


def on_ultimate_point(table: PlantTable) -> list[str]:
    if table.Tu is None:
        return []
    within = (
        "gain, Ku and Tu"
        if table.gain
        else "Ku and Tu, short of a nearly pure dead time and a nearly double integrator. "
        "The ranges phase1 and phase2 are the degrees by which its lags turn the phase at that period"
    )
    return [
        f"The rules hold for every plant of up to two lags and a dead time that has this {within}. "
        "One point says so little that the loop has to be slow. A logged test allows far more: "
        "see `autotune fit` and `autotune experiment`."
    ]
