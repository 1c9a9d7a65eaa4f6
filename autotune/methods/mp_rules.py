"""The searches behind Mp-GM tuning and behind Brosilow and Joseph's Mp tuning."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from autotune.analysis.ranges.points import corners
from autotune.analysis.stability import around
from autotune.arrays import Array, frozen, log_grid
from autotune.methods.seeding import first_root
from autotune.plant.model import Family, Plant
from autotune.plant.reduction import LowOrder
from autotune.plant.transfer import Transfer

GAIN_RATIO = 20  # Brosilow and Joseph's limit on Q(infinity) / Q(0)
_CORNERS = 16  # for one loop


def _aim(Mp: float) -> float:
    """Just under the limit, so that it holds between the grid's points; but every loop has a peak of 1."""
    return max(Mp - 5e-5, 1 + 1e-6)


@dataclass(frozen=True, eq=False)
class Corners:
    """The corners of a family, the first-order `model` that is inverted, and the internal model Gm.

    Of several loops, it is for the one numbered `loop`, behind the response of a `decoupler`.
    """

    family: Family
    model: LowOrder
    Gm: Transfer
    loop: int
    decoupler: Callable[[Array], Array]

    @property
    def time(self) -> float:
        """The nominal dead time, or a stand-in where there is none."""
        return self.model.delay or self.model.a1 / 10 or 1.0

    @cached_property
    def plants(self) -> list[Plant]:
        return [
            self.family.at(point)
            for point in corners(self.family, _CORNERS * min(self.family.nominal.shape[0], 2) ** 2)
        ]

    @cached_property
    def s(self) -> Array:
        roots = np.concatenate([plant.seen.roots for plant in self.plants])
        slowest = 1 / max(self.time, self.model.a1)
        omega = (
            log_grid(slowest / 3000, 100 / self.time, 250),
            around(np.unique(roots[roots.imag > np.abs(roots.real)])),
        )
        return frozen(1j * np.unique(np.concatenate(omega)))

    @cached_property
    def _responses(self) -> tuple[Array, Array]:
        D = self.decoupler(self.s)[:, :, self.loop]
        G = np.array([(plant.seen(self.s)[:, self.loop] * D).sum(axis=1) for plant in self.plants])
        return np.abs(G), G - self.Gm(self.s)

    def inverse(self, lags: list[float], leads: Iterable[float] = ()) -> Transfer:
        """(T s + 1) / K behind a filter."""
        return Transfer.lags(1 / self.model.gain, lags, leads=[self.model.a1, *leads])

    def peaks(self, forward: Transfer, feedback: Transfer) -> Array:
        """The peak of G forward / (1 + feedback (G - Gm)) at each corner."""
        gain, error = self._responses
        back = feedback(self.s)
        ahead = back if forward is feedback else forward(self.s)
        return np.asarray((gain * np.abs(ahead) / np.abs(1 + back * error)).max(axis=1))

    def falling(self, floor: float) -> Array:
        """Filter times from far too slow down to `floor`. Coming from there, a root is on the stable side."""
        return log_grid(floor, 300 * max(self.time, self.model.a1, floor), 8)[::-1]

    def one_degree(self, Mp: float, corner: int | slice = slice(None), floor: float = 0.0) -> float:
        """The lambda at which the peak of one-degree IMC reaches Mp."""

        def excess(lam: float) -> float:
            Q = self.inverse([lam])
            return float(np.max(self.peaks(Q, Q)[corner]) - _aim(Mp))

        return first_root(excess, self.falling(floor or self.time / 100))

    def two_degrees(self, Mp: float) -> dict[str, float]:
        """Brosilow and Joseph: lambda2 from the partial sensitivity, then lambda1 from the set point.

        Gc2 = (T s + 1)(alpha s + 1) / (K (lambda2 s + 1)^2), and alpha cancels the disturbance's lag.
        """
        Gd = self.family.nominal.Gd
        upset = next(filter(None, Gd.rows[self.loop]), self.Gm) if Gd else self.Gm
        poles = np.concatenate([np.zeros(0), *(term.poles for term in upset.terms)])
        lag = float(1 / np.abs(poles).min()) if len(poles) else 0.0

        def alpha(lam: float) -> float:
            return lag * (1 - (1 - lam / lag) ** 2 * np.exp(-self.model.delay / lag)) if lam < lag else lam

        def partial_excess(lam: float) -> float:
            Gc2 = self.inverse([lam, lam], [alpha(lam)])
            noise = self.model.a1 * alpha(lam) / lam**2 / GAIN_RATIO
            return float(max(self.peaks(Gc2 * Transfer.lags(1, [lag]), Gc2).max() - _aim(Mp), noise - 1))

        lambda2 = first_root(partial_excess, self.falling(self.time / 100))
        Gc2 = self.inverse([lambda2, lambda2], [alpha(lambda2)])
        floor = self.model.a1 / GAIN_RATIO or self.time / 100
        lambda1 = first_root(
            lambda lam: self.peaks(self.inverse([lam]), Gc2).max() - _aim(Mp), self.falling(floor)
        )
        return {"lambda1": lambda1, "lambda2": lambda2, "alpha": float(alpha(lambda2))}
