"""The plant between two operating points: each number of its expressions moves in a straight line."""

from __future__ import annotations

from itertools import zip_longest

from autotune.errors import InputError
from autotune.plant.expression import Expression
from autotune.plant.formula import NoFormula, Polynomial, Product, Scalar


def _text(scalar: Scalar) -> str:
    if isinstance(scalar, tuple):
        return f"({_text(scalar[1])} {scalar[0]} {_text(scalar[2])})"
    return scalar if isinstance(scalar, str) else f"({scalar!r})"


def between(first: Expression, second: Expression, share: str) -> str:
    """An expression that is `first` where the expression `share` is 0, and `second` where it is 1."""

    def number(a: Scalar, b: Scalar) -> str:
        if a == b:
            return _text(a)
        if isinstance(a, float) and isinstance(b, float) and a * b > 0:
            return f"({a!r} + ({b - a!r})*{share})"
        return f"({_text(a)}*(1 - {share}) + {_text(b)}*{share})"

    def factors(a: tuple[Polynomial, ...], b: tuple[Polynomial, ...]) -> list[str]:
        return [
            "("
            + " + ".join(f"{number(*c)}*s^{k}" for k, c in enumerate(zip_longest(p, q, fillvalue=0.0)))
            + ")"
            for p, q in zip_longest(a, b, fillvalue=(1.0,))
        ]

    def term(a: Product | None, b: Product | None) -> str:
        either = a or b or Product(0.0)
        a, b = (own or either._replace(gain=0.0) for own in (a, b))
        if a.power != b.power:
            raise InputError("one integrates and the other does not, so nothing lies between them")
        above = [number(a.gain, b.gain), f"s^({a.power})", f"exp(-{number(a.delay, b.delay)}*s)"]
        return "/".join(["*".join([*above, *factors(a.num, b.num)]), *factors(a.den, b.den)])

    try:
        pairs = zip_longest(first.formula({}).terms, second.formula({}).terms)
    except NoFormula:
        raise InputError("their form changes with a parameter, so nothing lies between them") from None
    return " + ".join(term(*pair) for pair in pairs) or "0"
