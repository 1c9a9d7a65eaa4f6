"""What the gradient solvers share: a smooth form of the program, and restoring feasibility."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import partial
from itertools import accumulate, pairwise

import numpy as np

from autotune.arrays import Array
from autotune.problem.program import PENALTY, TOLERANCE, Evaluation, Outcome, Program

_PRECISION = 2e-6  # of f at full effort. A flat valley needs this for the objective to come within 0.1 %
_KNEE, _CEILING_KNEE = 1e-3, 0.5  # f turns linear below this share of the starting objective
_PAST_TARGET, _PAST_ZERO = 1.5, 2e-3  # restoring feasibility aims only this far, which keeps the step short
_LEAST_GAIN = 3e-5  # in the merit of each iterate; slower progress is not worth its time
_SETTLED = 2e-3  # iterates whose merits differ by less have converged; others are still being thrown about
_SAME = 1e-4  # relative: an iterate outside the rules that is no better than this is not worth bringing in
_STALL = 3  # times the patience without a new best
_INFEASIBLE = 0.03  # a start that breaks a rule by more is first brought inside, whatever the objective
_ALMOST, _TOUCH_UP = 0.01, 0.4  # a start near the optimum and this close to the rules needs little effort


def _patience(size: int, effort: float) -> int:
    """The iterates to wait for progress. A quasi-Newton method needs more to learn more variables."""
    return max(4, round((10 + min(size, 60) / 3) * effort))


def _iterations(size: int, effort: float) -> int:
    """A cap that only a run which crawls will meet."""
    return round(min(150 + 12 * size, 600) * effort)


class Enough(Exception):
    """Ends a solver's run from inside an evaluation. Its argument says why."""


class Smooth:
    """min f(v) subject to g(v) <= 0, where v is the coordinates and then a ceiling for each maximum.

    f is about the logarithm of the objective, so that tolerances are relative. With `target`, it is the
    largest constraint instead, and the run ends once that is below the target.
    """

    def __init__(self, program: Program, start: Array, effort: float, target: float | None = None) -> None:
        self._program, self._target = program, target
        self._patience = _patience(len(start), effort)
        self.tolerance = _PRECISION / effort**3
        at = program.evaluate(start)
        assert at is not None
        self.best, self._best_rank, self.last = start, self._rank(at), start
        self._merits: list[float] = []
        terms = self._split(at)[0]
        self._unit = sum(abs(term.max()) for term in terms) or 1.0
        self._unit = self._unit if target is None else max(self._unit, 1.0)
        self._lifted = [len(term) > 1 for term in terms]
        ceilings = [term.max() / self._unit for term in terms if len(term) > 1]
        self.size, self.start = len(start), np.append(start, ceilings)
        self.lower, self.upper = (
            np.append(bound, [sign * np.inf] * len(ceilings))
            for bound, sign in zip(program.bounds, (-1, 1), strict=True)
        )
        if target is not None and ceilings:
            self.lower[-1] = min(_PAST_TARGET * target - _PAST_ZERO, ceilings[0] * self._unit) / self._unit
        self.count = sum(len(term) for term in terms if len(term) > 1) + len(self._split(at)[1])

    def _split(self, at: Evaluation) -> tuple[list[Array], Array]:
        return (list(at.terms), at.constraints) if self._target is None else ([at.constraints], np.zeros(0))

    def _rank(self, at: Evaluation) -> tuple[float, float]:
        return at.rank if self._target is None else (at.violation, at.objective)

    def _shape(self, total: float) -> tuple[float, float]:
        """f and its slope. A ceiling may dip below zero on the way, so the logarithm must give way."""
        if self._target is not None:
            return total, 1.0
        knee = _CEILING_KNEE if any(self._lifted) else _KNEE
        return float(np.arcsinh(total / knee)), float(1 / np.hypot(total, knee))

    def _total(self, terms: list[Array], v: Array) -> float:
        return float(sum(term[0] for term in terms if len(term) == 1) / self._unit + v[self.size :].sum())

    def values(self, v: Array) -> tuple[float, Array] | None:
        z = v[: self.size].clip(*self._program.bounds)
        at = self._program.evaluate(z) if np.isfinite(v).all() else None
        if at is None:
            return None
        if self._rank(at) < self._best_rank:
            self.best, self._best_rank = z, self._rank(at)
        if self._target is not None and at.violation <= self._target:
            raise Enough("converged")
        terms, constraints = self._split(at)
        lifted = (term for term in terms if len(term) > 1)
        under = [term / self._unit - top for term, top in zip(lifted, v[self.size :], strict=True)]
        return self._shape(self._total(terms, v))[0], np.concatenate([*under, constraints])

    def derivatives(self, v: Array) -> tuple[Array, Array]:
        """The gradient of f and the Jacobian of g, at a point that has values."""
        z = v[: self.size].clip(*self._program.bounds)
        at = self._program.evaluate(z)
        if at is None:
            raise Enough("stalled")
        self.last = z
        terms = self._split(at)[0]
        self._watch(terms, at)
        rows = self._program.jacobian(z)
        if self._target is not None:
            rows = rows[len(rows) - len(at.constraints) :]
        if not np.isfinite(rows).all():
            raise Enough("stalled")
        rows = np.concatenate([rows, np.zeros((len(rows), len(v) - self.size))], axis=1)
        *blocks, constraints = (rows[a:b] for a, b in pairwise([0, *accumulate(map(len, terms)), len(rows)]))
        gradient, under = np.append(np.zeros(self.size), np.ones(len(v) - self.size)), list[Array]()
        for block in blocks:
            if len(block) == 1:
                gradient += block[0] / self._unit
            else:
                under.append(block / self._unit - np.eye(len(v))[self.size + len(under)])
        return self._shape(self._total(terms, v))[1] * gradient, np.vstack([*under, constraints])

    def _watch(self, terms: list[Array], at: Evaluation) -> None:
        """End a run whose iterates no longer improve: at a kink, no gradient test is ever met."""
        merit = self._shape(sum(term.max() for term in terms) / self._unit)[0]
        self._merits.append(merit + (PENALTY * max(at.violation, 0) if self._target is None else 0))
        recent, earlier = self._merits[-self._patience :], self._merits[1 : -self._patience]
        if earlier and min(recent) > min(earlier) - _LEAST_GAIN * self._patience:
            if max(recent) < min(earlier) + _SETTLED:
                raise Enough("converged")
            long = _STALL * self._patience
            if min(self._merits[-long:]) > min(self._merits[1:-long], default=np.inf):
                raise Enough("stalled")


