"""A block diagram as a delay differential equation in state space."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, matrix_balance

from tests.oracle.expressions import Sum, Term, polynomial, response, without


class Undecided(Exception):
    """The oracle cannot answer. This says nothing against the controller."""


class System(NamedTuple):
    """x' = A x + B w + E e and v = C x + D w + F e, where w[k](t) = v[taps[k]](t - delays[k]).

    v holds every signal of the diagram, and e adds to each of them. `index` finds a named signal in v.
    """

    A: np.ndarray
    B: np.ndarray
    E: np.ndarray
    C: np.ndarray
    D: np.ndarray
    F: np.ndarray
    taps: np.ndarray
    delays: np.ndarray
    index: dict


class Diagram:
    def __init__(self):
        self.channels, self.links = {}, []

    def channel(self, name, k):
        return self.channels.setdefault((name, k), len(self.channels))

    def link(self, source, target, matrix):
        """Each term gets states of its own, so the block must be stable or diagonal."""
        for i, row in enumerate(matrix):
            for j, element in enumerate(row):
                ends = self.channel(source, j), self.channel(target, i)
                terms = element.terms if isinstance(element, Sum) else [Term(float(element))]
                self.links += [(*ends, term) for term in terms if term.gain]

    def block(self, source, target, matrix):
        """Any block. Copies of an unstable pole would be hidden modes, so the entries share one."""
        inner = f"inside {len(self.links)}"
        if not any(_unstable(row) for row in matrix):
            self.link(source, target, matrix)
        elif split := _split_rows(matrix):
            self.link(source, inner, split[1])
            self.link(inner, target, diagonal(split[0]))
        elif split := _split_rows(_transposed(matrix)):
            self.link(source, inner, diagonal(split[0]))
            self.link(inner, target, _transposed(split[1]))
        else:
            self._modal(source, inner, target, matrix)

    def _modal(self, source, inner, target, matrix):
        """Gilbert's realization: a simple unstable pole gets as many modes as the rank of its residue."""
        delays = [
            {term.delay for element in column for term in element.terms} for column in _transposed(matrix)
        ]
        if max(map(len, delays)) > 1:
            raise Undecided("unstable poles are shared behind different dead times of one input")
        self.link(source, inner, diagonal([Sum([Term(1.0, delay=max(own, default=0.0))]) for own in delays]))
        terms = [[(element.terms or [Term(0.0)])[0]._replace(delay=0.0) for element in row] for row in matrix]
        poles = _unstable([element for row in matrix for element in row])
        if any(len(without(poles, [pole, pole])) < len(poles) - 1 for pole in poles):
            raise Undecided("a shared unstable pole is repeated")
        self.link(inner, target, [[_stable_part(term, poles) for term in row] for row in terms])
        for pole in (pole for pole in poles if pole.imag >= 0):
            residue = np.array([[_residue(term, pole) for term in row] for row in terms])
            U, sizes, V = np.linalg.svd(residue if pole.imag else residue.real)
            for k in np.flatnonzero(sizes > 1e-9 * sizes[0]):
                state, rate = f"{inner} mode {pole} {k}", f"{inner} rate {pole} {k}"
                parts = slice(2 if pole.imag else 1)  # the real and the imaginary part of the mode
                into, out = V[k], U[:, k] * sizes[k] * parts.stop
                own = np.array([[pole.real, -pole.imag], [pole.imag, pole.real]])
                self.link(inner, rate, np.array([into.real, into.imag])[parts])
                self.link(state, rate, own[parts, parts])
                self.link(rate, state, diagonal([Sum([Term(1.0, poles=(0.0,))])] * parts.stop))
                self.link(state, target, np.array([out.real, -out.imag])[parts].T)

    def system(self):
        parts = [_companion(term) for *_, term in self.links]
        taps = sorted({(source, term.delay) for source, _, term in self.links if term.delay})
        if any(delay < 0 for _, delay in taps):
            raise Undecided("a block is not causal")
        A = block_diag(np.zeros((0, 0)), *(part[0] for part in parts))
        n, size = len(A), len(self.channels)
        B, C, D = np.zeros((n, size + len(taps))), np.zeros((size, n)), np.zeros((size, size + len(taps)))
        first = 0
        for (source, target, term), (_, b, c, d) in zip(self.links, parts, strict=True):
            column = size + taps.index((source, term.delay)) if term.delay else source
            states = slice(first, first := first + len(b))
            B[states, column], C[target, states] = b, c
            D[target, column] += d
        F = np.linalg.inv(np.eye(size) - D[:, :size])
        C, D, E, B = F @ C, F @ D[:, size:], B[:, :size] @ F, B[:, size:] + B[:, :size] @ F @ D[:, size:]
        A = A + E @ np.linalg.solve(F, C)
        index = {}
        for (name, _), position in sorted(self.channels.items()):
            index.setdefault(name, []).append(position)
        sources, delays = np.array(taps).reshape(-1, 2).T
        return System(A, B, E, C, D, F, sources.astype(int), delays, index)


