"""Linear recurrences in state space, and their frequency responses."""

from functools import cached_property

import numpy as np

from tests.oracle.diagram import Undecided

_MOST_STATES = 2500


def affordable(states):
    if states > _MOST_STATES:
        raise Undecided("the dead times hold too many samples for an eigenvalue test")
    return states


def samples(delays, sample_time):
    """Whole samples and the fraction left over. A delay within rounding of a whole number is whole."""
    whole = np.floor(delays / sample_time + 1e-9)
    part = delays / sample_time - whole
    return whole.astype(int), np.where(part < 1e-9, 0.0, part)


class Discrete:
    """x[k + 1] - x[k] = change x + B e, and the output is C x + D e."""

    def __init__(self, change, B, C, D, sample_time):
        self.change, self.B, self.C, self.D, self.sample_time = change, B, C, D, sample_time

    @cached_property
    def copies(self):
        """Each state is the state `origin` as it was `age` samples ago; only delay lines have an age."""
        A, origin = self.change + np.eye(len(self.B)), np.arange(len(self.B))
        before = (A == 1).argmax(axis=1) if len(A) else origin
        copy = ((A != 0).sum(axis=1) == 1) & (A == 1).any(axis=1) & ~self.B.any(axis=1) & (before != origin)
        age = np.zeros(len(A), int)
        while (moving := copy[origin]).any():
            origin, age = np.where(moving, before[origin], origin), age + moving
        return origin, age

    @cached_property
    def _folded(self):
        origin, age = self.copies
        own = np.flatnonzero(age == 0)
        read = np.flatnonzero(self.change[own].any(axis=0) | self.C.any(axis=0))
        return own, read, np.vstack([self.change[own], self.C])[:, read], 1.0 * (origin[read, None] == own)

    def response(self, s):
        """At z = exp(s T), with shape (len(s), outputs, inputs). Delay lines become powers of z."""
        own, read, rows, origins = self._folded
        sT = (s * self.sample_time)[:, None, None]
        change, C = np.split((rows * np.exp(-sT * self.copies[1][read])) @ origins, [len(own)], axis=1)
        return C @ np.linalg.solve(np.expm1(sT) * np.eye(len(own)) - change, self.B[own][None]) + self.D

    def rates(self):
        """The poles, as values of s."""
        return as_rates(np.linalg.eigvals(self.change), self.sample_time)


def as_rates(changes, sample_time):
    z = 1 + changes.astype(complex)
    return np.log(np.where(np.abs(z) < 1e-9, 1e-9, z)) / sample_time


def delay_lines(lengths, first):
    """Positions of lines that follow `first` other states, and the change that shifts them along."""
    size = affordable(first + sum(lengths))
    heads, change = first + np.cumsum([0, *lengths])[:-1], np.zeros((size, size))
    for head, length in zip(heads, lengths, strict=True):
        change[head : head + length, head : head + length] = np.eye(length, k=-1) - np.eye(length)
    return heads, change
