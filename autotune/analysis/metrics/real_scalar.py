"""mu for one real error on every channel: the plants G (1 + delta wu).

For robust performance it is the m at which the peak of wp S over all |delta| <= 1/m equals m. For robust
stability it is 1 over the least |delta| that makes the loop unstable.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from autotune.analysis.batch import Batch
from autotune.analysis.grids import fine_grid, thinned
from autotune.analysis.loop import Loop
from autotune.analysis.maps import Map
from autotune.analysis.metrics.base import Mesh, Metric, Reading, Screen, relative_excess
from autotune.analysis.metrics.margins import DifferencedMargin
from autotune.analysis.metrics.peaks import between, singular_rows
from autotune.analysis.metrics.supremum import highest
from autotune.analysis.tangent import Rows, stacked
from autotune.arrays import Array, inverse, norm, product
from autotune.controllers.base import Controller
from autotune.plant.matrix import TransferMatrix
from autotune.plant.transfer import Transfer

_SPREAD = np.array([-1, -0.5, 0, 0.5, 1])  # of the reach: the errors that are always tried
_ZOOMS = 0.25 / 3.0 ** np.arange(5)  # of the reach: steps around the worst of them
_SOLVED, _STEPS = 1e-6, 40  # in the logarithm of mu; and the most steps to get there
_SKIPPED = 0.95  # of the peak; below this, mu is not solved for
_WORK = 300  # for one point, beside a singular value
_DIFFERENCE = 1e-4


@lru_cache(maxsize=8)
def _column(weights: tuple[Transfer, ...]) -> TransferMatrix:
    return TransferMatrix([weight] for weight in weights)


def diagonal(weights: Sequence[Transfer], s: Array) -> Array:
    """The weights as a column at each point, which scales the rows of a matrix."""
    return _column(tuple(weights))(s)


class _Perturbed:
    """The loop at points s, with the plant G + delta `change`."""

    def __init__(self, loop: Loop, s: Array) -> None:
        assert loop.weights and loop.weights.wp
        self.sample = sample = loop.at(s)
        wu, self._wp = diagonal(loop.weights.wu, s), diagonal(loop.weights.wp, s)
        self._change = sample.G * (wu.swapaxes(1, 2) if loop.weights.at_input else wu)
        self._M = product(self._change, sample.KS)
        # S has poles at these errors, and peaks where they are nearest to being real.
        self._poles = np.nan_to_num((-1 / np.linalg.eigvals(np.nan_to_num(self._M))).real)

    def _S(self, at: Array, delta: Array) -> Array:
        """For the points numbered `at`, and a row of errors for each."""
        closed = np.eye(self._M.shape[1]) + delta[:, :, None, None] * self._M[at, None]
        return product(
            self.sample.S[at, None], inverse(closed.reshape(-1, *closed.shape[2:])).reshape(closed.shape)
        )

    def _sizes(self, at: Array, delta: Array) -> Array:
        return norm(
            np.nan_to_num(self._wp[at, None] * self._S(at, delta), nan=1e100, posinf=1e100, neginf=1e100)
        )

    def worst(self, at: Array, reach: Array, zooms: Array = _ZOOMS) -> tuple[Array, Array]:
        """The largest wp S for errors within each `reach`, and the error that gives it."""
        each, reach = np.arange(len(at)), reach[:, None]
        tried = np.hstack([_SPREAD * reach, self._poles[at]])
        for zoom in (*zooms, 0):
            tried = np.clip(tried, -reach, reach)
            sizes = self._sizes(at, tried)
            best = sizes.argmax(axis=1)
            size, delta = sizes[each, best], tried[each, best]
            tried = delta[:, None] + zoom * reach * [-1, 0, 1]
        return size, delta

    def mu(self, floor: float = 0.0) -> Array:
        """By false position on log(worst size / m), which falls as log m rises. Under `floor` it is rough."""
        at = np.arange(len(self._M))

        def gap(at: Array, x: Array, zooms: Array = _ZOOMS) -> Array:
            return np.asarray(np.log(self.worst(at, np.exp(-x), zooms)[0] + 1e-300) - x)

        low = np.log(np.maximum(self._sizes(at, np.zeros((len(at), 1)))[:, 0], max(floor, 1e-12)))
        high = low + gap(at, low, _ZOOMS[:0])
        at = at[high > low + np.log(_SKIPPED)]
        above = gap(at, low[at])
        high[at] = low[at] + above
        at, above = at[above > _SOLVED], above[above > _SOLVED]
        below = gap(at, high[at]) if len(at) else above
        for _ in range(_STEPS):
            open_ = (below < -_SOLVED) & (high[at] - low[at] > _SOLVED)
            at, above, below = at[open_], above[open_], below[open_]
            if not len(at):
                break
            x = low[at] + (high[at] - low[at]) * above / (above - below)
            found = gap(at, x)
            past = found <= _SOLVED
            high[at[past]], low[at[~past]] = x[past], x[~past]
            above, below = np.where(past, above / 2, found), np.where(past, found, below / 2)
        return np.asarray(np.exp(high + _SOLVED))

    def rows(self, delta: Array) -> Rows:
        """The size of wp S, with one error for each point."""
        S = self._S(np.arange(len(delta)), delta[:, None])[:, 0]
        G = self.sample.G + delta[:, None, None] * self._change
        return singular_rows(self.sample, Map(self._wp * S, lambda: (-self._wp * product(S, G), S)))

    def inner(self, reach: float) -> Array:
        """The worst error strictly within the reach, roughly."""
        at = np.arange(len(self._M))
        tried = np.hstack(
            [_SPREAD[1:-1] * reach + 0 * self._poles[:, :1], self._poles * (abs(self._poles) < reach)]
        )
        sizes = np.abs(self._wp[:, None] * self._S(at, tried)) ** 2
        return np.asarray(tried[at, sizes.sum(axis=(2, 3)).argmax(axis=1)])


class RealPerformance(Metric):
    def curve(self, loop: Loop, s: Array) -> Array:
        return _Perturbed(loop, s).mu()

    def read(self, loop: Loop) -> Reading:
        least = _SKIPPED * self.curve(loop, thinned(fine_grid(loop), 6)).max()
        return highest(loop, lambda s, floor: _Perturbed(loop, s).mu(max(floor, least)))

    def screen(self, nominal: Loop, others: Sequence[Metric]) -> Screen:
        floor = _SKIPPED * self.read(nominal).value

        def figures(batch: Batch) -> Array:
            return np.asarray(batch.apart(_Perturbed(batch, batch.s).mu(floor)).max(axis=1))

        return Screen.in_frequency(nominal, figures)._replace(shared=self, weight=_WORK)

    def rows(self, loop: Loop, mesh: Mesh) -> Rows:
        """A larger mu has a shorter reach, which takes back some of any rise in wp S."""
        perturbed, at = _Perturbed(loop, mesh.s), np.arange(len(mesh.s))
        mu = perturbed.mu()
        (size, delta), (further, _) = (perturbed.worst(at, by / mu) for by in (1, 1 + _DIFFERENCE))
        share = (mu / size / (1 + np.log(further / size) / _DIFFERENCE))[:, None]
        return between(Rows(mu, lambda tangent: share * perturbed.rows(delta).jacobian(tangent)), mesh)

    def excess(self, loop: Loop, mesh: Mesh, limit: float, margin: float) -> Rows:
        """mu is under a limit where wp S is, for every error up to its reciprocal. That needs no solving."""
        if limit <= 0:
            return super().excess(loop, mesh, limit, margin)
        perturbed, reach = _Perturbed(loop, mesh.s), (1 + margin) / limit
        ends = [between(perturbed.rows(np.full(len(mesh.s), side * reach)), mesh) for side in (-1, 1)]
        return relative_excess(stacked([*ends, perturbed.rows(perturbed.inner(reach))]), limit, margin, True)


def _size_if_real(M: Array, omega: Array) -> tuple[Array, Array, Array]:
    return np.abs(M.real), np.sign(M.real), 0 * omega


class RealStability(DifferencedMargin):
    """1 + delta M is singular where an eigenvalue of M is real. Sorted by Im, they are continuous."""

    def _gain(self, loop: Loop, controller: Controller, s: Array, G: Array) -> Array:
        assert loop.weights
        Ky = controller.response(s)[1]
        L = product(Ky, G) if loop.weights.at_input else product(G, Ky)
        M = diagonal(loop.weights.wu, s) * product(L, inverse(np.eye(L.shape[1]) + L))
        values = np.linalg.eigvals(np.nan_to_num(M))
        return np.take_along_axis(values, values.imag.argsort(axis=1), axis=1)

    def _with_late_crossings(self, loop: Loop, s: Array) -> Array:
        return s


REAL_PERFORMANCE, REAL_STABILITY = RealPerformance("mu_rp"), RealStability("mu_rs", _size_if_real)
