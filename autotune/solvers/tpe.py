"""Optuna's tree-structured Parzen estimator, in boxes that close in on the best point."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass

import numpy as np

from autotune.arrays import Array
from autotune.problem.program import TOLERANCE, Outcome, Program

# TPE finds a valley quickly but does not settle in it, so each stage starts afresh in a smaller box.
_RADII = (2.0, 1.0, 0.5, 0.25, 0.12, 0.05)


@dataclass
class Tpe:
    """`trials` is what is left of the budget, which all the calls of one run share."""

    trials: int = 300
    seed: int = 0
    name: str = "optuna"
    uses_gradients: bool = False

    def solve(self, program: Program, start: Array, effort: float = 1.0, near: bool = False) -> Outcome:
        import optuna

        verbosity = optuna.logging.get_verbosity()
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        try:
            total = math.ceil(self.trials * (0.5 if near else 0.9 * effort**2))
            self.trials -= total
            radii = (_RADII[-2:] if near else _RADII)[: max(1, total // 20)]
            best, widening = start, 1.0
            for stage, radius in enumerate(radii):
                count = (total + stage) // len(radii)
                centre, best = best, self._stage(program, best, radius * widening, count, self.seed + stage)
                # A best point at the rim means that the valley leads on, so the box keeps its size.
                widening *= 2 if np.abs(best - centre).max() > 0.7 * radius * widening else 1
            return Outcome(best, "trial limit")
        finally:
            optuna.logging.set_verbosity(verbosity)

    @staticmethod
    def _stage(program: Program, start: Array, radius: float, count: int, seed: int) -> Array:
        import optuna

        lower, upper = (
            np.maximum(program.bounds[0], start - radius),
            np.minimum(program.bounds[1], start + radius),
        )
        box = {
            f"z{k}": optuna.distributions.FloatDistribution(*ends)
            for k, ends in enumerate(zip(lower, upper, strict=True))
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
            study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed, multivariate=True))
            study.enqueue_trial(dict(zip(box, np.clip(start, lower, upper).tolist(), strict=True)))
            best, best_rank = start, (np.inf, np.inf)
            for _ in range(count):
                trial = study.ask(dict(box))
                z = np.array([trial.params[name] for name in box])
                at = program.evaluate(z)
                # An unstable trial is told as very infeasible: Optuna would ignore a failed one.
                trial.set_constraint("rules", at.violation - TOLERANCE if at else 1e9)
                study.tell(trial, at.objective if at else np.inf)
                if at and at.rank < best_rank:
                    best, best_rank = z, at.rank
        return best
