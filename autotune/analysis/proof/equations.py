"""The closed loop as linear equations F x = inputs between its signals, enclosed over cells.

Poles that may lie on the imaginary axis are multiplied out, so F is finite at every frequency. Its
determinant vanishes at the closed loop's poles.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from autotune.analysis.grids import band
from autotune.analysis.loop import Loop
from autotune.analysis.proof.cells import Cells
from autotune.analysis.proof.factors import Box, Unprovable
from autotune.analysis.proof.parts import PidPart, Sliding, TransferPart
from autotune.arrays import Array, log_grid
from autotune.controllers.base import Stage
from autotune.plant.expression import ExpressionMatrix
from autotune.plant.formula import Formula, NoFormula
from autotune.plant.matrix import TransferMatrix
from autotune.plant.model import Family, Point
from autotune.plant.transfer import ONE, Transfer, is_left

_MOST_SIGNALS = 16  # of one loop, whose determinant is expanded
_ROUND = 5000  # cells
_PER_DECADE = 8  # of the first cells, where the loop acts
_Rows = list[list[Transfer | Formula]]


class LoopEquations:
    """One operating point of a family in a loop. `loop` has its nominal plant, and must be stable."""

    def __init__(
        self, family: Family, alternative: int, loop: Loop, with_setpoint: bool = False, with_Gd: bool = False
    ) -> None:
        self.family, self.alternative, self.loop = family, alternative, loop
        self.step = loop.plant.sample_time
        self.reference = min(max(loop.survey.fast, band(loop).high), 2 / self.step if self.step else np.inf)
        self.slow = band(loop).low / self.reference  # where feedback starts to fade, on axis 0
        self._model = family.models[alternative] if family.models else None
        names, used = list(family.parameters), set[str]()
        if self._model:
            used = self._model.names if with_Gd else self._model.loop_names
        self.free = [k for k in family.free(alternative) if names[k] in used]
        self._axes = {names[k]: axis for axis, k in enumerate(self.free, start=1)}
        self.box = Box(family.parameters, self.reference)
        self.single = loop.plant.shape == (1, 1)
        self.axes = 1 + len(self.free) + 2 * bool(self.single and self.free)
        pids = loop.controller.pids.values()
        # An ideal derivative grows without bound. So the loop is closed around y / tau, which moves that
        # growth to the plant.
        self.lifted = not all(pid.shortest_filter for pid in pids)
        self.pids: list[PidPart] = []
        self.at: dict[str, range] = {}
        self.blocks: list[tuple[str, str, TransferPart]] = []
        self.with_setpoint, self._shared = with_setpoint, 0  # unstable poles that several rows count
        # Whether `slope_errors` are true bounds. Those of an inverse matrix, or of aliases, are estimates.
        self.bounds_slopes = self.single and not (self.step and self.free)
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

    def _add(self, source: str, target: str, block: TransferPart) -> None:
        for name, count in zip((target, source), block.shape, strict=True):
            self.at.setdefault(name, range(self.size, self.size + count))
        self.blocks.append((source, target, block))

    def _rows(self, G: TransferMatrix, written: ExpressionMatrix | None, sensor: Transfer | None) -> _Rows:
        """A matrix behind a `sensor`, with a formula for each entry that moves within the box."""
        fixed = {name: value for name, value in self.box.nominal.items() if name not in self._axes}
        rows: _Rows = [[g * sensor if sensor else g for g in row] for row in G.rows]
        for i, j in np.ndindex(G.shape) if written else ():
            if written and G[i, j] and written.rows[i][j].names & self._axes.keys():
                formula = written.rows[i][j].formula(fixed)
                rows[i][j] = formula * Formula.fixed(sensor) if sensor else formula
        return rows

    def _analogue(self, source: str, target: str, rows: _Rows, lifted: bool = False) -> None:
        self._add(source, target, TransferPart(rows, self.box, self.step, analogue=True, lifted=lifted))

    def _add_plant(self) -> None:
        plant, model = self.loop.plant, self._model
        sensor, outputs, source = plant.measurement_filter, plant.shape[0], "u"
        G, written = plant.G, model and model.G
        self.reads = [("y", plant)]
        if self.loop.sensed[1:] and plant.inner:
            self.reads.append(("inner", plant.inner))
            own = model and model.inner and model.inner.G
            H = plant.inner.measurement_filter
            seen = self._rows(plant.inner.G, own, H)
            if (
                model and model.outer and not self.step and G[0, 0]
            ):  # a pole of the inner part then counts only once
                source, G, written = "between", model.outer.at(self.box.nominal), model.outer
                self._analogue("u", source, self._rows(plant.inner.G, own, None))
                self._analogue(source, "inner", [[H or ONE]])
            else:
                self._analogue("u", "inner", seen)
            if self.loop.breaks:
                self._analogue("u alone", "inner alone", seen)
        self.output = "output" if sensor and self.with_setpoint and not (self.step or self.lifted) else "y"
        self._analogue(
            source, self.output, self._rows(G, written, sensor if self.output == "y" else None), self.lifted
        )
        rows, poles = self.blocks[-1][2].denominators, G.unstable_poles
        if self.reads[1:] and source == "u":
            rows, poles = [*rows, *self.blocks[0][2].denominators], plant.sensed(True).unstable_poles
            if not (self.free or self.loop.breaks):  # within a box, a pole might cease to be shared
                self._shared = max(sum(row.unstable for row in rows) - int(is_left(-poles).sum()), 0)
        if len(rows) > 1 and sum(row.integrators for row in rows) > (poles == 0).sum():
            raise Unprovable  # an integrator that rows share is multiplied out twice, so F is singular at 0
        if self.output != "y":
            self._analogue(
                "output",
                "y",
                [[(sensor or ONE) * float(i == j) for j in range(outputs)] for i in range(outputs)],
            )
        self.sensors = [
            TransferPart([[H]], self.box, self.step, analogue=True)
            if (H := part.measurement_filter)
            else None
            for _, part in self.reads
        ]

    @cached_property
    def upsets(self) -> list[tuple[str, TransferPart]]:
        """From the disturbances to each kind of measurement."""
        models = (self._model, self._model and self._model.inner)
        rows = (
            self._rows(part.Gd, own and own.Gd, part.measurement_filter)
            for (_, part), own in zip(self.reads, models, strict=False)
            if part.Gd
        )
        return [
            (name, TransferPart(own, self.box, self.step, analogue=True))
            for (name, _), own in zip(self.reads, rows, strict=True)
        ]

    def coordinate(self, omega: float) -> float:
        """The place of a frequency on axis 0. Infinity is just below 0."""
        if self.step:
            omega = 2 / self.step * np.tan(omega * self.step / 2) if omega < self.loop.nyquist else np.inf
        return float(omega / self.reference if omega <= self.reference else -self.reference / omega)

    def _add_pid(self, role: str, ports: tuple[str, str, str], with_setpoint: bool) -> None:
        """Within one region, the numbers that a schedule holds are linear in its variable."""
        pid, to = self.loop.controller.pids[Stage(role)], None
        if self._model and self._model.over in self._axes:
            _, low, high = self.family.parameters[self._model.over]
            given, stage = self.loop.given, Stage(role)
            ends = [given.at(at).pids[stage] for at in (low, high)]
            to = Sliding(
                ends, given.interpolated and given.interpolated.at(stage), self._model.over, low, high
            )
        (inputs, outputs), block = pid.shape, PidPart(pid, ports, self.lifted, to)
        for name, count in zip(ports, (outputs * with_setpoint, outputs, inputs), strict=True):
            self.at.setdefault(name, range(self.size, self.size + count))
        if any(target == ports[2] for _, target, _ in self.blocks):
            raise Unprovable
        self.pids.append(block)

    def _add_controller(self) -> None:
        equations = self.loop.controller.diagram
        if self.lifted and not self.loop.controller.plain_pid:
            raise Unprovable
        for k, (_, source, target, matrix) in enumerate(equations.links):
            block = TransferPart(matrix.rows, self.box, self.step, analogue=False)
            if block.poles:  # they are the block's own, and no other block shares them
                self._add(source, f"{k} out", block)
                wires = TransferMatrix.identity(block.shape[0]).rows
                self._add(f"{k} out", target, TransferPart(wires, self.box, self.step, analogue=False))
            elif source != "r" or self.with_setpoint:
                self._add(source, target, block)
        driven = {placed.op for placed in equations.pids}
        for _, sp, pv, op, role in equations.pids:
            self._add_pid(role, (sp, pv, op), self.with_setpoint or sp in driven)
        for manual in {place.manual for place in equations.breaks} - {()}:
            for _, _, pv, op, role in equations.pids:
                if role not in manual:
                    self._add_pid(role, ("manual", f"{pv} alone", f"{op} alone"), False)

    @property
    def poles(self) -> float:
        """The phase of det F from zero to infinity if the loop is stable, in half turns."""
        blocks = sum(block.poles for _, _, block in self.blocks) - self._shared
        return blocks + sum(pid.integrators for pid in self.pids) / 2

    @cached_property
    def cell_cost(self) -> float:
        """The work for one cell, where that of one loop with three ranges is 1."""
        matrix = len(self.loop.sensed) if self.single else self.size**2 / 6
        return (self.axes + 6) / 12 * matrix * (3 if self.step and self.free else 1)

    @property
    def cells_per_round(self) -> int:
        """This bounds the memory, and the time between two looks at the clock."""
        return max(16, int(_ROUND / self.cell_cost))

    @cached_property
    def _edges(self) -> tuple[Array, Array]:
        acting = band(self.loop)
        low, high = min(acting.low, self.reference) / 12, min(acting.high * 5, self.reference)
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
        if self.axes > len(ends) + 1:
            ends += [(-np.inf, np.inf), (-np.pi, np.pi)]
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

    def cells(self, low: Array, high: Array) -> Cells:
        return Cells(low, high, self.reference, self.step, self._axes, self.box.nominal)
