"""A continuous system behind a zero-order hold, exact at the samples and between them."""

from itertools import pairwise

import numpy as np
from scipy.linalg import expm

from tests.oracle.diagram import Undecided
from tests.oracle.discrete import Discrete, delay_lines, samples


class Held:
    """The signal "in" of an open `System` is held, and the signals `watched` are read just before it moves.

    A dead time of d + f samples delivers in[k - d - 1] for the first f of sample k, and in[k - d] after it.
    `during` takes [state of `discrete`, in[k]] to all that decides the sample: [x, early and late values].
    """

    def __init__(self, system, watched, sample_time):
        entries, self.sample_time = system.index["in"], sample_time
        if not set(system.taps) <= set(entries):
            raise Undecided("a dead time follows an unstable pole that a column of the sampled plant shares")
        sources = [*(entries.index(tap) for tap in system.taps), *range(len(entries))]
        whole, self.parts = samples(np.append(system.delays, np.zeros(len(entries))), sample_time)
        n, rows = len(system.A), [k for name in watched for k in system.index[name]]
        self.A, self.generator = system.A, np.zeros((n + len(sources),) * 2)
        self.generator[:n] = np.hstack([system.A, system.B, system.E[:, entries]]) * sample_time
        self.output = np.hstack([system.C, system.D, system.F[:, entries]])[rows]

        lengths = [1 + whole[np.equal(sources, j)].max() for j in range(len(entries))]
        heads, change = delay_lines(lengths, n)
        early = heads[sources] + whole
        late = np.where(whole > 0, early - 1, len(change) + np.array(sources))
        self.during = np.eye(len(change) + len(entries))[[*range(n), *early, *late]]
        *_, (_, (end,)) = self._stretches(lambda length: np.array([length]))
        step = np.hstack([change, np.eye(len(change))[:, heads]])
        step[:n] = end[:n] @ self.during - self.during[:n]
        C = self.output @ self.during[: n + len(sources)]
        self.discrete = Discrete(*np.hsplit(step, [len(change)]), *np.hsplit(C, [len(change)]), sample_time)

    def _stretches(self, spacing):
        """Between the arrivals of moves: times in samples, and the maps from `during` to [x, inputs]."""
        n, taps = len(self.A), len(self.parts)
        one = np.eye(n + 2 * taps)
        x = one[:n]
        for start, end in pairwise(np.unique([0, *self.parts, 1])):
            inputs = one[n + np.arange(taps) + taps * (self.parts <= start)]
            offsets = spacing(end - start)
            maps = expm(self.generator * offsets[:, None, None]) @ np.vstack([x, inputs])
            x = maps[-1, :n]
            yield start + offsets, maps

    def between(self, points):
        """About `points` times within a sample, and the maps from `during` to the watched signals.

        Each arrival is there twice, as it is approached and as it is left, and fast lags get more points.
        """
        fastest = np.abs(np.linalg.eigvals(self.A)).max(initial=0) * self.sample_time

        def spacing(length):
            even = np.linspace(0, length, int(points * length) + 2)
            if fastest * length < 4:
                return even
            return np.union1d(even, np.geomspace(0.05 / fastest, min(length, 12 / fastest), points))

        times, maps = map(np.concatenate, zip(*self._stretches(spacing), strict=True))
        return times, self.output @ maps
