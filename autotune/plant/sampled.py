"""A transfer matrix between a zero-order hold and a sampler, as a function of s through z = exp(s T)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from autotune.arrays import Array
from autotune.clock import checkpoint
from autotune.errors import InputError
from autotune.plant.matrix import TransferMatrix
from autotune.plant.transfer import Term

_RUNAWAY = 1e100  # growth within one step that leaves no digits to compute with
_AT_ONCE = 500  # terms, between two looks at the clock


def tustin(s: Array, step: float) -> Array:
    """w = (2/T) (z - 1)/(z + 1). It maps the inside of the unit circle to the left half-plane."""
    return np.asarray(2 / step * np.tanh(s * (step / 2)))


def in_steps(delay: float, step: float) -> tuple[int, float]:
    """A dead time as whole steps and a fraction of one. Round-off in the ratio makes no fraction."""
    steps = round(delay / step, 9)
    return math.floor(steps), steps % 1


def integral(A: Array, time: Array | float) -> Array:
    """The integral of exp(A t) from 0 to `time`, for one matrix or for a stack with a time each."""
    from scipy.linalg import expm

    n, time = A.shape[-1], np.asarray(time)[..., None, None]
    if not n:
        return A
    grown = np.zeros((*A.shape[:-2], 2 * n, 2 * n), dtype=A.dtype)
    grown[..., :n, :n], grown[..., :n, n:] = A * time, np.eye(n)
    with np.errstate(all="ignore"):
        grown = expm(grown)
    if not np.abs(grown).max() < _RUNAWAY:
        raise InputError(
            f"the plant runs away within one step of {time.max():g}; choose a shorter sample time"
        )
    return np.asarray(grown[..., :n, n:] * time)


def _chain(term: Term, size: int) -> tuple[Array, Array, Array, complex]:
    """A, b, c and d of a term without its dead time, as first-order sections in series.

    A is lower triangular with the poles on its diagonal, so repeated and stiff poles lose no digits.
    """
    poles = sorted([*np.zeros(max(-term.power, 0)), *term.poles], key=abs)
    zeros = sorted([*np.zeros(max(term.power, 0)), *term.zeros], key=abs)
    A, (b, c), d = np.zeros((size, size), dtype=complex), np.zeros((2, size), dtype=complex), 1 + 0j
    for k, pole in enumerate(poles):
        gain = -pole or 1.0  # the state is its input over 1 - s/pole, or over s
        A[k], b[k] = gain * c, gain * d
        A[k, k] = pole
        c, d = np.eye(size, dtype=complex)[k], 0j
        if k < len(zeros):
            level, slope = (1.0, -1 / zeros[k]) if zeros[k] else (0.0, 1.0)
            c, d = level * c + slope * A[k], slope * b[k]
    return A, b, term.gain * c, term.gain * d


class HeldMatrix(TransferMatrix):
    """The exact response at the samples to held inputs, fractional dead time included.

    An output is read just before the inputs change. `unstable_poles` are given as values of `tustin`.
    """

    def __init__(self, G: TransferMatrix, step: float) -> None:
        super().__init__(G.rows)
        self._continuous, self._step = G, step

    @cached_property
    def delays(self) -> Array:
        """The whole steps of each term's dead time."""
        return np.asarray(
            self._step * np.array([in_steps(term.delay, self._step)[0] for term in self._terms])
        )

    @cached_property
    def total_delay(self) -> float:
        return self._continuous.total_delay + self._step / 2

    @cached_property
    def unstable_poles(self) -> Array:
        return tustin(self._continuous.unstable_poles, self._step)

    @cached_property
    def recurrence(self) -> tuple[Array, ...]:
        """For each term: x gains `growth` x + `newer` u + `older` u/z in a step, and y = c x + d u/z."""
        size = max(len(term.poles) + max(-term.power, 0) for term in self._terms)
        batches = (self._terms[k : k + _AT_ONCE] for k in range(0, len(self._terms), _AT_ONCE))
        return tuple(map(np.concatenate, zip(*(self._steps(terms, size) for terms in batches), strict=True)))

    def _steps(self, terms: Sequence[Term], size: int) -> tuple[Array, ...]:
        checkpoint()
        A, b, c, d = map(np.array, zip(*(_chain(term, size) for term in terms), strict=True))
        rest = np.array([1 - in_steps(term.delay, self._step)[1] for term in terms])
        whole, late = integral(A, self._step * np.ones(len(A))), integral(A, self._step * rest)
        newer, older = (np.einsum("tij,tj->ti", part, b) for part in (late, whole - late))
        return whole @ A, newer, older, c, d

    def _rational(self, s: Array) -> Array:
        growth, newer, older, c, d = (part[..., None] for part in self.recurrence)
        change = -np.expm1(-s * self._step)  # 1 - 1/z, which keeps its digits at low frequency
        back = 1 - change
        states, value = list[Array](), d + 0 * back
        for k in range(c.shape[1]):
            driven = sum(
                (growth[:, k, j] * x for j, x in enumerate(states)), newer[:, k] + older[:, k] * back
            )
            states.append(driven / (change - back * growth[:, k, k]))
            value = value + c[:, k] * states[k]
            states[k] = states[k] * back
        return np.asarray(value * back)
