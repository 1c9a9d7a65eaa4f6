"""Peaks, margins and mu from dense frequency responses.

A peak is a value that the loop really attains, so one above a limit is a violation whatever the grid.
"""

from functools import cached_property

import numpy as np
from slycot import ab13md

from tests.oracle.expressions import read

PEAKS = ("Ms", "Mt", "Mp", "noise_gain")
MARGINS = ("GM", "GM_lower", "PM", "delay_margin")
MUS = ("mu_rs", "mu_rp", "mu_gain")
NAMES = (*PEAKS, *MARGINS, *MUS, "disk_margin", "GM_mismatch", "gamma", "low_frequency_error")
ON_REQUEST = ("crossover", "input_noise", "offset")
_RIPPLES = 300  # radians of the longest delay's phase that the grid follows in even steps


def grid(loop):
    """Logarithmic, with even steps for the ripple of the delays and clusters at every sharp resonance."""
    if loop.sample_time:
        return loop.grid
    roots = np.concatenate([loop.poles, np.linalg.eigvals(loop.system.A)])
    roots = np.concatenate(
        [roots, [p for row in loop.G for g in row for term in g.terms for p in term.poles]]
    )
    sizes = np.concatenate([np.abs(loop.poles), 1 / loop.system.delays])
    low, high = 1e-4 * sizes.min(), 1e4 * sizes.max()
    parts = [np.geomspace(low, high, int(200 * np.log10(high / low)))]
    if len(loop.system.delays):
        parts.append(np.arange(0.1, _RIPPLES, 0.1) / loop.system.delays.max())
    sharp = roots[(roots.imag > low) & (np.abs(roots.real) < 0.05 * roots.imag)]
    for root in sharp[np.argsort(np.abs(sharp))][:40]:
        parts.append(root.imag + max(abs(root.real), 1e-6 * root.imag) * np.linspace(-8, 8, 64))
    return np.unique(np.concatenate(parts))


def _summits(values, most):
    """The positions of the highest local maxima."""
    padded = np.pad(values, 1, constant_values=-np.inf)
    found = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
    return found[np.argsort(-values[found])][:most]


def _peak(function, w, values, most=12, points=17, rounds=5):
    """Zoom in on each of the highest summits."""
    found, best = _summits(values, most), values.max()
    found = found[values[found] > 0.8 * best]
    low, high = w[np.maximum(found - 1, 0)], w[np.minimum(found + 1, len(w) - 1)]
    for _ in range(rounds if len(found) else 0):
        trial = np.linspace(low, high, points, axis=1)
        heights = function(trial.ravel()).reshape(trial.shape)
        best, top, row = max(best, heights.max()), heights.argmax(axis=1), np.arange(len(trial))
        low, high = trial[row, np.maximum(top - 1, 0)], trial[row, np.minimum(top + 1, points - 1)]
    return best


def crossings(function, w, values, side, most=60, size=np.abs):
    """The frequencies where side(function) changes sign, those of largest `size` first, and the values."""
    above = side(values) > 0
    found = np.flatnonzero(above[1:] != above[:-1])
    found = found[np.argsort(-size(values[found]))][:most]
    if not len(found):
        return np.zeros(0), np.zeros(0, complex)
    low, high = w[found], w[found + 1]
    for _ in range(26):
        middle = (low + high) / 2
        stays = (side(function(middle)) > 0) == above[found]
        low, high = np.where(stays, middle, low), np.where(stays, high, middle)
    return low, function(low)


def _negative_gains(function, w, values):
    """|L| wherever L crosses the negative real axis."""
    _, L = crossings(function, w, values, np.imag, 200, lambda L: np.abs(L) * np.where(L.real < 0, 1, 1e-3))
    # The imaginary part also changes sign through a pole or a zero on the axis.
    return -L.real[np.abs(L.imag) < -1e-3 * L.real]


def _largest(matrices):
    return np.abs(matrices[:, 0, 0]) if matrices.shape[1:] == (1, 1) else np.linalg.norm(matrices, 2, (1, 2))


