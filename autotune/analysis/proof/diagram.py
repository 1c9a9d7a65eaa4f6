"""The closed loop as linear equations F x = inputs between its signals, enclosed over cells.

Poles that may lie on the imaginary axis are multiplied out, so F is finite at every frequency. Its
determinant vanishes at the closed loop's poles.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, reduce
from operator import add

import numpy as np

from autotune.analysis.grids import band
from autotune.analysis.loop import Loop
from autotune.analysis.proof.blocks import Box, Denominator, Numerator, Unprovable, denominator, split_at_axis
from autotune.analysis.proof.cells import Cells
from autotune.analysis.proof.enclosure import Enclosure, Value
from autotune.analysis.proof.held import Aliased, as_run, held
from autotune.analysis.proof.matrices import Cofactors, Entries, Neumann
from autotune.arrays import Array, log_grid
from autotune.controllers.network import MISMATCH, Network, pid_of
from autotune.controllers.pid import PID
from autotune.plant.formula import Formula, NoFormula, Product
from autotune.plant.model import Family, Point
from autotune.plant.transfer import ONE, Transfer

_MOST_SIGNALS = 16  # of one loop, whose determinant is expanded
_ROUND = 5000  # cells
_PER_DECADE = 8  # of the first cells, where the loop acts


class _Block:
    """d target = n source, with a diagonal d. An entry is a fixed function, or a formula."""

    def __init__(
        self,
        rows: Sequence[Sequence[Transfer | Formula]],
        box: Box,
        step: float,
        analogue: bool,
        lifted: bool = False,
    ) -> None:
        self.shape = len(rows), len(rows[0])
        self.denominators: list[Denominator] = []
        self._terms: list[tuple[int, int, Numerator | Aliased, bool]] = []
        for i, row in enumerate(rows):
            terms = [
                (j, split_at_axis(term, box), isinstance(g, Formula))
                for j, g in enumerate(row)
                for term in _products(g, step, analogue)
            ]
            d = denominator([term for _, term, _ in terms], box)
            self.denominators.append(d)
            for j, term, uncertain in terms:
                plan = Aliased(term, d, box, step) if uncertain and step else Numerator(term, d, box, lifted)
                self._terms.append((i, j, plan, uncertain))

    @property
    def poles(self) -> float:
        """What the block adds to the phase of det F from zero to infinity, in half turns."""
        return sum(d.degree / 2 + d.unstable for d in self.denominators)

    def enclose(self, cells: Cells) -> tuple[list[Value], Entries]:
        n: dict[tuple[int, int], Value] = {}
        for i, j, term, uncertain in self._terms:
            value = term.enclose(cells, in_sector=uncertain and self.shape == (1, 1) and not cells.tie)
            n[i, j] = n[i, j] + value if (i, j) in n else value
        return [d.enclose(cells) for d in self.denominators], n


def _products(g: Transfer | Formula, step: float, analogue: bool) -> Sequence[Product]:
    if isinstance(g, Formula):
        return g.terms
    if step and analogue:
        return [held(term, step) for term in g.terms]
    return [as_run(term, step) if step else term for term in Formula.fixed(g).terms]


class _Pid:
    """d op = n_r sp - n_y pv. d is sigma in the directions that have integral action, and 1 in the others."""

    def __init__(self, pid: PID, lifted: bool) -> None:
        self.pid, self._lifted, self.integrators = pid, lifted, pid.integrators
        rows = np.abs(pid.Ki).max(axis=1)
        if self.integrators == np.count_nonzero(rows):
            self.projector = np.diag(rows > 0).astype(float)
        else:
            rows, columns = np.where(rows > 0, rows, 1)[:, None], np.abs(pid.Ki).max(axis=0)
            basis = np.linalg.svd(pid.Ki / rows / np.where(columns > 0, columns, 1))[0][:, : self.integrators]
            self.projector = rows * (basis @ basis.T) / rows.T
        self.diagonal = not (self.projector - np.diag(np.diagonal(self.projector))).any()

    def denominator(self, cells: Cells) -> Entries:
        one = np.eye(len(self.projector))
        return {
            (i, j): cells.sigma * share + (one[i, j] - share) if share else 1.0
            for (i, j), share in np.ndenumerate(self.projector)
            if share or i == j
        }

    def terms(self, cells: Cells) -> list[Entries]:
        """The P, I and D parts of n_y, with every one times tau if the PID is lifted."""
        pid, w, lift = self.pid, cells.reference, int(self._lifted)
        Tf = np.broadcast_to(pid.Tf, pid.shape)
        rates = {
            T: (1 - cells.tau / (cells.tau + cells.sigma * (T * w))) * cells.monomial(0, lift) / T
            if T
            else cells.sigma * w
            for T in set(Tf[pid.Kd != 0].tolist())
        }
        d = self.denominator(cells)
        return [
            _product(d, {at: cells.monomial(0, lift) * float(K) for at, K in np.ndenumerate(pid.Kp) if K}),
            {at: cells.monomial(0, 1 + lift) * float(K / w) for at, K in np.ndenumerate(pid.Ki) if K},
            _product(d, {at: rates[Tf[at]] * float(K) for at, K in np.ndenumerate(pid.Kd) if K}),
        ]


def _product(A: Entries, B: Entries) -> Entries:
    found: dict[tuple[int, int], Value] = {}
    for (i, k), a in A.items():
        for (row, j), b in B.items():
            if row == k:
                found[i, j] = found[i, j] + a * b if (i, j) in found else a * b
    return found


class Diagram:
    """One operating point of a family in a loop. `loop` has its nominal plant, and must be stable."""

    def __init__(self, family: Family, alternative: int, loop: Loop, with_setpoint: bool = False) -> None:
        self.family, self.alternative, self.loop, self.step = (
            family,
            alternative,
            loop,
            loop.plant.sample_time,
        )
        self.reference = min(max(loop.survey.fast, band(loop).high), 2 / self.step if self.step else np.inf)
        self.slow = band(loop).low / self.reference  # where feedback starts to fade, on axis 0
        names, used = list(family.parameters), family.models[alternative].G.names if family.models else set()
        self.free = [k for k in family.free(alternative) if names[k] in used]
        self._axes = {names[k]: axis for axis, k in enumerate(self.free, start=1)}
        self.box = Box(family.parameters, self.reference)
        self.single = loop.plant.shape == (1, 1)
        self.axes = 1 + len(self.free) + 2 * bool(self.single and self.free)
        pid = pid_of(loop.controller)
        # An ideal derivative grows without bound. So the loop is closed around y / tau, which moves that
        # growth to the plant.
        self.lifted = bool(pid and not pid.shortest_filter)
        self.pid = _Pid(pid, self.lifted) if pid else None
        self.at: dict[str, range] = {}
        self.blocks: list[tuple[str, str, _Block]] = []
        self.with_setpoint = with_setpoint
        self.bounds_slopes = self.single and not (self.step and self.free)
        """Whether `Enclosure.blame` is a true bound.

        That of an inverse matrix, or of aliases, is an estimate.
        """
        try:
            self._add_plant()
            self._add_controller()
        except (NoFormula, RecursionError, ArithmeticError):
            raise Unprovable from None
        if self.single and self.size > _MOST_SIGNALS:
            raise Unprovable

    @property
    def size(self) -> int:
        return sum(map(len, self.at.values()))

    def _add(self, source: str, target: str, block: _Block) -> None:
        for name, count in zip((target, source), block.shape, strict=True):
            self.at.setdefault(name, range(self.size, self.size + count))
        self.blocks.append((source, target, block))

    def _add_plant(self) -> None:
        plant, box, step = self.loop.plant, self.box, self.step
        sensor, outputs = plant.measurement_filter, plant.shape[0]
        fixed = {name: value for name, value in box.nominal.items() if name not in self._axes}
        rows: list[list[Transfer | Formula]] = [list(row) for row in plant.G.rows]
        for i, j in np.ndindex(plant.shape) if self.free else ():
            if (expression := self.family.models[self.alternative].G.rows[i][j]).names & self._axes.keys():
                rows[i][j] = expression.formula(fixed)
        self.sensor = _Block([[sensor]], box, step, analogue=True) if sensor else None
        self.output = "output" if sensor and self.with_setpoint and not (step or self.lifted) else "y"
        if sensor and self.output == "y":
            rows = [
                [g * Formula.fixed(sensor) if isinstance(g, Formula) else g * sensor for g in row]
                for row in rows
            ]
        self._add("u", self.output, _Block(rows, box, step, analogue=True, lifted=self.lifted))
        if self.output != "y":
            filters = [[(sensor or ONE) * float(i == j) for j in range(outputs)] for i in range(outputs)]
            self._add("output", "y", _Block(filters, box, step, analogue=True))

    def _add_controller(self) -> None:
        controller, (outputs, inputs) = self.loop.controller, self.loop.plant.shape
        self.ports = ("sp", "pv", "op") if isinstance(controller, Network) else ("r", "y", "u")
        if isinstance(controller, Network) and not self.lifted:
            for k, (_, source, target, matrix) in enumerate(controller.links):
                block = _Block(matrix.rows, self.box, self.step, analogue=False)
                if block.poles:  # they are the block's own, and no other block shares them
                    self._add(source, f"{k} out", block)
                    wires = [
                        [ONE * float(i == j) for j in range(block.shape[0])] for i in range(block.shape[0])
                    ]
                    self._add(f"{k} out", target, _Block(wires, self.box, self.step, analogue=False))
                elif source != "r" or self.with_setpoint:
                    self._add(source, target, block)
            inputs, outputs = controller.pid.shape if controller.pid else (0, 0)
        elif not isinstance(controller, PID):
            raise Unprovable
        if self.pid:
            for name, count in zip(self.ports, (outputs * self.with_setpoint, outputs, inputs), strict=True):
                self.at.setdefault(name, range(self.size, self.size + count))
            if any(target == self.ports[2] for _, target, _ in self.blocks):
                raise Unprovable

    @property
    def poles(self) -> float:
        """The phase of det F from zero to infinity if the loop is stable, in half turns."""
        return sum(block.poles for _, _, block in self.blocks) + (self.pid.integrators / 2 if self.pid else 0)

    @cached_property
    def cell_cost(self) -> float:
        """The work for one cell, where that of one loop with three ranges is 1."""
        matrix = 1 if self.single else self.size**2 / 6
        return (self.axes + 6) / 12 * matrix * (3 if self.step and self.free else 1)

    @property
    def cells_per_round(self) -> int:
        """This bounds the memory, and the time between two looks at the clock."""
        return max(16, int(_ROUND / self.cell_cost))

    @cached_property
    def _edges(self) -> tuple[Array, Array]:
        acting = band(self.loop)
        low, high = min(acting.low, self.reference) / 10.001, min(acting.high * 5, self.reference)
        inner = np.append(log_grid(low, max(high, low * 2), _PER_DECADE), log_grid(high, self.reference, 4))
        lower = np.unique(
            np.clip(np.r_[0, low / 2.0 ** np.arange(1, 7), inner] / self.reference, 0, 1).round(15)
        )
        lower, upper = np.append(lower[lower < 0.95], 1), np.append(-(1.5 ** -np.arange(14.0)), 0)
        return np.append(lower[:-1], upper[:-1]), np.append(lower[1:], upper[1:])

    def first_cells(self, nominal: bool = False) -> tuple[Array, Array]:
        """Cells that cover every frequency and the whole box, or only its `nominal` plant."""
        ranges = list(self.family.parameters.values())
        ends = [(r.nominal, r.nominal) if nominal else (r.min, r.max) for r in (ranges[k] for k in self.free)]
        ends += [(-np.inf, np.inf), (-np.pi, np.pi)] * (self.axes > len(ends) + 1)
        bottom, top = np.tile(np.array([(0.0, 0.0), *ends]).T[:, :, None], len(self._edges[0]))
        bottom[0], top[0] = self._edges
        return bottom, top

    def point(self, coordinates: Array) -> Point:
        """The plant at these coordinates."""
        values, ranges = list(self.family.centre.values), list(self.family.parameters.values())
        for k, value in zip(self.free, coordinates[1:].tolist(), strict=False):
            low, high = ranges[k].min, ranges[k].max
            near = 1e-9 * (high - low)
            values[k] = low if value < low + near else high if value > high - near else value
        return Point(self.alternative, tuple(values))

    def over(self, low: Array, high: Array) -> Closed:
        return Closed(self, Cells(low, high, self.reference, self.step, self._axes, self.box.nominal))


class Closed:
    """The closed-loop maps over some cells, in fractions of the spans.

    They hold where `inverse` is regular.
    """

    def __init__(self, diagram: Diagram, cells: Cells) -> None:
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
