"""Loops that share an unstable or integrating mode, with rules that a known PI in each loop meets."""

import numpy as np

from studies.benchmarks.planted_problems import rules_met_by
from studies.benchmarks.random_problems import Dice, Drawn
from tests.oracle import Undecided
from tests.oracle.expressions import read_matrix, response

KINDS = ("unstable", "integrating", "oscillating")
_CANDIDATES, _KEPT, _GENERATIONS = 400, 10, 6


def _plant(dice, kind, loops):
    """A sum of modes with a dead time at each input, and how many of its poles grow."""
    T, coupling = dice.time, dice.between(0.05, 1)
    first = {
        "unstable": f"1/({dice.times(1, 10)}*s-1)",
        "integrating": f"1/({dice.times(1, 10)}*s)",
        "oscillating": f"({T}*s+1)/({dice.between(1, 10) * T**2:.4g}*s**2-{dice.times(0.1, 1)}*s+1)",
    }[kind]
    modes = [first, *(f"1/({dice.times(0.5, 5)}*s+1)" for _ in range(loops - 1 + dice.pick(0, 1)))]
    shape = len(modes), loops
    B, C = (np.eye(*shape) + coupling * dice.random.normal(size=shape) for _ in range(2))
    B *= dice.random.choice([-1, 1], loops) * dice.between(0.01, 100)
    delays = [dice.times(0.03, 0.3) for _ in range(loops)]

    def entry(i, j):
        terms = "+".join(f"({C[k, i]:.3g})*({B[k, j]:.3g})*{mode}" for k, mode in enumerate(modes))
        return f"({terms})*exp(-{delays[j]}*s)"

    growing = {"unstable": 1, "integrating": 0, "oscillating": 2}[kind]
    return [[entry(i, j) for j in range(loops)] for i in range(loops)], growing


def _evolved(dice, texts, growing):
    """Kp and Ki of each loop from a random search for a stable design of low Ms, or None."""
    loops, s = len(texts), (1e-5 + 1j * np.append(0, np.geomspace(1e-6, 300, 250))) / dice.time
    G = response(read_matrix(texts), s)
    unit = 1 / np.abs(np.diagonal(G[np.abs(s * dice.time - 2j).argmin()]))

    def gains(genes):
        Kp = unit * np.sinh(genes[..., 0]) / 5
        return Kp, Kp * np.exp(np.clip(genes[..., 1], -3, 1)) / dice.time

    genes = dice.random.normal(size=(_CANDIDATES, loops, 2)) * [2, 1] - [0, 1]
    for _ in range(_GENERATIONS):
        Kp, Ki = (gain[:, None, None] for gain in gains(genes))
        M = np.eye(loops) + G * (Kp + Ki / s[:, None, None])
        determinant = np.linalg.det(M)
        left = np.abs(growing - np.angle(determinant[:, 1:] / determinant[:, :-1]).sum(axis=1) / np.pi)
        Ms = 1 / np.linalg.svd(M[:, 100::3], compute_uv=False)[..., -1].min(axis=1)
        order = np.lexsort((Ms, left.round()))[:_KEPT]
        if left[order[0]] < 0.5 and Ms[order[0]] < 2:
            return gains(genes[order[0]])
        genes = np.resize(genes[order], genes.shape)
        genes[_KEPT:] += dice.random.normal(size=genes[_KEPT:].shape) * 0.5
    return None


def draw(seed):
    dice, kind = Dice([seed, 7]), KINDS[seed % len(KINDS)]
    loops = 3 if dice.chance(0.25) else 2
    while True:
        G, growing = _plant(dice, kind, loops)
        if not (found := _evolved(dice, G, growing)):
            continue
        inputs = dice.random.permutation(loops)
        G = [[row[j] for j in inputs] for row in G]
        Kp, Ki = (np.diag(gain)[inputs].tolist() for gain in found)
        planted = {"Kp": Kp, "Ki": Ki, "Kd": np.zeros((loops, loops)).tolist(), "Tf": 0, "b": 1, "c": 1}
        try:
            if rules := rules_met_by(dice, {"G": G}, planted):
                break
        except Undecided:
            continue
    goal = {"minimize": dice.pick("iae", "iae_load"), "subject_to": rules}
    problem = {"plant": {"G": G}, "method": {"name": "imc_pid"}}
    return Drawn(kind, problem | {"goal": goal} if dice.chance(2 / 3) else problem, planted)
