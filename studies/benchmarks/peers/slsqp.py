"""The PI of least iae under mu_rp < 1, by python-control, slycot and SLSQP on finite differences.

The peer starts from autotune's seed, scales its variables, states one constraint per frequency, and
evaluates the plant and the weights only once. Pade is used for the time responses alone.
"""

import time

import control
import numpy as np
from scipy.optimize import minimize
from slycot import ab13md

import autotune
from studies.benchmarks.peers.race import show, timed
from tests.oracle.expressions import polynomial, read, read_matrix, response

PADE_ORDER, FREQUENCIES, SAMPLES = 4, 60, 1000
# The horizon, and the decades of frequency, that a user would read off the seed's plots.
SCALES = {"wood_berry": (200, -3, 1), "hvac": (2000, -4, 0)}


def _pade_model(G):
    def element(term):
        rational = control.tf(term.gain * polynomial(term.zeros), polynomial(term.poles))
        return rational * control.tf(*control.pade(term.delay, PADE_ORDER))

    n = len(G)
    apart = control.append(*(control.ss(element(g.terms[0])) for row in G for g in row))
    return np.kron(np.eye(n), np.ones((1, n))) * apart * np.tile(np.eye(n), (n, 1))


def solve(problem, seed, scales, iterations, between):
    G, (horizon, low, high) = read_matrix(problem["plant"]["G"]), scales
    model, one = _pade_model(G), np.eye(len(G))
    t, s = np.linspace(0, horizon, SAMPLES), 1j * np.logspace(low, high, FREQUENCIES)
    Gs, column = response(G, s), s[:, None, None]
    wu, wp = (read(problem["weights"][key][0])(column) for key in ("wu", "wp"))
    sizes = np.array([1] * len(G) + [len(G)])
    start = np.array([seed["Kp"], seed["Ki"]])
    scale = np.abs(start).max(axis=(1, 2), keepdims=True)

    def gains(x):
        return np.reshape(x, start.shape) * scale

    def iae(x):
        Kp, Ki = gains(x)
        closed = control.feedback(model * control.ss(0 * one, one, Ki, Kp), one)
        if (growth := closed.poles().real.max()) >= 0:
            return horizon * len(G) * (10 + growth)
        y = control.step_response(closed, t).outputs
        return np.trapezoid(np.abs(one[:, :, None] - y), t).sum()

    def room(x):
        Kp, Ki = gains(x)
        K = Kp + Ki / column
        S = np.linalg.inv(one + Gs @ K)
        N = np.block([[-wu * K @ S @ Gs, -wu * K @ S], [wp * S @ Gs, wp * S]])
        return 1 - np.array([ab13md(M, sizes, np.full(len(sizes), 2))[0] for M in N])

    x = (start / scale).ravel()
    first = iae(x)
    found = minimize(
        lambda x: iae(x) / first,
        x,
        method="SLSQP",
        callback=lambda x: between(),
        constraints={"type": "ineq", "fun": room},
        # AB13MD's own tolerance would swamp the default difference step.
        options={"maxiter": iterations, "ftol": 1e-4, "eps": 1e-4},
    )
    return dict(zip(("Kp", "Ki"), gains(found.x), strict=True)), found


def compare(example, iterations):
    """autotune runs once after each of the peer's iterations, so that a slow spell hits both alike."""
    result, names, times = autotune.tune(example).to_dict(), ["iae", "mu_rp"], []

    def between():
        times.append(timed(example))

    problem, start = result["problem"], time.perf_counter()
    controller, found = solve(problem, result["seed"]["controller"], SCALES[example], iterations, between)
    ours, theirs = np.mean(times), time.perf_counter() - start - sum(times)
    show("autotune", ours, problem, result["controller"], names, result["status"])
    show("peer", theirs, problem, controller, names, f"{found.nit} iterations: {found.message}")
    print(f"  ratio {theirs / ours:.1f}")
