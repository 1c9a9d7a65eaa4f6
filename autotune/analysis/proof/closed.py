"""The closed loop over some cells."""

from __future__ import annotations

from functools import cached_property, reduce
from operator import add

import numpy as np

from autotune.analysis.proof.diagram import Diagram
from autotune.analysis.proof.enclosure import Enclosure, Value
from autotune.analysis.proof.matrices import Cofactors, Entries, Neumann
from autotune.arrays import Array
from autotune.controllers.network import MISMATCH


class Closed:
    """Its maps, in fractions of the spans. They hold where `inverse` is regular."""

    def __init__(self, diagram: Diagram, low: Array, high: Array) -> None:
        cells = diagram.cells(low, high)
        self.diagram, self.cells, at = diagram, cells, diagram.at
        self._F: dict[tuple[int, int], Value] = {(k, k): 1.0 for k in range(diagram.size)}
        self._own: dict[str, Entries] = {}  # what multiplies a signal in its own equation, where not 1
        for source, target, block in diagram.blocks:
            d, n = block.enclose(cells)
            if any(row.degree for row in block.denominators):
                self._set(target, {(k, k): value for k, value in enumerate(d)})
            self._put(target, source, n, -1.0)
        if diagram.pid:
            (sp, pv, op), pid = diagram.ports, diagram.pid.pid
            self._terms = diagram.pid.terms(cells)
            self._set(op, diagram.pid.denominator(cells))
            for term, weight in zip(self._terms, (pid.b, 1.0, pid.c), strict=True):
                self._put(op, pv, term, 1.0)
                if at[sp] and np.any(weight):
                    self._put(op, sp, term, -np.broadcast_to(weight, pid.shape))
        self.inverse = (
            Cofactors(self._F, diagram.size, cells.u * 0j)
            if diagram.single
            else Neumann(self._F, diagram.size, diagram.axes, len(cells.top))
        )

    def _set(self, signal: str, own: Entries) -> None:
        at, self._own[signal] = self.diagram.at[signal], own
        self._F |= {(at[i], at[j]): value for (i, j), value in own.items()}

    def _put(self, target: str, source: str, entries: Entries, weight: Array | float) -> None:
        rows, columns = self.diagram.at[target], self.diagram.at[source]
        for (i, j), value in entries.items():
            place, value = (
                (rows[i], columns[j]),
                value * (weight if isinstance(weight, float) else float(weight[i, j])),
            )
            self._F[place] = self._F[place] + value if place in self._F else value

    def response(self, target: str, i: int, source: str, j: int) -> Enclosure:
        """From what is added to entry j of the signal `source` to entry i of `target`."""
        at, own = self.diagram.at, self._own.get(source, {(j, j): 1.0})
        terms = (
            self.inverse.times(at[target][i], at[source][k], d)
            for (k, column), d in own.items()
            if column == j
        )
        return reduce(add, terms)

    @cached_property
    def _S(self) -> Enclosure:
        return self.response("y", 0, "y", 0)

    def sensitivity(self, i: int, j: int) -> Enclosure:
        spans = self.diagram.loop.plant.spans[0]
        return self._S if self.diagram.single else self.response("y", i, "y", j) * float(spans[j] / spans[i])

    def input_sensitivity(self, k: int) -> Enclosure:
        """Of one loop, broken alone at the plant's input."""
        return self._S if self.diagram.single else self.response("u", k, "u", k)

    def noise(self, i: int, j: int) -> Enclosure:
        outputs, inputs = self.diagram.loop.plant.spans
        found = self.response("u", i, "y", j) * float(outputs[j] / inputs[i])
        return found * self.diagram.sensor.enclose(self.cells)[1][0, 0] if self.diagram.sensor else found

    def tracking(self, i: int, j: int) -> Enclosure:
        spans = self.diagram.loop.plant.spans[0]
        return self.response(self.diagram.output, i, "r", j) * float(spans[j] / spans[i])

    def around_setting(self, term: int, i: int, j: int) -> Enclosure:
        """M, where a relative change d of this entry of Kp, Ki or Kd has the return difference 1 + d M."""
        at, (_, pv, op) = self.diagram.at, self.diagram.ports
        return self.inverse.times(at[pv][j], at[op][i], self._terms[term][i, j])

    def mismatch_loop(self) -> Enclosure:
        """The loop broken at the model error: det F over that of the broken diagram, less 1."""
        k = self.diagram.at[MISMATCH][0]
        broken = {(i, j): value for (i, j), value in self._F.items() if j != k or i == k}
        paths = {place: value for place, value in self._F.items() if place != (k, k)}
        loop, rest = (Cofactors(F, self.diagram.size, self.cells.u * 0j).determinant for F in (paths, broken))
        return loop / rest
