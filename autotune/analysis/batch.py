"""One controller around many plants at once. Its figures are coarse, and only rank the plants."""

from __future__ import annotations

import numpy as np

from autotune.analysis.grids import PER_PERIOD, along_ripple, distinct, up_to_nyquist, working_grid
from autotune.analysis.laplace import TimeGrid
from autotune.analysis.loop import Loop
from autotune.analysis.maps import Sample, Signal
from autotune.analysis.responses import limits, target_of
from autotune.arrays import Array, determinant, frozen, lazy, log_grid, repeated
from autotune.plant.model import Plant

_DENSITY = 1.5  # beside the optimizer's grid
_SHARPER = 0.7  # of the usual smoothing, which leaves a ripple of about 1e-5
_RIPPLE, _RIPPLE_POINTS = (
    0.03,
    150,
)  # a dead time's is followed while it is this large, with at most so many points
_STEADY = 1e-3  # of its lowest frequency: where the steady state is read
_DRIFT, _MOST_AROUND = 1.4, 150  # the ratio by which a resonance may move, and the points that follow it


def frequencies(nominal: Loop) -> Array:
    """The points s on which plants near this one are ranked."""
    return nominal.kept(frequencies, lambda: _frequencies(nominal))


def _frequencies(nominal: Loop) -> Array:
    parts = [working_grid(nominal, _DENSITY), along_ripple(nominal, _RIPPLE, PER_PERIOD, _RIPPLE_POINTS)]
    parts.append(parts[0].min(keepdims=True) * _STEADY)
    for root in nominal.survey.resonances:
        per_decade = min(
            np.log(10) * root.imag / (abs(root.real) + 1e-300), _MOST_AROUND / np.log10(_DRIFT**2)
        )
        parts.append(log_grid(root.imag / _DRIFT, root.imag * _DRIFT, per_decade))
    return frozen(1j * distinct(up_to_nyquist(nominal, np.concatenate(parts)), 1e-4))


class Batch(Loop):
    """A loop whose plant is a stack of `count` plants. Its arrays hold the points of one after another.

    If it is `paired`, each plant has only its own point of the `grid`.
    """

    def __init__(
        self, nominal: Loop, plants: Plant, count: int, grid: Array | None = None, paired: bool = False
    ) -> None:
        super().__init__(plants, nominal.controller, nominal.weights)
        self.nominal, self.count, self._paired = nominal, count, paired
        self.grid = frequencies(nominal) if grid is None else grid

    def at(self, s: Array) -> Sample:
        def make() -> Sample:
            if self._paired:
                return Sample(self.plant, self.controller, s)
            own = s[: len(s) // self.count]
            Kr, Ky = self.nominal.kept((Batch, own.tobytes()), lambda: self.controller.response(own))
            feedback = repeated(Ky, self.count)
            return Sample(
                self.plant, self.controller, s, (feedback if Kr is Ky else repeated(Kr, self.count), feedback)
            )

        return self.kept(id(s), make)

    def copies(self, s: Array) -> Array:
        """The points `s` for every plant."""
        return (
            s if self._paired else self.kept((Batch, id(s)), lambda: (s, frozen(np.tile(s, self.count))))[1]
        )

    @property
    def s(self) -> Array:
        return self.copies(self.grid)

    def apart(self, values: Array) -> Array:
        """Values at `s`, with an axis for the plant and one for the frequency."""
        return values.reshape(self.count, -1, *values.shape[1:])


def instability(batch: Batch) -> Array:
    """Two signs of it in det(I + G K), over the nominal one.

    One is that it turns further or comes near zero. The other is its sign at s = 0, which is that of det
    G(0).
    """
    ratio = determinant(batch.nominal.at(batch.grid).S) / batch.apart(determinant(batch.at(batch.s).S))
    turns = np.abs(np.angle(ratio[:, 0]) + np.angle(ratio[:, 1:] / ratio[:, :-1]).sum(axis=1)) > np.pi * 0.75
    return np.column_stack(
        [
            np.where(turns, 2 + np.abs(np.log(np.abs(ratio))).mean(axis=1), -np.abs(ratio).min(axis=1)),
            -ratio[:, 0].real,
        ]
    )


class Responses:
    """Step responses `y` with shape (plant, channel, time). A channel is a row and a stepped column."""

    def __init__(self, batch: Batch, signal: Signal, grid: TimeGrid) -> None:
        X = signal(batch.at(batch.copies(grid.s)))
        F = X.value.transpose(1, 2, 0).reshape(-1, batch.count, len(grid.s)).T
        target = target_of(signal, X)
        initial, final = limits(grid, F, target.ravel())
        self.t, self.weights, self.target = grid.t, grid.weights, target.ravel()
        self.y = np.ascontiguousarray(grid.join(grid.windows(F, initial, final, _SHARPER)).transpose(1, 2, 0))
        self.final = final[:, :, None]

    @lazy
    def error(self) -> Array:
        """The distance from the final value."""
        return np.asarray(np.abs(self.y - self.final))

    @lazy
    def own(self) -> Array:
        """Each loop's response to its own set point, over its final value."""
        return np.asarray(self.y[:, self.target != 0] / self.final[:, self.target != 0])
