"""The response of a controller's difference equations, as a function of s through z = exp(s T).

`controllers.discrete` writes the same equations out for the simulator and the exported code.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from autotune.arrays import Array
from autotune.controllers.base import Controller
from autotune.controllers.cascade import Cascade
from autotune.controllers.discrete.fast import without_instant_lags
from autotune.controllers.feedforward import Expected, FedForward
from autotune.controllers.network import Network
from autotune.controllers.pid import PID
from autotune.errors import InputError
from autotune.plant.matrix import TransferMatrix
from autotune.plant.sampled import in_steps, tustin


class TustinMatrix(TransferMatrix):
    """A block under Tustin's rule, whose dead times are delay lines with linear interpolation."""

    def __init__(self, block: TransferMatrix, step: float) -> None:
        super().__init__([without_instant_lags(g, step) for g in row] for row in block.rows)
        self._step = step
        self._lags, self._fractions = np.array([in_steps(term.delay, step) for term in self._terms]).T

    @cached_property
    def delays(self) -> Array:
        return np.asarray(self._step * self._lags)

    @cached_property
    def unstable_poles(self) -> Array:
        return TransferMatrix(self.rows).unstable_poles

    def _rational(self, s: Array) -> Array:
        value = super()._rational(tustin(s, self._step))
        if self._fractions.any():
            value = value * (1 + self._fractions[:, None] * np.expm1(-s * self._step))
        return value


class SampledPid(PID):
    """A PID under Tustin's rule. Its filter is at least half a step, which is the backward difference."""

    def __init__(self, pid: PID, step: float) -> None:
        super().__init__(pid.Kp, pid.Ki, pid.Kd, np.maximum(pid.Tf, step / 2), pid.b, pid.c)
        self.step = step

    def operator(self, s: Array) -> Array:
        return tustin(s, self.step)

    def replace(self, **changes: Any) -> PID:
        return SampledPid(super().replace(**changes), self.step)


class _SampledNetwork(Network):
    pass


class _SampledForward(FedForward):
    """A disturbance steps just after a scan, so it is read a whole sample late."""

    def __init__(self, design: FedForward, step: float) -> None:
        expected = design.expected and Expected(*(_block(G, step) for G in design.expected))
        super().__init__(as_run(design.feedback, step), design.disturbances, design.elements, expected)
        self.F, self._step = TustinMatrix(design.F, step), step

    def forward(self, s: Array) -> Array:
        return np.asarray(super().forward(s) * np.exp(-s * self._step)[:, None, None])


# Models and decouplers are shared by all the iterates of a search, which then share their responses too.
_BLOCKS: WeakKeyDictionary[TransferMatrix, dict[float, TustinMatrix]] = WeakKeyDictionary()


def _block(block: TransferMatrix, step: float) -> TustinMatrix:
    known = _BLOCKS.setdefault(block, {})
    if step not in known:
        known[step] = TustinMatrix(block, step)
    return known[step]


def as_run(controller: Controller, step: float) -> Controller:
    """The controller as it runs at this sample time. At a step of 0 it is continuous."""
    if not step or isinstance(controller, SampledPid | _SampledNetwork | _SampledForward):
        return controller
    if isinstance(controller, PID):
        return SampledPid(controller, step)
    if isinstance(controller, Cascade):
        return Cascade(SampledPid(controller.outer, step), SampledPid(controller.inner, step))
    if isinstance(controller, FedForward):
        return _SampledForward(controller, step)
    if not isinstance(controller, Network):
        raise InputError(f"a {controller.kind} controller is not a block diagram, so it has no discrete form")
    links = [link._replace(block=_block(link.block, step)) for link in controller.links]
    return _SampledNetwork(controller.kind, links, controller.pid and SampledPid(controller.pid, step))