def diagonal(elements):
    return [[element if i == j else 0 for j in range(len(elements))] for i, element in enumerate(elements)]


def _transposed(matrix):
    return [list(column) for column in zip(*matrix, strict=True)]


def _unstable(row):
    """The roots of the least common unstable denominator."""
    poles = ()
    for term in (term for element in row for term in element.terms):
        poles += without([pole for pole in term.poles if pole.real >= -1e-12 * abs(pole)], poles)
    return poles


def _residue(term, pole):
    others = without(term.poles, [pole])
    return term._replace(poles=others)(complex(pole)) if len(others) < len(term.poles) else 0j


def _stable_part(term, unstable):
    """The term without its partial fractions at these poles."""
    kept = without(term.poles, unstable)
    own, above = without(term.poles, kept), term.gain * polynomial(term.zeros)
    for pole in own:
        above = np.polysub(above, _residue(term, pole) * np.poly(without(term.poles, [pole])))
    above = np.trim_zeros(np.polydiv(above.real, polynomial(own))[0], "f")
    if not len(above) or not (kept or len(term.zeros) == len(term.poles)):
        return 0
    return Sum([Term(above[0], tuple(np.roots(above)), kept)])


def _split_rows(matrix):
    """matrix = diag(factors) rest, with `rest` stable; None if that would hide an unstable mode."""
    poles = [_unstable(row) for row in matrix]
    sizes = [abs(p) for row in matrix for element in row for term in element.terms for p in term.poles if p]
    stand_in = -float(np.median(sizes or [1.0]))
    factors = [Sum([Term(1.0, (stand_in,) * len(own), own)]) for own in poles]
    rest = [[element / factor for element in row] for row, factor in zip(matrix, factors, strict=True)]
    for pole in {pole for own in poles for pole in own}:
        sharing = [row for row, own in zip(rest, poles, strict=True) if not without([pole], own)]
        residues = response(sharing, np.array([pole], complex))[0]
        lengths = np.linalg.norm(residues, axis=1, keepdims=True)
        if not lengths.all() or np.linalg.matrix_rank(residues / lengths, 1e-9) < len(sharing):
            return None
    return factors, rest


def _companion(term):
    n = len(term.poles)
    if len(term.zeros) > n:
        raise Undecided("a block is improper")
    if not n:
        return np.zeros((0, 0)), np.zeros(0), np.zeros(0), term.gain
    below, above = polynomial(term.poles), term.gain * polynomial(term.zeros)
    above = np.pad(above, (n + 1 - len(above), 0))
    A = np.eye(n, k=-1)
    A[0] = -below[1:]
    A, (scale, _) = matrix_balance(A, permute=False, separate=True)
    return A, np.eye(n)[0] / scale, (above[1:] - above[0] * below[1:]) * scale, above[0]
