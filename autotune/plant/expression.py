"""Read transfer functions as people write them. Nothing here runs code."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from operator import add, mul, truediv
from typing import Any, NamedTuple

import numpy as np

from autotune.arrays import Array
from autotune.errors import InputError, located, unknown
from autotune.plant.discrete import from_z
from autotune.plant.formula import Formula
from autotune.plant.matrix import TransferMatrix
from autotune.plant.pasted import plain
from autotune.plant.roundoff import without_round_off
from autotune.plant.transfer import S, Transfer

MAX_LENGTH = 5000
MAX_NESTING = 40
MAX_SIZE = 40
RESERVED = ("exp", "sqrt", "s", "e")


class _Algebra(NamedTuple):
    """What an expression is worked out in: transfer functions, arrays or formulas. Each has + * and /."""

    number: Callable[[float], Any]
    name: Callable[[str], Any]
    s: Any
    power: Callable[[Any, Any], Any]
    exp: Callable[[Any], Any]


_Node = Callable[[_Algebra], Any]
_Steps = list[tuple[Callable[[Any, Any], Any], _Node]]
_SPELLINGS = str.maketrans("−–—‐‑·×⋅∗÷{[}]", "-----****/(())")
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_TOKEN = re.compile(r"((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|([^\W\d]\w*)|(\*\*|\S)")


def _is_number(token: str) -> bool:
    return token[:1] in tuple("0123456789.") and token != "."


def _split_name(word: str, names: Collection[str]) -> list[str]:
    """Read a run of letters as a product of known names: `Ts` is T times s."""
    ways: dict[int, list[str]] = {len(word): []}
    for start in reversed(range(len(word))):
        for name in sorted([*names, *RESERVED], key=len, reverse=True):
            piece = word[start : start + len(name)]
            if (piece == name or (name in RESERVED and piece.lower() == name)) and start + len(name) in ways:
                ways[start] = [piece if piece in names else name, *ways[start + len(name)]]
                break
    if 0 not in ways:
        hint = unknown("name", word, [*names, *RESERVED])
        raise InputError(f"{hint} (parameters are declared in [plant.parameters])")
    return ways[0]


def _tokens(text: str, names: Collection[str]) -> list[str]:
    text = re.sub("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda m: f"^({m[0].translate(_SUPERSCRIPTS)})", text)
    if comma := re.search(r"\d+,\d+", text):
        raise InputError(f"{comma[0]} has a decimal comma; write {comma[0].replace(',', '.')}")
    tokens: list[str] = []
    for number, word, symbol in _TOKEN.findall(text.translate(_SPELLINGS)):
        tokens += _split_name(word, names) if word else [number or symbol.replace("**", "^")]
    return tokens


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


def _transfers(values: Mapping[str, float]) -> _Algebra:
    return _Algebra(Transfer.lags, lambda name: Transfer.lags(values[name]), S, _power, _exponential)


def _number(value: float) -> _Node:
    return lambda algebra: algebra.number(value)


def _raised(base: _Node, exponent: _Node) -> _Node:
    return lambda algebra: algebra.power(base(algebra), exponent(algebra))


def _fold(start: _Node, steps: _Steps) -> _Node:
    def evaluate(algebra: _Algebra) -> Any:
        result = start(algebra)
        for combine, node in steps:
            result = combine(result, node(algebra))
        return result

    return evaluate


def _signed(negative: bool, steps: _Steps) -> _Node:
    """A product, whose first step multiplies."""
    return _fold(_number(-1.0), steps) if negative else _fold(steps[0][1], steps[1:])


@dataclass
class _Parser:
    """Recursive descent. Juxtaposition binds tighter than `/`, except for a trailing dead time."""

    tokens: list[str]
    at: int = 0
    depth: int = 0
    doubtful: list[str] = field(default_factory=list)

    def peek(self, ahead: int = 0) -> str:
        return self.tokens[self.at + ahead] if self.at + ahead < len(self.tokens) else ""

    def take(self, *wanted: str) -> str:
        token = self.peek() if self.peek() in wanted else ""
        self.at += bool(token)
        return token

    def fail(self, expected: str) -> InputError:
        found = repr(self.peek()) if self.peek() else "the end"
        return InputError(f"expected {expected} but found {found}")

    def sum(self) -> _Node:
        doubts = len(self.doubtful)
        terms = [self.product()]
        while self.peek() in ("+", "-"):
            terms.append(self.product())
        if len(terms) > 1 and self.depth:
            del self.doubtful[doubts:]  # (1e-3s + 1) is plainly a lag
        return _fold(terms[0], [(add, term) for term in terms[1:]])

    def negative(self) -> bool:
        negative = False
        while token := self.take("+", "-"):
            negative ^= token == "-"
        return negative

    def product(self) -> _Node:
        steps: _Steps = []
        negative, operator = False, "*"
        while operator:
            negative ^= self.negative()
            combine = truediv if operator == "/" else mul
            steps.append((combine, self.power()))
            trailing = False
            while self.peek() == "(" or self.peek().isidentifier() or self.number_after_bracket():
                dead_time = self.peek() in ("e", "exp")
                if operator == "/" and trailing and not dead_time:
                    raise InputError("a factor after a trailing dead time is ambiguous; add brackets")
                trailing = dead_time
                steps.append((mul if dead_time else combine, self.power()))
            operator = self.take("*", "/")
        return _signed(negative, steps)

    def number_after_bracket(self) -> bool:
        return _is_number(self.peek()) and self.tokens[self.at - 1] == ")"

    def power(self) -> _Node:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise InputError(f"brackets and powers are nested deeper than the limit of {MAX_NESTING}")
        node = self.atom()
        if self.take("^"):
            node = _raised(node, self.signed(self.power))
        self.depth -= 1
        return node

    def signed(self, read: Callable[[], _Node]) -> _Node:
        return _signed(self.negative(), [(mul, read())])

    def bracketed(self) -> _Node:
        if not self.take("("):
            raise self.fail("'('")
        node = self.sum()
        if not self.take(")"):
            raise self.fail("')'")
        return node

    def bare_exponent(self) -> _Node:
        """The exponent of e^-3s runs up to its s."""
        steps: _Steps = []
        while not self.take("s"):
            if self.peek() in ("e", "exp", "") or not (self.peek().isidentifier() or _is_number(self.peek())):
                raise self.fail("a dead time such as e^(-3s)")
            steps.append((mul, self.atom()))
            self.take("*")
        return _fold(lambda algebra: algebra.s, steps)

    def dead_time(self, token: str) -> _Node:
        if token == "e" and not self.take("^"):
            raise self.fail("'^' after e, as in e^(-3s),")
        doubts = len(self.doubtful)
        bare = token == "e" and "(" not in (self.peek(), self.peek(self.peek() in ("+", "-")))
        argument = self.signed(self.bare_exponent if bare else self.bracketed)
        del self.doubtful[doubts:]
        return lambda algebra: algebra.exp(argument(algebra))

    def atom(self) -> _Node:
        token = self.peek()
        if token == "(":
            return self.bracketed()
        if not (_is_number(token) or token.isidentifier()):
            raise self.fail("a number, s or '('")
        self.at += 1
        if token in ("e", "exp"):
            return self.dead_time(token)
        if token == "sqrt":
            return _raised(self.bracketed(), _number(0.5))
        if token == "s":
            return lambda algebra: algebra.s
        if token.isidentifier():
            return lambda algebra: algebra.name(token)
        if "e-" in token.lower() and self.peek() == "s":
            self.doubtful.append(token)
        if not math.isfinite(float(token)):
            raise InputError("a number is too large")
        return _number(float(token))


def _likely_slips(tokens: list[str]) -> list[str]:
    """Warnings for what is valid, but is more often a slip of the hand."""
    shape, found = (
        "".join("N" if _is_number(t) else t if t in (*RESERVED, *"()+-*/^") else "P" for t in tokens),
        [],
    )
    if re.search(r"(exp|e\^)\(-[NP]\)", shape):
        found.append("an exponential without s is read as a plain number; a dead time is written exp(-L s)")
    if re.search(r"/[NP]\*?s\+N$", shape):
        found.append("the last number is added to the whole fraction; a lag is written 1/(T s + 1)")
    return found


def _quoted(text: str) -> str:
    if len(text) > MAX_LENGTH:
        raise InputError(f"the expression is longer than the limit of {MAX_LENGTH} characters")
    return repr(text if len(text) <= 60 else text[:57] + "...")


def _is_in_z(text: str, names: Collection[str]) -> bool:
    return "z" not in names and "z" in text and "z" in _tokens(text, [*names, "z"])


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
        tokens = _tokens(text, [*names, "z"])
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
            parser = _Parser(_tokens(text, names))
            self._node = parser.sum()
            if parser.peek():
                raise parser.fail("an operator")
        self.names = set(parser.tokens) & set(names)
        self.warnings = [
            f"{token}s is read as the number {float(token):g} times s; for a dead time, write "
            + "{} exp({}s)".format(*token.lower().split("e"))
            for token in parser.doubtful
        ]
        self.warnings += _likely_slips(parser.tokens)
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
        return np.asarray(self._node(_Algebra(np.float64, values.__getitem__, s, np.power, exp)))

    def formula(self, fixed: Mapping[str, float]) -> Formula:
        """The function with all but the `fixed` parameters left as symbols. It may raise `NoFormula`."""

        def named(name: str) -> Formula:
            return Formula.number(float(fixed[name]) if name in fixed else name)

        found: Formula = self._node(_Algebra(Formula.number, named, Formula.s(), Formula.power, Formula.exp))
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

    def at(self, values: Mapping[str, float]) -> TransferMatrix:
        matrix = TransferMatrix([e.at(values) for e in row] for row in self.rows)
        for i, j in np.ndindex(matrix.shape):
            with located(f"row {i + 1}, column {j + 1}"):
                matrix[i, j].require_realizable()
        return matrix


def parse_matrix(texts: Sequence[Sequence[str]]) -> TransferMatrix:
    """The causal, proper transfer matrix with these rows."""
    return ExpressionMatrix(texts).at({})