class GradientSolver(ABC):
    """Restores feasibility, optimizes, and restores it again if the run ends just outside."""

    uses_gradients = True

    @abstractmethod
    def run(self, smooth: Smooth, iterations: int) -> str:
        """Minimize from `smooth.start`, and say why the run stopped."""

    def attempt(
        self, program: Program, z: Array, target: float | None, effort: float = 1.0
    ) -> tuple[Smooth, str]:
        """One run: on the objective, or with a `target` on the largest constraint."""
        smooth = Smooth(program, z, effort, target)
        try:
            return smooth, self.run(smooth, _iterations(len(z), effort))
        except Enough as reason:
            return smooth, str(reason)

    def solve(self, program: Program, start: Array, effort: float = 1.0, near: bool = False) -> Outcome:

        def at(z: Array) -> Evaluation:
            evaluation = program.evaluate(z)
            assert evaluation is not None
            return evaluation

        attempt = partial(
            self.attempt, program, effort=_TOUCH_UP if near and at(start).violation < _ALMOST else effort
        )

        def restored(outside: Array, target: float) -> list[Array]:
            """A point inside the rules. A step that goes well past them is also taken back to their edge."""
            inside = attempt(outside, target)[0].best
            over, room = at(outside).violation, -at(inside).violation
            edge = outside + over / (over + room) * (inside - outside) if room > TOLERANCE else inside
            return [inside, edge] if program.evaluate(edge) else [inside]

        if at(start).violation > _INFEASIBLE:
            smooth, stop = attempt(start, 0.0)
            start = smooth.best
            if at(start).violation > _INFEASIBLE:
                return Outcome(start, stop)
        smooth, stop = attempt(start, None)
        points = [smooth.best]
        best, last = at(smooth.best), at(smooth.last)
        as_good = best.feasible and best.objective - last.objective <= _SAME * abs(best.objective)
        if not (last.feasible or as_good):
            points += restored(smooth.last, TOLERANCE / 2)
        if min(at(z).violation for z in points) > TOLERANCE:
            points += restored(smooth.best, 0.0)
        return Outcome(min(points, key=lambda z: at(z).rank), stop)
