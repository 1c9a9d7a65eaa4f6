"""Work out the text of a model: as a transfer function, on arrays of parameters, or as a formula."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial

import numpy as np

from autotune.arrays import Array
from autotune.errors import InputError, located
from autotune.plant.discrete import from_z
from autotune.plant.formula import Formula
from autotune.plant.grammar import Algebra, parsed, tokens_of
from autotune.plant.matrix import TransferMatrix
from autotune.plant.pasted import plain
from autotune.plant.roundoff import without_round_off
from autotune.plant.transfer import S, Transfer

MAX_LENGTH = 5000
MAX_SIZE = 40


def _constant(value: Transfer, what: str) -> float:
    if any(t.power or t.num or t.den or t.delay for t in value.terms):
        raise InputError(f"{what} must be a number")
    return sum(t.gain for t in value.terms)


def _real(function: Callable[..., float], *arguments: float) -> float:
    try:
        return function(*arguments)
    except OverflowError:
        raise InputError("a number is too large") from None
    except ValueError:
        raise InputError("a power or root has no real value") from None


def _power(base: Transfer, exponent: Transfer) -> Transfer:
    n = _constant(exponent, "an exponent")
    if not any(t.power or t.num or t.den or t.delay for t in base.terms):
        return Transfer.lags(_real(math.pow, _constant(base, "a base"), n))
    if n != round(n):
        raise InputError("a power of s must be a whole number")
    return base ** round(n)


def _exponential(argument: Transfer) -> Transfer:
    if any(t.delay or t.den or t.power < 0 or t.relative_degree < -1 for t in argument.terms):
        raise InputError("a dead time is written exp(-L s), with L a number")
    offset, slope = argument.series(2)
    return Transfer.lags(_real(math.exp, offset), delay=-slope or 0.0)


def _transfers(values: Mapping[str, float]) -> Algebra:
    return Algebra(Transfer.lags, lambda name: Transfer.lags(values[name]), S, _power, _exponential)


def _quoted(text: str) -> str:
    if len(text) > MAX_LENGTH:
        raise InputError(f"the expression is longer than the limit of {MAX_LENGTH} characters")
    return repr(text if len(text) <= 60 else text[:57] + "...")


def _is_in_z(text: str, names: Collection[str]) -> bool:
    return "z" not in names and "z" in text and "z" in tokens_of(text, [*names, "z"])


def names_in(text: str, names: Collection[str]) -> set[str]:
    """Those of the parameters that a model in s or in z uses."""
    return set(names) & set(tokens_of(plain(text)[0], [*names, "z"]))


def continuous(text: str, names: Collection[str], step: float) -> tuple[str, float]:
    """A model in our own notation and in s; and if it was in z, its sample time, by default `step`."""
    with located(_quoted(text)):
        text, steps = plain(text)
        if not (steps or _is_in_z(text, names)):
            return text, 0.0
        steps = [*steps, step] if step else steps
        if not steps:
            raise InputError("a model in z needs its sample_time in [plant]")
        if max(steps) > min(steps) * (1 + 1e-9):
            raise InputError(
                f"a model in z holds at one sample time, not at {min(steps):g} and {max(steps):g}"
            )
        tokens = tokens_of(text, [*names, "z"])
        if others := {"s", *names} & set(tokens):
            raise InputError(
                f"a model in z takes plain numbers, not {min(others)}; for ranges, give plant.uncertainty"
            )
        written = Expression(" ".join("s" if token == "z" else token for token in tokens)).at({})
        with np.errstate(all="ignore"):
            return from_z(written, steps[0]).text(), steps[0]


class Expression:
    """A transfer function whose text may use the parameter `names`."""

    def __init__(self, text: str, names: Collection[str] = (), clean: bool = False) -> None:
        """With `clean`, the text is a model, whose round-off is taken out."""
        self._where = _quoted(text)
        with located(self._where):
            text, steps = plain(text)
            if steps or _is_in_z(text, names):
                raise InputError("only a problem's plant can be in z, as in G or Gd of [plant]")
            self._node, self.names, self.warnings = parsed(text, names)
        # A parameter's range is meant as it is written, and must not change the plant's order halfway.
        self._cleans = clean and not self.names
        if self._cleans:
            with located(self._where), np.errstate(all="ignore"):
                written = self._node(_transfers({}))
                if (cleaned := without_round_off(written)) is not written:
                    self.warnings.append(
                        f"coefficients that are only round-off were dropped, which leaves {cleaned}"
                    )
        self._known: dict[tuple[float, ...], Transfer] = {}

    def at(self, values: Mapping[str, float]) -> Transfer:
        """A search over a box asks for the same few values again and again, so they are kept."""
        key = tuple(values[name] for name in self.names)
        if key in self._known:
            return self._known[key]
        with located(self._where), np.errstate(all="ignore"):
            value = self._node(_transfers(values))
            value = without_round_off(value) if self._cleans else value
            _require_moderate(value)
        if len(self._known) > 2000:
            self._known.clear()
        self._known[key] = value
        return value

    def response(
        self, values: Mapping[str, Array], s: Array, exp: Callable[[Array], Array] = np.exp
    ) -> Array:
        """The values at the points `s`, for arrays of parameters that broadcast against them."""
        return np.asarray(self._node(Algebra(np.float64, values.__getitem__, s, np.power, exp)))

    def formula(self, fixed: Mapping[str, float]) -> Formula:
        """The function with all but the `fixed` parameters left as symbols. It may raise `NoFormula`."""

        def named(name: str) -> Formula:
            return Formula.number(float(fixed[name]) if name in fixed else name)

        found: Formula = self._node(Algebra(Formula.number, named, Formula.s(), Formula.power, Formula.exp))
        return found


def _require_moderate(value: Transfer) -> None:
    """Refuse numbers so extreme that frequency responses would overflow."""
    for term in value.terms:
        times = [abs(c) ** (1 / k) for f in term.num + term.den for k, c in enumerate(f) if k and c]
        if any(size and not 1e-30 < abs(size) < 1e30 for size in (term.gain, term.delay, *times)):
            raise InputError("a gain or time constant lies outside the limits of 1e-30 to 1e30")


def parse(text: str) -> Transfer:
    """The transfer function that a text describes.

    Args:
        text: An expression in s. Lags and dead times share one unit of time, whichever it is.

    >>> print(autotune.parse("2e^(-3s)/(10s+1)"))
    2*exp(-3*s)/(10*s + 1)
    """
    return Expression(text).at({})


class ExpressionMatrix:
    """A matrix of expressions, which gives a causal, proper `TransferMatrix` for any parameter values."""

    def __init__(
        self, texts: Sequence[Sequence[str]], names: Collection[str] = (), clean: bool = False
    ) -> None:
        if max(len(texts), *map(len, texts), 0) > MAX_SIZE:
            raise InputError(f"the matrix is larger than the limit of {MAX_SIZE} by {MAX_SIZE}")
        self.texts = texts
        self.rows = [list(map(partial(Expression, names=names, clean=clean), row)) for row in texts]
        self.names: set[str] = set().union(*(e.names for row in self.rows for e in row))
        self.warnings = [warning for row in self.rows for e in row for warning in e.warnings]

    def delayed(self, delay: float) -> ExpressionMatrix:
        texts = [[f"({text})*exp(-{delay!r}*s)" for text in row] for row in self.texts]
        return ExpressionMatrix(texts, self.names, clean=True) if delay else self

    def at(self, values: Mapping[str, float]) -> TransferMatrix:
        matrix = TransferMatrix([e.at(values) for e in row] for row in self.rows)
        for i, j in np.ndindex(matrix.shape):
            with located(f"row {i + 1}, column {j + 1}"):
                matrix[i, j].require_realizable()
        return matrix


def parse_matrix(texts: Sequence[Sequence[str]]) -> TransferMatrix:
    """The causal, proper transfer matrix with these rows."""
    return ExpressionMatrix(texts).at({})
