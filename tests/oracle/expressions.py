"""Transfer functions as sums of delayed rational terms, built by letting Python evaluate their text."""

import math
import re
from functools import lru_cache
from typing import NamedTuple

import numpy as np

_TOKEN = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[A-Za-z_]\w*|\S")


class Term(NamedTuple):
    """gain exp(-delay s) prod(s - zeros) / prod(s - poles)."""

    gain: float
    zeros: tuple = ()
    poles: tuple = ()
    delay: float = 0.0

    def __call__(self, s):
        value = self.gain * np.exp(-self.delay * s) if self.delay else np.full(np.shape(s), self.gain + 0j)
        for zero in self.zeros:
            value = value * (s - zero)
        for pole in self.poles:
            value = value / (s - pole)
        return value

    def times(self, other):
        zeros, poles = self.zeros + other.zeros, self.poles + other.poles
        return Term(
            self.gain * other.gain, without(zeros, poles), without(poles, zeros), self.delay + other.delay
        )

    def plus(self, other):
        mine, theirs = without(self.poles, other.poles), without(other.poles, self.poles)
        top = np.polyadd(
            self.gain * polynomial(self.zeros + theirs), other.gain * polynomial(other.zeros + mine)
        )
        top = np.trim_zeros(top, "f")
        if not len(top):
            return Term(0.0)
        return Term(top[0], tuple(np.roots(top))).times(Term(1.0, (), self.poles + theirs, self.delay))


def polynomial(roots):
    return np.atleast_1d(np.poly(roots)).real


def without(roots, others):
    """`roots`, less one match for each of `others`."""
    left = list(roots)
    for other in others:
        match = next((root for root in left if abs(root - other) <= 1e-10 * abs(other)), None)
        if match is not None:
            left.remove(match)
    return tuple(left)


class Sum:
    """Terms with distinct delays."""

    def __init__(self, terms):
        by_delay = {}
        for term in terms:
            by_delay[term.delay] = by_delay[term.delay].plus(term) if term.delay in by_delay else term
        self.terms = [term for term in by_delay.values() if term.gain]

    def __call__(self, s):
        return sum((term(s) for term in self.terms), np.zeros(np.shape(s), complex))

    def __add__(self, other):
        return Sum(self.terms + lifted(other).terms)

    def __mul__(self, other):
        return Sum(a.times(b) for a in self.terms for b in lifted(other).terms)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self):
        return self * -1

    def __sub__(self, other):
        return self + -other

    def __rsub__(self, other):
        return -self + other

    def __truediv__(self, other):
        (term,) = lifted(other).terms
        return self * Sum([Term(1 / term.gain, term.poles, term.zeros, -term.delay)])

    def __rtruediv__(self, other):
        return lifted(other) / self

    def __pow__(self, power):
        return math.prod([self] * power, start=lifted(1)) if power >= 0 else 1 / self**-power


def lifted(value):
    return value if isinstance(value, Sum) else Sum([Term(float(value))])


def _exp(argument):
    if not isinstance(argument, Sum):
        return math.exp(argument)
    at_zero, at_one = argument(np.array([0.0, 1.0])).real
    return Sum([Term(math.exp(at_zero), delay=at_zero - at_one)])


@lru_cache(maxsize=4096)
def _compiled(text):
    """Python, once `^` and the products that the shipped examples leave unwritten are spelled out."""
    source, last = "", "("
    for token in _TOKEN.findall(text):
        ends_value = last != "exp" and (last[-1].isalnum() or last[-1] in ")._")
        starts_value = token[0].isalnum() or token[0] in "(._"
        source += "*" * (ends_value and starts_value) + token.replace("^", "**")
        last = token
    return compile(source, text, "eval")


def read(text, parameters=None):
    names = {"s": Sum([Term(1.0, (0.0,))]), "exp": _exp, **(parameters or {})}
    return lifted(eval(_compiled(str(text)), {"__builtins__": {}}, names))


def read_matrix(texts, parameters=None):
    rows = texts if isinstance(texts, list) else [texts]
    rows = rows if isinstance(rows[0], list) else [rows]
    return [[read(text, parameters) for text in row] for row in rows]


def response(matrix, s):
    """Shape (len(s), rows, columns)."""
    return np.moveaxis(np.array([[element(s) for element in row] for row in matrix]), -1, 0)
