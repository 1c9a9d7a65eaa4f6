"""The D-scaled upper bound of the structured singular value, for a stack of matrices at once.

The log of the largest singular value of D M D^-1 is convex in x = log D, but has a kink where singular
values meet, as they do at the minimum. Newton's method runs instead on the soft maximum
f = log(sum sigma_i^q) / q, and q rises as it converges. Every D gives a valid bound, so stopping early
is safe.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from autotune.analysis.rank_two import RankTwo, Sums
from autotune.arrays import Array, hermitian, product
from autotune.clock import checkpoint

SHARP = 10_000.0  # the last q, at which the soft maximum is within about 1e-4 of the true one
_COLD, _WARM = 30.0, 2000.0  # the first q without and with scales from a nearby problem
_SHARPEN, _CLOSE = 8, 1.5  # q rises by this factor once q times the predicted decrease is that small
_MAX_LOG_SCALE = 40.0  # a triangular matrix has its best scales at infinity
_LONGEST_STEP = 1.5  # in log scale; Newton's model holds no further
_BACK_OFF, _RECOVER, _LEAST_STEP = 0.3, 3, 1e-6  # the share of Newton's step that is taken
_ITERATIONS = 80  # ten are usual, and stopping early is safe
_WEIGHTLESS = 1e-7  # a singular value with less weight in the soft maximum is left out of the Hessian
_ALONE = 1e-6  # if the others weigh less than this, a higher q changes nothing
_BEND = 5.0  # elsewhere: what a step leaves, over the square of its decrease
_CONVERGED = 1e-3  # of the log of the bound, times the last q: far below what the soft maximum adds


class _Decomposition(NamedTuple):
    """D M D^-1 = U diag(sigma) V^H for each matrix, with the largest singular value first."""

    x: Array
    sigma: Array
    d: Array
    U: Array
    V: Array

    def soft_gradient(self, q: float) -> Array:
        f, weights = _soften(self.sigma, q)
        left = np.conj(self.U) * (self.d[:, :, None] * (np.exp(f)[:, None] * weights / self.sigma)[:, None])
        return product(left, (self.V / self.d[:, :, None] if self.x.shape[1] else self.V).swapaxes(1, 2))


_Scaled = TypeVar("_Scaled", _Decomposition, Sums)


class Bound(NamedTuple):
    x: Array  # the log scales of all blocks but the last
    sigma: Array  # the singular values of D M D^-1, the largest first
    soft_gradient: Callable[[float], Array]
    """W such that the change of `soft` is Re sum(W * dM). At the best scales, D does not matter."""

    @classmethod
    def of(cls, found: _Decomposition) -> Bound:
        return cls(found.x, found.sigma, found.soft_gradient)

    @property
    def value(self) -> Array:
        return self.sigma[:, 0]

    def soft(self, q: float) -> Array:
        """The smooth maximum, which exceeds `value` by at most log(count) / q."""
        return np.exp(_soften(self.sigma, q)[0])


def _soften(sigma: Array, q: Array | float) -> tuple[Array, Array]:
    log = np.log(sigma.T, order="C")  # sums over a short last axis would be slow
    weights = np.exp(np.maximum(q * (log - log[0]), -60))
    total = weights.sum(axis=0)
    return log[0] + np.log(total) / q, (weights / total).T


def _eigen(H: Array) -> tuple[Array, Array]:
    """Of Hermitian matrices, with the largest eigenvalue first."""
    if H.shape[1] == 1:
        return H[:, 0].real, np.ones_like(H)
    if H.shape[1] > 2:
        values, V = np.linalg.eigh(H)
        return values[:, ::-1], np.ascontiguousarray(V[:, :, ::-1])
    a, d, size = H[:, 0, 0].real, H[:, 1, 1].real, np.abs(H[:, 1, 0])
    angle, V = np.arctan2(2 * size, a - d) / 2, np.empty_like(H)
    V[:, 0, 0] = V[:, 1, 1] = np.cos(angle)
    V[:, 1, 0] = np.sin(angle) * np.where(size > 0, H[:, 1, 0] / (size + 1e-300), 1)
    V[:, 0, 1] = -V[:, 1, 0].conj()
    return (a + d)[:, None] / 2 + np.hypot((a - d) / 2, size)[:, None] * [1, -1], V


def _decompose(left: Array, right: Array | None, x: Array, sizes: Sequence[int]) -> _Decomposition:
    d = np.repeat(np.exp(np.column_stack([x, np.zeros(len(x))])), sizes, axis=1)
    A, Q = left * d[:, :, None], None
    if right is not None:
        Q, R = np.linalg.qr(hermitian(right) / d[:, :, None])
        A = product(A, hermitian(R))
    elif x.shape[1]:
        A = A / d[:, None, :]
    squares, V = _eigen(product(hermitian(A), A))
    sigma = np.sqrt(np.maximum(squares, 1e-14 * squares[:, :1] + 1e-200))
    return _Decomposition(x, sigma, d, product(A, V) / sigma[:, None], V if Q is None else Q @ V)


def singular(M: Array) -> Bound:
    """The plain singular values: the bound for one full block."""
    return Bound.of(_decompose(M, None, np.zeros((len(M), 0)), [M.shape[1]]))


def _by_block(values: Array, sizes: Sequence[int], axis: int = 1) -> Array:
    if values.shape[axis] == len(sizes):
        return values
    return np.asarray(np.add.reduceat(values, np.cumsum([0, *sizes[:-1]]), axis=axis))


def _balance(M: Array, sizes: Sequence[int]) -> Array:
    """Osborne's scaling, which makes the Frobenius norm small: a cheap start near the minimum."""
    B = _by_block(_by_block(M.real**2 + M.imag**2, sizes), sizes, axis=2)
    tiny = 1e-12 * np.einsum("fii->f", B)[:, None, None] + 1e-200
    B = (B + tiny) * (1 - np.eye(len(sizes))) + 1e-200
    square = np.ones(B.shape[:2])
    for k in [*range(len(sizes))] * 4 if len(sizes) > 2 else [0]:  # one step is exact for two blocks
        square[:, k] = np.sqrt((B[:, :, k] * square).sum(axis=1) / (B[:, k] / square).sum(axis=1))
    return np.asarray(np.clip(np.log(square[:, :-1] / square[:, -1:]) / 2, -_MAX_LOG_SCALE, _MAX_LOG_SCALE))


