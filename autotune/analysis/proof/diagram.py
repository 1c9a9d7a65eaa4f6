"""The closed loop as linear equations F x = inputs between its signals, enclosed over cells.

Poles that may lie on the imaginary axis are multiplied out, so F is finite at every frequency. Its
determinant vanishes at the closed loop's poles.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from autotune.analysis.grids import band
from autotune.analysis.loop import Loop
from autotune.analysis.proof.blocks import Box, Unprovable
from autotune.analysis.proof.cells import Cells
from autotune.analysis.proof.parts import Block, PidBlock
from autotune.arrays import Array, log_grid
from autotune.controllers.network import Network, pid_of
from autotune.controllers.pid import PID
from autotune.plant.formula import Formula, NoFormula
from autotune.plant.model import Family, Point
from autotune.plant.transfer import ONE, Transfer

_MOST_SIGNALS = 16  # of one loop, whose determinant is expanded
_ROUND = 5000  # cells
_PER_DECADE = 8  # of the first cells, where the loop acts


class Diagram:
    """One operating point of a family in a loop. `loop` has its nominal plant, and must be stable."""

    def __init__(self, family: Family, alternative: int, loop: Loop, with_setpoint: bool = False) -> None:
        self.family, self.alternative, self.loop = family, alternative, loop
        self.step = loop.plant.sample_time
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
        self.pid = PidBlock(pid, self.lifted) if pid else None
        self.at: dict[str, range] = {}
        self.blocks: list[tuple[str, str, Block]] = []
        self.with_setpoint = with_setpoint
        # Whether `Enclosure.blame` is a true bound. That of an inverse matrix, or of aliases, is an estimate.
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

    def _add(self, source: str, target: str, block: Block) -> None:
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
        self.sensor = Block([[sensor]], box, step, analogue=True) if sensor else None
        self.output = "output" if sensor and self.with_setpoint and not (step or self.lifted) else "y"
        if sensor and self.output == "y":
            rows = [
                [g * Formula.fixed(sensor) if isinstance(g, Formula) else g * sensor for g in row]
                for row in rows
            ]
        self._add("u", self.output, Block(rows, box, step, analogue=True, lifted=self.lifted))
        if self.output != "y":
            filters = [[(sensor or ONE) * float(i == j) for j in range(outputs)] for i in range(outputs)]
            self._add("output", "y", Block(filters, box, step, analogue=True))

    def _add_controller(self) -> None:
        controller, (outputs, inputs) = self.loop.controller, self.loop.plant.shape
        self.ports = ("sp", "pv", "op") if isinstance(controller, Network) else ("r", "y", "u")
        if isinstance(controller, Network) and not self.lifted:
            for k, (_, source, target, matrix) in enumerate(controller.links):
                block = Block(matrix.rows, self.box, self.step, analogue=False)
                if block.poles:  # they are the block's own, and no other block shares them
                    self._add(source, f"{k} out", block)
                    wires = [
                        [ONE * float(i == j) for j in range(block.shape[0])] for i in range(block.shape[0])
                    ]
                    self._add(f"{k} out", target, Block(wires, self.box, self.step, analogue=False))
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

    def cells(self, low: Array, high: Array) -> Cells:
        return Cells(low, high, self.reference, self.step, self._axes, self.box.nominal)
