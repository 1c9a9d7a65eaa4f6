"""SciPy's SLSQP, inside a box that moves with the solution."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from autotune.arrays import Array
from autotune.solvers.smooth import GradientSolver, Smooth


@dataclass(frozen=True)
class Slsqp(GradientSolver):
    name: str = "scipy"

    def run(self, smooth: Smooth, iterations: int) -> str:
        from scipy.optimize import minimize

        cache: dict[str, tuple[bytes, Any]] = {}

        def cached(kind: str, v: Array) -> Any:
            if kind not in cache or cache[kind][0] != v.tobytes():
                # SLSQP cannot digest NaN, but its line search backs away from a huge value.
                found = smooth.derivatives(v) if kind == "slopes" else smooth.values(v)
                cache[kind] = v.tobytes(), found or (1e3, np.ones(smooth.count))
            return cache[kind][1]

        def objective(v: Array) -> float:
            return float(cached("values", v)[0])

        def gradient(v: Array) -> Array:
            return np.array(cached("slopes", v)[0])

        constraint: Any = {
            "type": "ineq",
            "fun": lambda v: -cached("values", v)[1],
            "jac": lambda v: -cached("slopes", v)[1],
        }
        v, radius = smooth.start, 1.5
        for _ in range(12):
            reach = np.where(np.arange(len(v)) < smooth.size, radius, np.inf)
            lower, upper = np.maximum(smooth.lower, v - reach), np.minimum(smooth.upper, v + reach)
            result = minimize(
                objective,
                v,
                jac=gradient,
                method="SLSQP",
                bounds=list(zip(lower, upper, strict=True)),
                constraints=[constraint] * (smooth.count > 0),
                options={"maxiter": iterations, "ftol": smooth.tolerance},
            )
            iterations -= result.nit
            if iterations <= 0:
                return "iteration limit"
            boxed = (np.abs(result.x - v) > 0.999 * radius)[: smooth.size].any()
            if result.success and not boxed:
                return "converged"
            if smooth.values(result.x) is not None:
                v = np.clip(result.x, smooth.lower, smooth.upper)
            radius *= 1.5 if result.success else 0.3
        return "stalled"