def _slopes(at: _Decomposition, weights: Array, q: Array, sizes: Sequence[int]) -> tuple[Array, Array]:
    """The gradient and the Hessian of f.

    With a = U^H P U and b = V^H P V for a block's projector P, and g the gap between log sigma_i and
    log sigma_j, the second derivative of log sigma_i is the sum over j of coth(g/2) |a - b|_ij^2 +
    tanh(g/2) |a + b|_ij^2. Both factors tend to 1 as sigma_j vanishes, and with factors of 1 the sum has
    a closed form, so the null space is never needed.
    """
    top = int((weights > _WEIGHTLESS).any(axis=0).sum())
    w, free, rows = weights[:, :top], sizes[:-1], sum(sizes[:-1])
    a, b = (_by_block(np.conj(Z[:, :rows, :top, None]) * Z[:, :rows, None], free) for Z in (at.U, at.V))
    own_a, own_b = (np.einsum("fkii,fi->fk", z[..., :top].real, w) for z in (a, b))
    gradient = own_a - own_b
    log = np.log(at.sigma)
    tanh = np.tanh((log[:, :top, None] - log[:, None]) / 2)
    excess = w[:, :, None] - weights[:, None]
    equal = np.abs(tanh) * q[:, None, None] < 1e-6
    share = np.where(np.arange(log.shape[1]) < top, 0.5, 1.0)  # a pair within the top comes up twice
    coth = np.where(equal, 2 * (q[:, None] * w)[:, :, None], excess / np.where(equal, 1, tanh))
    hessian = -q[:, None, None] * gradient[:, :, None] * gradient[:, None]
    for z, factor in ((a - b, coth), (a + b, excess * tanh)):
        z = z.reshape(*z.shape[:2], -1)
        hessian += ((z * (share * factor - w[:, :, None]).reshape(len(z), 1, -1)) @ hermitian(z)).real
    diagonal = np.arange(len(free))
    hessian[:, diagonal, diagonal] += 2 * (own_a + own_b)
    return gradient, hessian


def _newton(gradient: Array, hessian: Array) -> tuple[Array, Array]:
    """The step, and the decrease that its slope predicts."""
    # This damps the step where f is nearly flat, and vanishes with the gradient.
    hessian += np.eye(hessian.shape[1]) * (0.2 * np.abs(gradient) + 1e-9)[:, None]
    step = -np.linalg.solve(hessian, gradient[:, :, None])
    return step[:, :, 0], -(gradient[:, None] @ step)[:, 0, 0]


