"""A transfer function whose coefficients are expressions of the parameters.

It keeps the factors as they were written, since bounds on a product are tighter than on its expansion.
"""

from __future__ import annotations

import math
import operator
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import zip_longest
from typing import Any, NamedTuple

from autotune.plant.transfer import MAX_ORDER, Transfer

Scalar = float | str | tuple[Any, ...]
"""A number, a parameter's name, or an operator of `_OPERATORS` followed by its two arguments."""

Polynomial = tuple[Scalar, ...]  # lowest power first

_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
}
_MOST_EXPANDED = 16  # the degree up to which a sum is multiplied out; its coefficients double with each


class NoFormula(Exception):
    """The expression changes its form with the parameters, as a power of s that is a parameter does."""


def value_of(scalar: Scalar, values: Mapping[str, Any]) -> Any:
    """The scalar for these values of the parameters, which may be of any type that has arithmetic."""
    if isinstance(scalar, tuple):
        return _OPERATORS[scalar[0]](value_of(scalar[1], values), value_of(scalar[2], values))
    return values[scalar] if isinstance(scalar, str) else scalar


def _combined(symbol: str, a: Scalar, b: Scalar) -> Scalar:
    if isinstance(a, float) and isinstance(b, float):
        return float(_OPERATORS[symbol](a, b))
    neutral = 0 if symbol == "+" else 1
    if b == neutral or (a == 0 and symbol in "*/"):
        return a
    if (a == neutral and symbol in "+*") or (b == 0 and symbol == "*"):
        return b
    return symbol, a, b


class Monomial(NamedTuple):
    """A scalar as a number times whole powers of other scalars, in which equal factors cancel."""

    number: float
    powers: Mapping[Scalar, int]

    @classmethod
    def of(cls, scalar: Scalar) -> Monomial:
        if isinstance(scalar, tuple) and scalar[0] in "*/":
            return cls.of(scalar[1]).times(cls.of(scalar[2]), 1 if scalar[0] == "*" else -1)
        if isinstance(scalar, tuple) and scalar[0] == "^" and scalar[2] in range(-MAX_ORDER, MAX_ORDER):
            return cls(1.0, {}).times(cls.of(scalar[1]), round(scalar[2]))
        return cls(1.0, {scalar: 1}) if isinstance(scalar, str | tuple) else cls(float(scalar), {})

    def times(self, other: Monomial, power: int = 1) -> Monomial:
        powers = {
            x: self.powers.get(x, 0) + power * other.powers.get(x, 0) for x in {**self.powers, **other.powers}
        }
        return Monomial(self.number * other.number**power, {x: n for x, n in powers.items() if n})

    @property
    def scalar(self) -> Scalar:
        found: Scalar = self.number
        for x, power in self.powers.items():
            found = _combined("*" if power > 0 else "/", found, _combined("^", x, float(abs(power))))
        return found


def _sum(polynomials: Iterable[Polynomial]) -> Polynomial:
    columns = zip_longest(*polynomials, fillvalue=0.0)
    return tuple(reduce(lambda a, b: _combined("+", a, b), column) for column in columns)


def _times(p: Polynomial, q: Polynomial) -> Polynomial:
    if len(p) + len(q) - 2 > _MOST_EXPANDED:
        raise NoFormula
    return _sum((*[0.0] * k, *(_combined("*", a, b) for b in q)) for k, a in enumerate(p))


class Product(NamedTuple):
    """gain s^power (product of `num`) / (product of `den`) exp(-delay s)."""

    gain: Scalar
    power: int = 0
    num: tuple[Polynomial, ...] = ()
    den: tuple[Polynomial, ...] = ()
    delay: Scalar = 0.0

    @property
    def relative_degree(self) -> int:
        return sum(len(f) - 1 for f in self.den) - sum(len(f) - 1 for f in self.num) - self.power

    def times(self, other: Product) -> Product:
        gain, delay = _combined("*", self.gain, other.gain), _combined("+", self.delay, other.delay)
        return Product(gain, self.power + other.power, self.num + other.num, self.den + other.den, delay)

    def plus(self, other: Product) -> Product:
        """The sum with a term of the same dead time, over the least common denominator."""
        den, power = Counter(self.den) | Counter(other.den), min(self.power, other.power)
        top = _sum(
            reduce(
                _times,
                [*term.num, *(den - Counter(term.den)).elements()],
                (*[0.0] * (term.power - power), term.gain),
            )
            for term in (self, other)
        )
        used = [k for k, c in enumerate(top) if c != 0] or [0]
        top = top[used[0] : used[-1] + 1]
        gain, num = (top[0], ()) if len(top) == 1 else (1.0, (top,))
        return Product(gain, power + used[0], num, tuple(den.elements()), self.delay)


@dataclass(frozen=True)
class Formula:
    """A sum of products with different dead times."""

    terms: tuple[Product, ...]

    @classmethod
    def of(cls, terms: Iterable[Product]) -> Formula:
        by_delay: dict[Scalar, Product] = {}
        for term in terms:
            same = by_delay.get(term.delay)
            by_delay[term.delay] = same.plus(term) if same and same.gain != 0 else term
        return cls(tuple(term for term in by_delay.values() if term.gain != 0))

    @classmethod
    def fixed(cls, g: Transfer) -> Formula:
        return cls(tuple(Product(float(t.gain), t.power, t.num, t.den, float(t.delay)) for t in g.terms))

    @classmethod
    def number(cls, value: Scalar) -> Formula:
        return cls.of([Product(value)])

    @classmethod
    def s(cls) -> Formula:
        return cls((Product(1.0, 1),))

    def __add__(self, other: Formula) -> Formula:
        return Formula.of(self.terms + other.terms)

    def __mul__(self, other: Formula) -> Formula:
        return Formula.of(a.times(b) for a in self.terms for b in other.terms)

    def __truediv__(self, other: Formula) -> Formula:
        if len(other.terms) != 1:
            raise NoFormula
        gain, power, num, den, delay = other.terms[0]
        return self * Formula(
            (Product(_combined("/", 1.0, gain), -power, den, num, _combined("*", -1.0, delay)),)
        )

    def _polynomial(self, most: int) -> Polynomial:
        """The coefficients up to the power `most`, if there is nothing else."""
        (gain, power, num, den, delay), *others = self.terms or [Product(0.0)]
        found = reduce(_times, num, (*[0.0] * power, gain))
        if others or den or delay != 0 or power < 0 or len(found) > most + 1:
            raise NoFormula
        return (*found, *[0.0] * most)[: most + 1]

    def power(self, exponent: Formula) -> Formula:
        (n,) = exponent._polynomial(0)
        if all(term == Product(term.gain) for term in self.terms):
            return Formula.number(_combined("^", self._polynomial(0)[0], n))
        if not (isinstance(n, float) and n.is_integer() and abs(n) <= MAX_ORDER):
            raise NoFormula
        whole = reduce(operator.mul, [self] * int(abs(n)), Formula.number(1.0))
        return whole if n >= 0 else Formula.number(1.0) / whole

    def exp(self) -> Formula:
        offset, slope = self._polynomial(1)
        return Formula(
            (Product(_combined("^", math.e, offset) if offset else 1.0, delay=_combined("*", -1.0, slope)),)
        )
