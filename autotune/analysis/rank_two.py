"""The singular values of D M D^-1 where M has rank two, as it has for two loops, without any decomposition.

The sum of their squares is the squared Frobenius norm. The product of their squares is that of two sums of
squared minors (Cauchy and Binet). Each sum has positive terms c exp(e . x) in the log scales x, so none loses
digits, and one product of matrices gives them all with their derivatives.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from autotune.arrays import Array, hermitian, product

_LEVEL = 1e-3  # q times the least gap between the two log singular values; a smaller one would be round-off


class Sums(NamedTuple):
    x: Array
    sigma: Array
    sums: Array  # three for each matrix, each followed by its first and second derivatives


@cache
def _terms(sizes: tuple[int, ...]) -> tuple[Array, Array, tuple[Array, ...]]:
    """The exponents of the terms, what each adds to the sums, and the pairs of rows that make the minors."""
    rows = 2 * np.repeat(np.eye(len(sizes))[:, :-1], sizes, axis=0)
    pairs = np.triu_indices(len(rows), 1)
    minors = rows[pairs[0]] + rows[pairs[1]]
    groups = [(rows[:, None] - rows).reshape(-1, rows.shape[1]), minors, -minors]
    e = np.vstack(groups)
    factors = np.column_stack([np.ones(len(e)), e, (e[:, :, None] * e[:, None]).reshape(len(e), -1)])
    owners = np.repeat(np.eye(3), [len(group) for group in groups], axis=0)
    return e.T, (owners[:, :, None] * factors[:, None]).reshape(len(e), -1), pairs


class RankTwo:
    """M = `left` `right`, with blocks of these `sizes`."""

    def __init__(self, left: Array, right: Array, sizes: tuple[int, ...]) -> None:
        self._exponents, self._adds, (i, j) = _terms(sizes)
        minors = (A[:, i, 0] * A[:, j, 1] - A[:, j, 0] * A[:, i, 1] for A in (left, right.swapaxes(1, 2)))
        self._sizes, self._M = sizes, np.ascontiguousarray(product(left, right))
        entries = np.concatenate([self._M.reshape(len(left), -1), *minors], axis=1)
        self._coefficients = entries.real**2 + entries.imag**2 + 1e-200

    def at(self, which: Array | slice, x: Array) -> Sums:
        sums = ((self._coefficients[which] * np.exp(x @ self._exponents)) @ self._adds).reshape(len(x), 3, -1)
        norm, first, second = np.sqrt(sums[:, :, 0]).T
        ratio = np.minimum(np.maximum(2 * (first / norm) * (second / norm), 2e-7), 1)
        share = np.sqrt((1 + np.sqrt(1 - ratio * ratio)) / 2)
        return Sums(x, (norm * np.array([share, ratio / (2 * share)])).T, sums)

    def soft_gradient(self, at: Sums, q: float) -> Array:
        """That of `Bound`. With two singular values, U diag(w) V^H is a N + b N N^H N, where N = D M D^-1."""
        top, g = at.sigma[:, 0], np.maximum(np.log(at.sigma[:, 0] / at.sigma[:, 1]), 1e-12)
        lesser = np.exp(-q * g)
        first = (1 + lesser) ** (1 / q - 1) / top  # its weight over the singular value
        b = first * np.expm1((2 - q) * g) / (np.expm1(-2 * g) * top**2)
        d = np.exp(np.column_stack([at.x, np.zeros(len(top))])).repeat(self._sizes, axis=1)
        scales = d[:, :, None] / d[:, None]
        N = self._M * scales
        W = (first - b * top**2)[:, None, None] * N + b[:, None, None] * (N @ hermitian(N) @ N)
        return np.asarray(np.conj(W) * scales)

    @staticmethod
    def slopes(at: Sums, _weights: Array, q: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian of the soft maximum.

        With 2a the log of the first sum and 4b that of the product of the others, it is
        b + log(2 cosh(q g / 2)) / q, where cosh g = exp(2a - 2b) / 2.
        """
        size, relative = at.x.shape[1], at.sums[:, :, 1:] / at.sums[:, :, :1]
        first = relative[:, :, :size]
        second = relative[:, :, size:].reshape(-1, 3, size, size) - first[..., None] * first[:, :, None]
        g = np.maximum(np.log(at.sigma[:, 0] / at.sigma[:, 1]), _LEVEL / q)
        r, t = np.tanh(g), np.tanh(q * g / 2)
        h = t / r
        shares = (h[:, None] * [0.5, -0.25, -0.25] + [0, 0.25, 0.25])[:, None]
        gap = np.array([0.5, -0.25, -0.25]) @ first
        bend = (q * (1 - t * t) - 2 * h * (1 - r * r)) / (r * r)
        hessian = (shares @ second.reshape(len(g), 3, -1)).reshape(-1, size, size)
        return (shares @ first)[:, 0], hessian + (bend[:, None] * gap)[:, :, None] * gap[:, None]