class Closed:
    """The closed loop at some frequencies."""

    def __init__(self, loop, w):
        self.loop, self.s = loop, 1j * w
        plant, self.G = loop.plant_response(self.s)
        self.Kr, self.Ky = loop.controller_response(self.s)
        self.S = np.linalg.inv(np.eye(loop.outputs) + self.G @ self.Ky)
        self.KS = self.Ky @ self.S
        self.T, self.Ti = self.G @ self.KS, self.KS @ self.G
        self.tracking = self.S @ plant @ self.Kr
        if getattr(
            loop, "sample_time", 0
        ):  # once it is sampled, a measurement filter no longer commutes with S
            self.tracking = plant @ np.linalg.solve(np.eye(loop.inputs) + self.Ky @ self.G, self.Kr)

    @property
    def noise(self):
        """Noise enters ahead of the measurement filter."""
        return self.KS * self.loop.filter_response(self.s)[:, None, None]

    def noise_power(self):
        return (np.abs(self.noise * self.loop.noise) ** 2).sum(axis=2)

    def gain(self, name):
        if name == "noise_gain":
            return _largest(self.noise)
        return _largest({"Ms": self.S, "Mt": self.T, "Mp": self.tracking}[name])

    def broken(self, k):
        """The loop at input k with the others closed."""
        L, others = self.Ky @ self.G, np.arange(self.loop.inputs) != k
        closed = np.eye(len(others) - 1) + L[:, others][:, :, others]
        through = L[:, k : k + 1, others] @ np.linalg.solve(closed, L[:, others, k : k + 1])
        return L[:, k, k] - through[:, 0, 0]

    def disk(self):
        return np.abs(0.5 - np.diagonal(self.Ti, axis1=1, axis2=2)).max(axis=1)

    def interconnection(self, name):
        """N and the sizes of its blocks."""
        weights = {"wu": 0.2, "wp": 1 / 3} if name == "mu_gain" else self.loop.weights

        def weight(key):
            texts = weights[key] if isinstance(weights[key], list) else [weights[key]]
            return np.stack([read(text)(self.s) for text in texts], axis=1)[:, :, None]

        at_input = weights.get("uncertainty", "input") == "input"
        top, bottom = (
            ([self.Ti, self.KS], [self.S @ self.G, self.S]) if at_input else ([self.T] * 2, [self.S] * 2)
        )
        size = top[0].shape[1]
        sizes = [size] if weights.get("blocks") == "full" else [1] * size
        if name == "mu_rs":
            return -weight("wu") * top[0], sizes
        rows = [-weight("wu") * np.concatenate(top, axis=2), weight("wp") * np.concatenate(bottom, axis=2)]
        return np.concatenate(rows, axis=1), [*sizes, self.loop.outputs]

    def mu(self, name):
        N, sizes = self.interconnection(name)
        return np.array([ab13md(M, np.array(sizes), np.full(len(sizes), 2))[0] for M in N])


