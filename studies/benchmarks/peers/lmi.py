"""Boyd, Hast and Astrom's (2016) iterated LMI restriction, in CVXPY with Clarabel, on their own problem.

Each limit has the form Z* Z >= Y* Y with Z and Y affine in the gains. About the last iterate Z0 it is
restricted to [[Z* Z0 + Z0* Z - Z0* Z0, Y*], [Y, I]] >= 0. Most of the time of the direct transcription goes
to CVXPY's compiler, so a second one hands it each LMI as a ready matrix of coefficients.
"""

import time

import cvxpy as cp
import numpy as np

from studies.benchmarks.peers.race import show, tuned
from tests.oracle.expressions import read_matrix, response

MS, MT, NOISE_GAIN, TF = 1.4, 1.4, 0.738, 0.3
FREQUENCIES = np.logspace(-3, 3, 300)
ONE = np.eye(2)


def _pairs(plant, gains, t):
    """(Z, Y) for the objective and for each limit at each frequency, from numbers or from variables."""
    (G0, Gs), (Kp, Ki, Kd) = plant, gains
    yield G0 @ Ki, t * ONE
    for s, G in zip(1j * FREQUENCIES, Gs, strict=True):
        K = Kp + Ki * (1 / s) + Kd * (s / (TF * s + 1))
        L = G @ K
        yield from ((ONE + L, Y) for Y in (ONE / MS, L / MT, K / NOISE_GAIN))


def _split(x):
    return [x[k : k + 4].reshape((2, 2), order="C") for k in (0, 4, 8)], x[12]


def _restriction(Z, Y, Z0, join):
    cross = Z0.conj().T @ Z
    return join([[cross + cross.conj().T - Z0.conj().T @ Z0, Y.conj().T], [Y, ONE]])


def as_written(plant, x, last):
    pairs = zip(_pairs(plant, *_split(x)), _pairs(plant, *_split(last)), strict=True)
    return [_restriction(Z, Y, Z0, cp.bmat) >> 0 for (Z, Y), (Z0, _) in pairs]


def assembled(plant, x, last):
    about = [Z0 for Z0, _ in _pairs(plant, *_split(last))]

    def real_matrices(point):
        pairs = zip(_pairs(plant, *_split(point)), about, strict=True)
        M = np.array([_restriction(Z, Y, Z0, np.block) for (Z, Y), Z0 in pairs])
        return np.block([[M.real, -M.imag], [M.imag, M.real]]).reshape(len(M), -1)

    offsets = real_matrices(np.zeros(x.size))
    slopes = np.stack([real_matrices(unit) - offsets for unit in np.eye(x.size)], axis=2)
    return [cp.reshape(A @ x + b, (8, 8), order="C") >> 0 for A, b in zip(slopes, offsets, strict=True)]


def solve(problem, constraints, iterations):
    """The controller, and the time inside Clarabel at each iteration."""
    G = read_matrix(problem["plant"]["G"])
    plant = response(G, np.zeros(1))[0].real, response(G, 1j * FREQUENCIES)
    last, inside = np.zeros(13), []
    last[4:8] = 0.01 * np.linalg.inv(plant[0]).ravel()
    for _ in range(iterations):
        x = cp.Variable(13)
        program = cp.Problem(cp.Maximize(x[12]), constraints(plant, x, last))
        program.solve(solver=cp.CLARABEL)
        inside.append(program.solver_stats.solve_time)
        gain, last = x.value[12] - last[12], x.value
        if gain < 1e-3 * last[12]:
            break
    return dict(zip(("Kp", "Ki", "Kd"), _split(last)[0], strict=True), Tf=TF), inside


def compare(constraints, iterations):
    result, ours = tuned("boyd_wood_berry")
    problem, names = result["problem"], ["low_frequency_error", "Ms", "Mt", "noise_gain"]
    show("autotune", ours, problem, result["controller"], names, result["status"])
    start = time.perf_counter()
    controller, inside = solve(problem, constraints, iterations)
    theirs = time.perf_counter() - start
    show(
        "peer",
        theirs,
        problem,
        controller,
        names,
        f"{len(inside)} iterations, {sum(inside):.2f} s in Clarabel",
    )
    print(f"  ratio {theirs / ours:.1f} overall, {sum(inside) / ours:.1f} against the time in Clarabel")
