"""One fitted transfer function, in the terms that an engineer quotes."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

_WORDS = {"K": "gain", "L": "dead time", "Tu": "unstable lag", "T": "lag", "Tp": "lag", "Tz": "lead"}
_WORDS |= {"zeta": "damping", "zetap": "damping", "zetaz": "damping of zeros"}
_FAST = {"ms": 1e-3, "us": 1e-6, "ns": 1e-9}


def rounded(value: float) -> float:
    """To the six digits that a written model keeps."""
    return float(f"{value:.6g}")


class Trust(NamedTuple):
    """What the data vouch for: a loop's highest crossover, and the 95 % errors near it."""

    bandwidth: float
    gain: float  # relative
    delay: float


@dataclass(frozen=True)
class Element:
    """K (lead s + 1) exp(-L s) / D(s), over s if it is `integrating`.

    D is 1, T s + 1, (T1 s + 1)(T2 s + 1) or T^2 s^2 + 2 zeta T s + 1, by the names in `values`.
    `Tu` adds the unstable factor Tu s - 1. A model of higher order numbers its factors instead: `Tp1` with
    any `zetap1` for a pole or a pair of them, and `Tz1` with any `zetaz1` for zeros.
    Times are in the record's unit, and a negative lead is an inverse response.
    `errors` holds the standard error of each value.
    """

    values: Mapping[str, float]
    integrating: bool = False
    errors: Mapping[str, float] = field(default_factory=dict)
    trust: Trust | None = None

    @property
    def gain(self) -> float:
        return self.values["K"]

    @property
    def delay(self) -> float:
        return self.values.get("L", 0.0)

    @property
    def lags(self) -> list[float]:
        """The time constants, longest first. An oscillating pair is 1 / (natural frequency), twice."""
        return _lags(self.values)

    @property
    def kind(self) -> str:
        if not self.gain:
            return "no response"
        order = len(self.lags)
        words = [{0: "pure dead time", 1: "first order", 2: "second order"}.get(order, f"order {order}")]
        words = ["integrating"] if self.integrating else ["unstable"] if "Tu" in self.values else words
        if any(
            value < 1 for key, value in self.values.items() if key.startswith("zeta") and "zetaz" not in key
        ):
            words.append("underdamped")
        if "lead" in self.values:
            words.append("inverse response" if self.values["lead"] < 0 else "with a lead")
        return ", ".join(words)

    def oscillatory(self) -> Element:
        """The same element with two real lags written as T and zeta."""
        if "T1" not in self.values:
            return self
        T = math.sqrt(math.prod(self.lags))
        values = {name: value for name, value in self.values.items() if name not in ("T1", "T2")}
        return Element({**values, "T": T, "zeta": sum(self.lags) / (2 * T)}, self.integrating)

    def expression(self, names: Mapping[str, str] | None = None) -> str:
        """Valid Python, given s and exp. A value that has an entry in `names` is written as that name."""
        if not self.gain and not names:
            return "0"
        word = {key: f"{value:.6g}" for key, value in self.values.items()} | dict(names or {})
        above = [word["K"]]
        if "lead" in word:
            above.append(f"({word['lead']}*s + 1)")
        if word.get("L", "0") != "0":
            above.append(f"exp(-{word['L']}*s)")
        below = ["s"] if self.integrating else []
        for key in (key for key in word if key.startswith("T")):
            T, zeta = word[key], word.get(f"zeta{key[1:]}")
            factor = f"(({T}*s)**2 + 2*{zeta}*{T}*s + 1)" if zeta else f"({T}*s {'+-'[key == 'Tu']} 1)"
            (above if key.startswith("Tz") else below).append(factor)
        divisor = below[0] if len(below) == 1 else f"({'*'.join(below)})"
        return "*".join(above) + (f"/{divisor}" if below else "")

    def rows(self, unit: str) -> list[tuple[str, float, float]]:
        """For a table: the name of each value, the value and its 95 % error. Slow plants read in seconds."""
        slow = unit in _FAST and max([self.delay, *self.lags, self.values.get("Tu", 0)]) * _FAST[unit] >= 1
        unit, factor = ("s", _FAST[unit]) if slow else (unit, 1.0)
        found = []
        for key, value in self.values.items() if self.gain else ():
            word = _WORDS.get(key.rstrip("0123456789"), key) + re.sub(r"\D+(?=\d)|\D+", " ", key).rstrip()
            if key.startswith("T") and f"zeta{key[1:]}" in self.values:
                word = word.replace("lag", "1 / natural frequency").replace("lead", "1 / frequency of zeros")
            power = -self.integrating if key == "K" else int(not key.startswith("zeta"))
            word += (
                f" (per {unit or 'unit of time'})" if power < 0 else (f" ({unit})" if power and unit else "")
            )
            found.append((word, value * factor**power, 2 * self.errors[key] * factor**power))
        return found

    def to_dict(self) -> dict[str, Any]:
        data = {**_named(self.values), "integrating": self.integrating, "kind": self.kind}
        return {**data, "standard_error": _named(self.errors)} if self.errors else data


def _lags(values: Mapping[str, float]) -> list[float]:
    keys = (key for key in values if re.fullmatch(r"Tp?\d*", key))
    return [values[key] for key in keys for _ in range(1 + (f"zeta{key[1:]}" in values))]


def _named(values: Mapping[str, float]) -> dict[str, Any]:
    def number(value: float) -> float | None:
        return rounded(value) if math.isfinite(value) else None

    data = {"gain": number(values["K"]), "lags": [*map(number, _lags(values))]}
    names = {"zeta": "damping", "lead": "lead", "Tu": "unstable_lag"}
    extra: dict[str, Any] = {name: number(values[key]) for key, name in names.items() if key in values}
    for name, letter in (("poles", "p"), ("zeros", "z")):
        if keys := [key[1:] for key in values if key.startswith(f"T{letter}")]:
            extra[name] = [
                {
                    word: number(values[own + key])
                    for word, own in (("time", "T"), ("damping", "zeta"))
                    if own + key in values
                }
                for key in keys
            ]
    return {**data, "delay": number(values.get("L", 0.0)), **extra}