class Sweep:
    def __init__(self, loop):
        self.loop, self.w = loop, grid(loop)
        self.closed = Closed(loop, self.w)

    def at(self, w):
        return Closed(self.loop, w)

    def peak(self, figure):
        def function(w):
            return figure(self.at(w))

        values = figure(self.closed)
        delay = 0 if self.loop.sample_time else self.loop.system.delays.max(initial=0)
        best, top = _peak(function, self.w, values), self.w[values.argmax()]
        if top * delay > _RIPPLES / 2:
            # The grid has only sampled the ripple this far out, so resolve it around the highest sample.
            w = np.arange(max(top / 2, top - 3000 / delay), min(2 * top, top + 3000 / delay), 0.3 / delay)
            best = max(best, _peak(function, w, function(w)))
        return best

    def mu(self, name):
        """AB13MD is too slow for the whole grid, so a cheap bound picks the frequencies worth its time."""
        N, sizes = self.closed.interconnection(name)
        bound = _largest(_balanced(N, sizes))
        w, best, pending = self.w, 0.0, np.ones(len(self.w), bool)
        values = np.zeros(len(w))
        for chosen in (_summits(bound, 6), slice(None, None, 16)):
            for k in sorted(np.arange(len(w))[chosen], key=lambda k: -bound[k]):
                if pending[k] and bound[k] > 1.00001 * best:
                    values[k], pending[k] = self.at(w[k : k + 1]).mu(name)[0], False
                    best = max(best, values[k])
        for k in _summits(values, 4):
            if values[k] > 0.97 * best:
                near = w[np.unique(np.clip(k + np.arange(-16, 17, 4), 0, len(w) - 1))]
                found = _peak(lambda w: self.at(w).mu(name), near, self.at(near).mu(name), 1, 5, 6)
                best = max(best, found)
        return best

    def _at_nyquist(self, values):
        """The gain at the Nyquist frequency, where a sampled loop is real, if it is negative."""
        return [-values[-1].real] if self.loop.sample_time and values[-1].real < -1e-12 else []

    @cached_property
    def margins(self):
        gains, phases, delays, crossovers = [], [np.inf], [np.inf], [0.0]
        sampled = bool(self.loop.sample_time)
        for k in range(self.loop.inputs):
            values = self.closed.broken(k)

            def broken(w, k=k):
                return self.at(w).broken(k)

            gains += [*_negative_gains(broken, self.w, values), *self._at_nyquist(values)]
            # The axis is also met at zero and at infinite frequency, where L has settled.
            for end, inner in ((values[0], values[20]), (values[-1], values[-20]))[: 2 - sampled]:
                if abs(end - inner) < 1e-2 * abs(end) and abs(end.imag) < -1e-2 * end.real:
                    gains.append(-end.real)
            # A crest of the ripple may pass 1 between two samples.
            near = [j for j in _summits(np.abs(values[:-1]), 200) if j and 0.9 < abs(values[j]) < 1]
            w = np.unique(np.concatenate([self.w, *(np.linspace(*self.w[[j - 1, j + 1]], 33) for j in near)]))
            w, L = crossings(broken, w, broken(w) if near else values, lambda L: np.abs(L) - 1, 200)
            phases += list(np.degrees(np.abs(np.angle(-L))))
            delays += list(np.angle(-L) % (2 * np.pi) / w)
            crossovers += list(w)
            if abs(values[-1]) >= 1:
                delays += [] if sampled else [0.0]
                crossovers.append(self.w[-1] if sampled else np.inf)
        return {
            "GM": min((1 / gain for gain in gains if gain < 1), default=np.inf),
            "GM_lower": max((1 / gain for gain in gains if gain > 1), default=0.0),
            "PM": min(phases),
            "delay_margin": min(delays),
            "crossover": max(crossovers),
        }

    def mismatch_margin(self):
        gains = [0.0]
        for k in range(self.loop.outputs):

            def broken(w, k=k):
                L = self.loop.mismatch_response(1j * w)
                T = np.linalg.solve(np.eye(L.shape[1]) + L, L)[:, k, k]
                return T / (1 - T)

            values = broken(self.w)
            gains += [*_negative_gains(broken, self.w, values), *self._at_nyquist(values)]
        return 1 / max(gains) if max(gains) > 1e-9 else np.inf

    def low_frequency_error(self):
        """S(s)/s tends to (G(0) Ki)^-1: to zero with two integrators, and to infinity with none."""
        w = 1e-4 * self.w[0] * np.array([1, 10])  # below a long lag too, which no closed-loop pole shows
        lower, higher = _largest(self.at(w).S) / w
        return 0.0 if lower < higher / 3 else np.inf if lower > 3 * higher else lower

    def offset(self):
        """The error at a frequency far below every pole, unless it is still falling there."""
        tracking = self.at(1e-2 * self.w[0] * np.array([1, 10])).tracking
        lower, higher = np.abs(np.eye(self.loop.outputs) - tracking).max(axis=(1, 2))
        return lower if lower > max(higher / 3, 1e-12) else 0.0

    def input_noise(self):
        """For a sampled loop this is Parseval's integral, with three Gauss points between grid points."""
        if not self.loop.sample_time:
            return self.peak(lambda closed: np.sqrt(closed.noise_power().max(axis=1)))
        widths = np.diff(self.w, prepend=0)
        power = sum(
            weight * widths / 2 @ self.at(self.w - widths * (1 + node) / 2).noise_power()
            for node, weight in zip(*np.polynomial.legendre.leggauss(3), strict=True)
        )
        return np.sqrt(power.max() / self.w[-1])

    def figure(self, name):
        if name in PEAKS:
            return self.peak(lambda closed: closed.gain(name))
        if name in MUS:
            return self.mu(name)
        if name == "gamma":
            return 1 / self.figure("Mt")
        if name == "disk_margin":
            return 1 / self.peak(Closed.disk)
        if name == "GM_mismatch":
            return self.mismatch_margin()
        if name in ("low_frequency_error", "offset", "input_noise"):
            return getattr(self, name)()
        return self.margins[name]


def _balanced(N, sizes):
    """D N D^-1 with Osborne's scales: its norm is above mu, and seldom by much."""
    owner = np.repeat(np.arange(len(sizes)), sizes)
    member = np.eye(len(sizes))[owner]
    power = member.T @ np.abs(N) ** 2 @ member * (1 - np.eye(len(sizes)))
    power += 1e-30 * np.abs(N).max(axis=(1, 2), keepdims=True) ** 2 + 1e-200
    d = np.ones((len(N), len(sizes)))
    for k in list(range(len(sizes))) * 6:
        d[:, k] = np.sqrt((power[:, :, k] * d).sum(axis=1) / (power[:, k] / d).sum(axis=1))
    scale = np.sqrt(d[:, owner])
    return scale[:, :, None] * N / scale[:, None, :]


def measure(loop, names):
    """{name: (value, error)}. AB13MD stops short of the best scales, so its bound may be a little high."""
    sweep = Sweep(loop)
    values = {name: sweep.figure(name) for name in names}
    return {name: (value, (2e-4 if name in MUS else 1e-6) * abs(value)) for name, value in values.items()}
