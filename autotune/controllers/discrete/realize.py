"""Turn any controller into difference equations, with anti-windup and a bumpless start.

Blocks follow Tustin's rule. When a limit acts, the command signal is corrected to the value that would
have asked for just what was applied (Hanus's conditioning). Models and decouplers then run on the real
input, and integrators track the correction with their own integral time.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from autotune.arrays import Array, rank
from autotune.controllers.base import Controller
from autotune.controllers.cascade import Cascade
from autotune.controllers.discrete.diagram import Diagram
from autotune.controllers.discrete.equations import Equations
from autotune.controllers.discrete.fast import ringing_warnings, without_instant_lags
from autotune.controllers.discrete.pid import add_pid, integral_times
from autotune.controllers.discrete.recurrence import Recurrence
from autotune.controllers.discrete.stability import unstable_modes
from autotune.controllers.feedforward import FedForward
from autotune.controllers.network import Network
from autotune.controllers.structures import feedback_of
from autotune.errors import InputError, located
from autotune.plant.matrix import TransferMatrix
from autotune.plant.statespace import StateSpace, state_space


@dataclass(frozen=True, eq=False)
class Discrete:
    """A controller at one sample time, in deviations from the point where it was started.

    The inputs of `system` are r, y and the cut, which is the limited value minus the wanted one. Its outputs
    are the wanted value, which does not depend on the cut, and then u. Its first states hold the part of each
    set point that is still being faded in after a start. After the outputs, y holds any inner measurement and
    then any measured disturbances.
    """

    system: Recurrence
    sample_time: float
    shape: tuple[int, int]  # (plant inputs, plant outputs)
    windup: tuple[str, ...]  # warnings that matter if the inputs have limits
    ringing: tuple[str, ...]  # warnings that the sample time is too long for a block
    cascade: bool = False

    @property
    def reads(self) -> int:
        """The length of y."""
        return len(self.system.outputs.T) - self.system.first_input - sum(self.shape)


def discretize(controller: Controller, sample_time: float, model: TransferMatrix | None = None) -> Discrete:
    """The discrete form of any controller but a schedule. `sample_time` is in the controller's time unit.

    With a `model` of a stable plant, anti-windup works by that model and not by conditioning.
    """
    if not 0 < sample_time < math.inf:
        raise InputError(f"the sample time must be a positive number, not {sample_time:g}")
    if isinstance(controller, Cascade | FedForward):
        feedback = feedback_of(controller)
        parts = [feedback.outer, feedback.inner] if isinstance(feedback, Cascade) else [feedback]
        return _wired(controller, [discretize(part, sample_time, model) for part in parts])
    diagram = Diagram.of(controller)
    system, windup = (
        (_shielded(diagram, sample_time, model), []) if model else _protected(diagram, sample_time)
    )
    ringing = ringing_warnings(diagram.network, sample_time)
    return Discrete(system, sample_time, controller.shape, tuple(windup), tuple(ringing))


def _wired(controller: Cascade | FedForward, parts: list[Discrete]) -> Discrete:
    """The parts of a feedback, outermost first, with any feedforward around them.

    What a limit cuts off a cascade's input goes to the outer PID as the change of the inner set point that
    would have asked for just what was applied. Its integrator then follows the inner measurement.
    """
    (inputs, outputs), step, feedback = controller.shape, parts[0].sample_time, feedback_of(controller)
    equations, count = (
        Equations(step),
        len(controller.disturbances) if isinstance(controller, FedForward) else 0,
    )
    r, y, inner, d, cut = (equations.inputs(n) for n in (outputs, outputs, len(parts) - 1, count, inputs))
    seen, added, both = equations.signals(outputs), equations.signals(inputs), equations.signals(2 * inputs)
    equations.add(seen, y)
    if isinstance(feedback, Cascade):
        setpoint, passed = equations.signals(1), equations.signals(1)
        equations.add(passed, cut, 1 / (feedback.inner.Kp.item() or feedback.inner.Ki.item() * step or 1.0))
        outer, own = (
            replace(part.system, labels=tuple(f"{role} {label}" for label in part.system.labels))
            for role, part in zip(("outer", "inner"), parts, strict=True)
        )
        equations.add(setpoint, equations.include(outer, r + seen + passed)[:1])
        equations.add(setpoint, added)
        equations.add(both, equations.include(own, setpoint + inner + cut))
    else:
        equations.add(both, equations.include(parts[0].system, r + seen + cut))
        equations.add(both, added + added)
    if isinstance(controller, FedForward):
        blocks = [("feedforward", controller.F, d, added)]
        if controller.expected:
            blocks += [
                ("disturbance model", -controller.expected.Gd, d, seen),
                ("model of its effect", -controller.expected.G, added, seen),
            ]
        for name, block, source, target in blocks:
            for i, row in enumerate(block.rows):
                part = TransferMatrix([[without_instant_lags(g, step) for g in row]])
                equations.tustin(state_space(part), source, [target[i]], f"{name}, row {i + 1}")
    windup, ringing = (
        tuple(dict.fromkeys(w for part in parts for w in getattr(part, key))) for key in ("windup", "ringing")
    )
    return Discrete(equations.solve(both), step, controller.shape, windup, ringing, len(parts) > 1)


def _shielded(diagram: Diagram, step: float, model: TransferMatrix) -> Recurrence:
    """Take the effect of the cut out of the measurement, so that the controller never meets a limit.

    The loop then stays stable whichever inputs are held, but recovers only as fast as the plant itself.
    """
    (inputs, outputs), equations = diagram.network.shape, Equations(step)
    r, y, cut = (equations.inputs(count) for count in (outputs, outputs, inputs))
    unlimited, u = equations.signals(outputs), equations.signals(inputs)
    none = equations.signals(diagram.network.sizes[diagram.command])
    wanted = equations.include(_assemble(diagram, step, None, 1), r + unlimited + none)[inputs:]
    equations.add(unlimited, y)
    equations.held(state_space(-model), cut, unlimited, "anti-windup model")
    equations.add(u, wanted)
    equations.add(u, cut)
    return equations.solve(wanted + u)


def _protected(diagram: Diagram, step: float) -> tuple[Recurrence, list[str]]:
    """The most exact anti-windup that leaves the controller stable while its outputs are held."""
    inputs = diagram.network.shape[0]
    exact = _conditioned(diagram, step)
    if exact and not unstable_modes(_saturated(exact, inputs)):
        return exact, []
    # The decoupler has no stable, causal inverse, so only its steady-state gain is inverted.
    back = np.linalg.pinv(diagram.forward_gain(1e-9 / _slowest(diagram.network, step)))
    for patience in (1, 4, 16):
        system = _assemble(diagram, step, back, patience)
        if not unstable_modes(_saturated(system, inputs)):
            return system, []
    warning = "this controller is unstable by itself while its outputs are at their limits; keep it off them"
    return exact or system, [warning]


def _conditioned(diagram: Diagram, step: float) -> Recurrence | None:
    """The form whose correction meets the limits exactly, if the command acts on them at once."""
    inputs = diagram.network.shape[0]
    system = _assemble(diagram, step, None, 1)
    count = diagram.network.sizes[diagram.command]
    effect = system.outputs[:inputs, -count:]
    if rank(effect) < inputs:
        return None
    outputs, increments, writes = (
        np.hstack([rows[:, :-count], rows[:, -count:] @ np.linalg.pinv(effect)])
        for rows in (system.outputs, system.increments, system.writes)
    )
    return _finished(diagram, replace(system, outputs=outputs, increments=increments, writes=writes))


def _finished(diagram: Diagram, system: Recurrence) -> Recurrence:
    """Make the wanted value free of the cut, and the limited one exactly their sum."""
    inputs, outputs = diagram.network.shape[0], system.outputs.copy()
    outputs[:inputs, -inputs:] = 0
    if diagram.limited == "u":
        outputs[inputs:, -inputs:] = np.eye(inputs)
    return replace(system, outputs=outputs)


def _saturated(system: Recurrence, inputs: int) -> Recurrence:
    """The controller on its own with every output held at a limit."""
    equations = Equations(1.0)
    rest = equations.inputs(system.outputs.shape[1] - system.first_input - inputs)
    cut = equations.signals(inputs)
    equations.add(cut, equations.include(system, rest + cut)[:inputs], -1.0)
    return equations.solve([])


def _assemble(diagram: Diagram, step: float, back: Array | None, patience: float) -> Recurrence:
    """The equations. `patience` multiplies the tracking times.

    Without `back`, the last inputs are the correction itself, which every reader of the command sees.
    With it they are the cut, the correction is `back` times the cut, and the forward links do not see it.
    """
    network, equations = diagram.network, Equations(step)
    inputs, outputs = network.shape
    signals = {name: equations.signals(size) for name, size in network.sizes.items()}
    fading = equations.states(outputs, "start")
    equations.add(fading, fading, np.expm1(-step / fade_times(network, step)))
    equations.add(signals["r"], fading, -1.0)
    equations.add(signals["r"] + signals["y"], equations.inputs(2 * outputs))

    command = signals[diagram.command]
    if back is None:
        correction, corrected = equations.inputs(len(command)), command
    else:
        correction, corrected = equations.signals(len(command)), equations.signals(len(command))
        equations.add(correction, equations.inputs(inputs), back)
        equations.add(corrected, command)
    equations.add(corrected, correction)

    for link in network.links:
        name, source, target, block = link
        reads = corrected if source == diagram.command and link not in diagram.forward else signals[source]
        for i, row in enumerate(block.rows):
            with located(f"block {name!r}"):
                for g in row:
                    g.require_realizable()
            part = TransferMatrix([[without_instant_lags(g, step) for g in row]])
            system = state_space(part)
            x = equations.tustin(system, reads, [signals[target][i]], f"{name or 'block'}, row {i + 1}")
            if system.unstable and target == diagram.command:
                gain = _tracking_gain(system, step, patience * _reset_time(part, step))
                equations.add(x[-system.unstable :], [correction[i]], gain)
    if network.pid:
        add_pid(equations, network.pid, signals, correction, patience)
    solved = equations.solve(signals[diagram.limited] + signals["u"])
    return solved if back is None else _finished(diagram, solved)


def _slowest(network: Network, step: float) -> float:
    roots = np.concatenate([edge.block.roots for edge in network.edges()])
    return float(np.max(1 / np.abs(roots), initial=step))


def fade_times(network: Network, step: float) -> Array:
    """How slowly an error at the start is let in. With its Ti, a PI moves by integral action alone."""
    times = np.zeros(network.shape[1])
    if network.pid and network.pid.shape[1] == len(times):
        times = integral_times(network.pid.Kp.T, network.pid.Ki.T)
    return np.where(times > 0, times, _slowest(network, step))


def _reset_time(row: TransferMatrix, step: float) -> float:
    """The slowest zero or pole of a row: Ti, if it is a PI."""
    return float(np.max(1 / np.abs(row.roots), initial=step))


def _tracking_gain(system: StateSpace, step: float, time: float) -> Array:
    """The observer gain, per step, that takes every unstable pole of one row to s = -1/`time` (Ackermann)."""
    n = system.unstable
    A, c = system.A[-n:, -n:] * time, system.C[0, -n:]
    # Tustin's form of the block, in increments per step and with `time` as the unit.
    middle = np.linalg.inv(np.eye(n) - A * step / time / 2)
    A, c = A @ middle, c @ middle
    seen = np.array([c @ np.linalg.matrix_power(A, k) for k in range(n)])
    gain = np.linalg.matrix_power(A + np.eye(n), n) @ np.linalg.solve(seen, np.eye(n)[:, -1:])
    return np.asarray(gain * step / time)
