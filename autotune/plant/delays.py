"""The response of a dead time. An exponential costs as much as fifty products, and even steps spare most."""

from __future__ import annotations

import math
import weakref

import numpy as np

from autotune.arrays import Array, frozen

_BLOCK = 32
_WORTH = 1000  # values; with fewer, the plain exponential is as quick
_RUNS: dict[int, tuple[int, int]] = {}  # by the identity of an array of points


def in_runs(s: Array, runs: tuple[int, int] | None) -> Array:
    """Freeze `s`, which begins with `runs`: so many, each of so many points in equal imaginary steps."""
    if runs and runs[1] % _BLOCK == 0:
        _RUNS[id(s)] = runs
        weakref.finalize(s, _RUNS.pop, id(s))
    return frozen(s)


def runs_of(s: Array) -> tuple[int, int] | None:
    return _RUNS.get(id(s))


def exponential(x: Array, runs: tuple[int, int] | None) -> Array:
    """exp(x), where x is linear in the points s along its last axis, and those begin with these `runs`."""
    if not (runs and x.size > _WORTH and x.shape[-1] >= (end := math.prod(runs))):
        return np.asarray(np.exp(x))
    shape = (*x.shape[:-1], runs[0], -1, _BLOCK)
    blocks, found = x[..., :end].reshape(shape), np.empty(x.shape, dtype=complex)
    turns = np.exp(blocks[..., :1, :] - blocks[..., :1, :1])
    np.multiply(np.exp(blocks[..., :1]), turns, out=found[..., :end].reshape(shape))
    found[..., end:] = np.exp(x[..., end:])
    return found