def mu_bound(
    left: Array,
    sizes: Sequence[int],
    right: Array | None = None,
    start: Array | None = None,
    floor: float = 0.0,
    sharpness: float = SHARP,
) -> Bound:
    """The bound of M = `left`, or of the low-rank M = `left` `right`, for full complex blocks of `sizes`.

    `start` holds log scales from a nearby problem. A matrix is left alone once its bound is below `floor`.
    """
    if len(sizes) == 1:
        return singular(left if right is None else left @ right)
    if right is not None and left.shape[2] == 1:  # at rank one, balancing the blocks' norms is exact
        out, into = (_by_block(np.abs(z) ** 2, sizes) + 1e-60 for z in (left[:, :, 0], right[:, 0]))
        x = np.log(into / out) / 4
        return Bound.of(_decompose(left, right, x[:, :-1] - x[:, -1:], sizes))
    if right is None and left.shape[1] == 2:  # D leaves the determinant alone, so balancing is exact
        return Bound.of(_decompose(left, None, _balance(left, sizes), sizes))
    x = _balance(left if right is None else left @ right, sizes) if start is None else start.copy()
    limits = _COLD if start is None else min(_WARM, sharpness), sharpness, floor
    if right is not None and left.shape[2] == 2:
        two = RankTwo(left, right, tuple(sizes))
        best = _minimize(two.at, two.slopes, x, *limits)
        return Bound(best.x, best.sigma, partial(two.soft_gradient, best))

    def at(which: Array | slice, x: Array) -> _Decomposition:
        return _decompose(left[which], None if right is None else right[which], x, sizes)

    return Bound.of(_minimize(at, partial(_slopes, sizes=sizes), x, *limits))


def _minimize(
    scaled: Callable[[Array | slice, Array], _Scaled],
    slopes: Callable[[_Scaled, Array, Array], tuple[Array, Array]],
    x: Array,
    softest: float,
    sharpness: float,
    floor: float,
) -> _Scaled:
    """`scaled` gives some of the matrices at log scales x, and `slopes` the derivatives of f there."""
    best, enough = scaled(slice(None), x), _CONVERGED / sharpness
    active: Array = np.flatnonzero(best.sigma[:, 0] > floor)
    q: Array = np.full(len(active), softest)
    damping: Array = np.ones(len(active))
    for _ in range(_ITERATIONS if len(active) else 0):
        checkpoint()
        at = type(best)(*(part[active] for part in best))
        f, weights = _soften(at.sigma, q)
        step, decrease = _newton(*slopes(at, weights, q))
        final: Array = (q >= sharpness) | (weights[:, 0] > 1 - _ALONE)
        go = np.flatnonzero(
            ~(final & (decrease < enough)) & (at.sigma[:, 0] > floor) & (damping > _LEAST_STEP)
        )
        if not len(go):
            break
        x, final = at.x, final & (damping == 1)
        if len(go) < len(active):
            active, x, f, step, decrease, q, damping, final = (
                a[go] for a in (active, x, f, step, decrease, q, damping, final)
            )
        step *= (damping / np.maximum(1, np.abs(step).max(axis=1) / _LONGEST_STEP))[:, None]
        trial = scaled(active, (x + step).clip(-_MAX_LOG_SCALE, _MAX_LOG_SCALE))
        after, weights = _soften(trial.sigma, q)
        better = after <= f + 1e-14
        improved = active[better]
        for part, new in zip(best, trial, strict=True):
            part[improved] = new[better]
        damping = np.where(better, np.minimum(1, _RECOVER * damping), _BACK_OFF * damping)
        close = (decrease * q < _CLOSE) & (better | (decrease < enough))
        # A step squares the error, so after a short one there is no need to look again.
        # Only where singular values meet does q make f bend sharply.
        bend = np.where(weights[:, 0] > 1 - _ALONE, _BEND, q)
        going = np.flatnonzero(~(better & final & (bend * decrease**2 < enough)))
        if not len(going):
            break
        q = np.where(close, np.minimum(_SHARPEN * q, sharpness), q)
        active, q, damping = active[going], q[going], damping[going]
    return best
