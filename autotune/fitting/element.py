"""One fitted transfer function, in the terms that an engineer quotes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


def rounded(value: float) -> float:
    """To the six digits that a written model keeps."""
    return float(f"{value:.6g}")


@dataclass(frozen=True)
class Element:
    """K (lead s + 1) exp(-L s) / D(s), over s if it is `integrating`.

    D is 1, T s + 1, (T1 s + 1)(T2 s + 1) or T^2 s^2 + 2 zeta T s + 1, by the names in `values`.
    Times are in the record's unit, and a negative lead is an inverse response.
    `errors` holds the standard error of each value.
    """

    values: Mapping[str, float]
    integrating: bool = False
    errors: Mapping[str, float] = field(default_factory=dict)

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
        words = ["integrating" if self.integrating else ("first order", "second order")[len(self.lags) - 1]]
        if self.values.get("zeta", 1) < 1:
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
        return Element({**values, "T": T, "zeta": sum(self.lags) / (2 * T)})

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
        below = ["s"] * self.integrating
        if "zeta" in word:
            below.append(f"(({word['T']}*s)**2 + 2*{word['zeta']}*{word['T']}*s + 1)")
        else:
            below += [f"({word[key]}*s + 1)" for key in ("T", "T1", "T2") if key in word]
        return "*".join(above) + "/" + (below[0] if len(below) == 1 else f"({'*'.join(below)})")

    def to_dict(self) -> dict[str, Any]:
        data = {**_named(self.values), "integrating": self.integrating, "kind": self.kind}
        return {**data, "standard_error": _named(self.errors)} if self.errors else data


def _lags(values: Mapping[str, float]) -> list[float]:
    return [values[key] for key in ("T", "T1", "T2") if key in values] * (1 + ("zeta" in values))


def _named(values: Mapping[str, float]) -> dict[str, Any]:
    def number(value: float) -> float | None:
        return rounded(value) if math.isfinite(value) else None

    data = {"gain": number(values["K"]), "lags": [*map(number, _lags(values))]}
    extra = {
        name: number(values[key]) for name, key in (("damping", "zeta"), ("lead", "lead")) if key in values
    }
    return {**data, "delay": number(values.get("L", 0.0)), **extra}
