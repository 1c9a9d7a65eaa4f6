"""A global search of a box, by differential evolution on plain frequency responses.

Its figures are rough. It only names plants, which the rest of the oracle then judges.
"""

from itertools import product

import numpy as np

from tests.oracle.frequency import Closed
from tests.oracle.sampled import loop_of

_POPULATION, _GENERATIONS = 16, 14
_TIMES = 2048


class Box:
    def __init__(self, problem, controller, horizon):
        """For a continuous plant without spans or a filter. `horizon` is a time by which it has settled."""
        self._texts, ranges = problem["plant"]["G"], problem["plant"]["parameters"]
        self._names, loop = list(ranges), loop_of(problem, controller, {}, None)
        self._low, self._high, nominal = np.array(
            [[r["min"], r["max"], r["nominal"]] for r in ranges.values()]
        ).T
        self.size, self._nominal = len(ranges), (nominal - self._low) / (self._high - self._low)
        parts = [np.geomspace(1e-2 / horizon, 300, 500)]
        if "W" in ranges:
            parts.append(np.geomspace(0.9 * ranges["W"]["min"], 1.1 * ranges["W"]["max"], 400))
        self._w = np.unique(np.concatenate(parts))
        self._step, self._harmonics = horizon / _TIMES, np.pi / horizon * (np.arange(_TIMES) + 0.5)
        self._K = [Closed(loop, w) for w in (self._w, self._harmonics)]

    def values(self, shares):
        return dict(zip(self._names, (self._low + shares * (self._high - self._low)).T, strict=True))

    def _closed(self, shares, which):
        """G, S and the controller, with shape (plant, frequency, row, column)."""
        K = self._K[which]
        names = {name: x[:, None] for name, x in self.values(shares).items()} | {"s": K.s, "exp": np.exp}
        G = np.array([[eval(g, names) + np.zeros((len(shares), 1)) for g in row] for row in self._texts])
        G = G.transpose(2, 3, 0, 1)
        F = np.eye(G.shape[2]) + _times(G, K.Ky)
        if G.shape[2] == 1:
            return G, 1 / F, K, F[..., 0, 0]
        det = F[..., 0, 0] * F[..., 1, 1] - F[..., 0, 1] * F[..., 1, 0]
        return G, F[..., ::-1, ::-1].swapaxes(2, 3) * [[1, -1], [-1, 1]] / det[..., None, None], K, det

    def in_frequency(self, shares):
        """How bad each plant is, by each figure."""
        G, S, K, det = self._closed(np.vstack([self._nominal, shares]), 0)
        SG, turns = _times(S, G), np.unwrap(np.angle(det / det[0]))
        T = np.einsum("pfii->pfi", _times(K.Ky, SG))
        L = T / (1 - T)
        real, at_real = _crossings(L, L.imag)
        unit, at_unit = _crossings(L, np.log(np.abs(L)))
        lag = np.mod(np.angle(-at_unit), 2 * np.pi)
        found = {
            "stable": np.abs(turns[:, -1]),
            "Ms": _peak(S),
            "Mt": _peak(_times(SG, K.Ky)),
            "Mp": _peak(_times(SG, K.Kr)),
            "noise_gain": _peak(_times(K.Ky, S)),
            "disk_margin": np.abs(T - 0.5).max(axis=(1, 2)),
            "GM": np.where(real & (np.abs(at_real) < 1), -at_real.real, 0).max(axis=(1, 2)),
            "PM": np.where(unit, -np.abs(np.angle(-at_unit)), -9).max(axis=(1, 2)),
            "delay_margin": np.where(unit, self._w[1:, None] / lag, 0).max(axis=(1, 2)),
        }
        return {name: values[1:] for name, values in found.items()}

    def _steps(self, X, final):
        """By Fourier's series on the imaginary axis, for a response that has died out within its period."""
        w, t = self._harmonics[:, None, None], np.arange(_TIMES)[:, None, None]
        spectrum = (X - final) / (1j * w) * np.sinc(w / w[-1])
        wave = np.fft.ifft(spectrum, 2 * _TIMES, axis=1)[:, :_TIMES] * np.exp(0.5j * np.pi * t / _TIMES)
        return 2 * wave.real / self._step + final

    def in_time(self, shares):
        G, S, K, _ = self._closed(shares, 1)
        SG, one, t = _times(S, G), np.eye(G.shape[2]), self._step * np.arange(_TIMES)
        y, load = self._steps(_times(SG, K.Kr), one), self._steps(SG, 0)
        error, own = np.abs(y - one), np.einsum("ptii->pti", y)[:, 2:]
        return {
            "iae": error.sum(axis=(1, 2, 3)),
            "ise": (error**2).sum(axis=(1, 2, 3)),
            "itae": error.sum(axis=(2, 3)) @ t,
            "iae_load": np.abs(load).sum(axis=(1, 2, 3)),
            "ise_load": (load**2).sum(axis=(1, 2, 3)),
            "peak_load": np.abs(load).max(axis=(1, 2, 3)),
            "overshoot": own.max(axis=(1, 2)),
            "undershoot": -own.min(axis=(1, 2)),
            "rise_time": (_first(own, 0.9) - _first(own, 0.1)).max(axis=1),
            "settling_time": -_first(np.abs(own - 1)[:, ::-1], 0.02).min(axis=1),
        }

    def worst(self, figures, corners, rng):
        """For each figure, the worst plant found. All share their trial plants."""
        ends = (
            rng.integers(2, size=(corners, self.size))
            if 2**self.size > corners
            else list(product((0, 1), repeat=self.size))
        )
        X = np.vstack([ends, np.clip(rng.uniform(-0.25, 1.25, (100, self.size)), 0, 1)])
        table = _in_parts(figures, X)
        for _ in range(_GENERATIONS):
            trials = []
            for column in table.values():
                best = X[np.argsort(-column)[:_POPULATION]]
                a, b, c = (
                    best[rng.integers(top, size=_POPULATION // 2)] for top in (3, _POPULATION, _POPULATION)
                )
                jolt = (
                    rng.normal(size=a.shape)
                    * 10 ** rng.uniform(-1.7, 0.3, (len(a), 1))
                    * (rng.random(a.shape) < 1.5 / self.size)
                )
                trials.append(np.clip(a + rng.uniform(0, 0.8) * (b - c) + jolt, 0, 1))
            new = np.unique(np.vstack(trials), axis=0)
            new = new[np.abs(new[:, None] - X).max(axis=2).min(axis=1) > 1e-4]
            if len(new):
                more = _in_parts(figures, new)
                X, table = np.vstack([X, new]), {name: np.append(table[name], more[name]) for name in table}
        return {
            name: {k: float(x) for k, x in self.values(X[column.argmax()]).items()}
            for name, column in table.items()
        }


def _in_parts(figures, X):
    parts = [figures(X[k : k + 16]) for k in range(0, len(X), 16)]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _times(A, B):
    return sum(A[..., k : k + 1] * B[..., k : k + 1, :] for k in range(A.shape[-1]))


def _peak(X):
    """The largest singular value of matrices of up to two rows."""
    squares = (np.abs(X) ** 2).sum(axis=(2, 3))
    det = np.abs(X[..., 0, 0] * X[..., -1, -1] - X[..., 0, -1] * X[..., -1, 0])
    return np.sqrt((squares + np.sqrt(np.maximum(squares**2 - 4 * det**2, 0))) / 2).max(axis=1)


def _crossings(values, side):
    share = side[:, :-1] / (side[:, :-1] - side[:, 1:])
    return side[:, :-1] * side[:, 1:] < 0, values[:, :-1] + share * np.diff(values, axis=1)


def _first(x, level):
    """The sample, with its fraction, at which each signal first reaches the level."""
    k = np.maximum(np.argmax(x >= level, axis=1), 1)[:, None]
    before, after = (np.take_along_axis(x, k + shift, 1)[:, 0] for shift in (-1, 0))
    return k[:, 0] + np.clip((level - before) / (after - before), 0, 1)
