"""Run a controller against a plant through a scenario."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from autotune.analysis.integrity import windup_model
from autotune.analysis.loop import Loop
from autotune.analysis.sampled import hidden_modes
from autotune.arrays import Array
from autotune.controllers.base import Controller
from autotune.controllers.discrete.limits import Limits
from autotune.controllers.discrete.realize import Discrete, discretize
from autotune.controllers.discrete.running import Running
from autotune.controllers.network import pid_of
from autotune.errors import InputError
from autotune.plant.model import Plant
from autotune.simulation.processes import (
    Breakdown,
    LinearProcess,
    NonlinearProcess,
    Process,
    with_disturbances,
)
from autotune.simulation.scenario import Scenario
from autotune.simulation.trace import Trace

if TYPE_CHECKING:
    from autotune.plant.nonlinear import NonlinearPlant

FIRST_STEPS = 1000  # also the number of noise values that a continuous controller meets
MAX_HALVINGS = 7
MAX_SAMPLES = 2_000_000
TOLERANCE = 0.001  # between two successive runs, as a share of each output's range
_DIVERGED = 1e100


def run(
    plant: Plant, controller: Controller, scenario: Scenario, model: NonlinearPlant | None = None
) -> Trace:
    """Simulate `plant`, or the nonlinear `model` with the sample time and filter of `plant`.

    A sampled controller meets the exact response of a linear plant to held inputs. Without a sample time,
    the step is halved until the outputs no longer change.
    """
    if controller.shape != plant.shape[::-1]:
        raise InputError("the controller does not have the plant's number of inputs and outputs")
    shield = None
    if np.isfinite(scenario.limits).any():
        shield = windup_model(
            Loop(plant, controller), plant.sample_time or scenario.duration / FIRST_STEPS / 16
        )

    def once(step: float, every: int) -> Trace:
        discrete = discretize(controller, plant.sample_time or step, shield)
        return _once(plant, discrete, scenario, model, step, every)

    if plant.sample_time:
        every = _steps_per_sample(scenario.duration, plant.sample_time)
        trace = once(plant.sample_time / every, every)
    else:
        trace = _refined(once, scenario.duration, plant, _can_jump(plant, controller))
    if model is None and hidden_modes(with_disturbances(plant)):
        note = "outputs share an unstable pole behind different dead times, so rounding errors grow"
        return replace(trace, warnings=(*trace.warnings, note))
    return trace


def _steps_per_sample(duration: float, sample_time: float) -> int:
    """More than one where samples are few, so that the plant is also seen between them."""
    samples = duration / sample_time
    if not 1 <= samples <= MAX_SAMPLES:
        raise InputError(
            f"a duration of {duration:g} is {samples:.3g} samples of {sample_time:g}; "
            f"a simulation takes from 1 to {MAX_SAMPLES:,}"
        )
    return math.ceil(FIRST_STEPS / samples)


def _can_jump(plant: Plant, controller: Controller) -> bool:
    pid = pid_of(controller)
    impulses = bool(pid and not pid.shortest_filter)
    return any(g.relative_degree <= impulses for row in with_disturbances(plant).rows for g in row)


def _refined(once: Callable[[float, int], Trace], duration: float, plant: Plant, jumps: bool) -> Trace:
    trace = once(duration / FIRST_STEPS, 1)
    for halvings in range(1, MAX_HALVINGS + 1):
        coarse, trace = trace, once(trace.step / 2, 2**halvings)
        if not (coarse.complete or trace.complete) and halvings > 2:
            return trace
        change = _change(coarse, trace, plant, jumps) if coarse.complete and trace.complete else math.inf
        if change <= TOLERANCE:
            return trace
    note = (
        f"halving the step to {trace.step:.3g} still moved the outputs by {min(change, 1):.1%}; "
        "simulate a shorter duration, or give a sample time"
    )
    return replace(trace, warnings=(*trace.warnings, note))


def _change(coarse: Trace, fine: Trace, plant: Plant, jumps: bool) -> float:
    change = np.abs(coarse.y - (fine.y[::2] + fine.y[1::2]) / 2)
    ranges = np.ptp(np.vstack([fine.y, fine.r]), axis=0) / plant.spans[0]
    # An output that a decoupler keeps still is judged by the others.
    scale = np.maximum(ranges, 0.1 * ranges.max()) * plant.spans[0]
    # An output is uncertain for one step after a jump, however short the step.
    return float((np.quantile(change, 0.98 if jumps else 1, axis=0) / np.where(scale > 0, scale, 1)).max())


def _once(
    plant: Plant,
    discrete: Discrete,
    scenario: Scenario,
    model: NonlinearPlant | None,
    step: float,
    every: int,
) -> Trace:
    """One run. The noise changes once in `every` steps, and so does the output of a sampled controller."""
    (outputs, inputs), held = plant.shape, bool(plant.sample_time)
    disturbances = len(model.d) if model else with_disturbances(plant).shape[1] - inputs
    u0, y0, (low, high, rate) = scenario.input_start, scenario.output_start, scenario.limits
    running = Running(discrete, Limits(low - u0, high - u0, rate))
    process = NonlinearProcess(model, plant, step, held) if model else LinearProcess(plant, step, held)

    count = round(scenario.duration / step)
    edges = np.arange(count + 1) * step
    r = scenario.at("setpoint", outputs, edges[:-1]) if held else scenario.mean("setpoint", outputs, edges)
    load, d = scenario.mean("load", inputs, edges), scenario.mean("disturbance", disturbances, edges)
    draws = np.random.default_rng(scenario.seed).standard_normal((math.ceil(count / every), outputs))
    outside = np.hstack([load, d, scenario.noise * draws.repeat(every, axis=0)[:count]])
    rows, failure = _steps(running, process, r, outside, every if held else 1)

    n = len(rows)
    if not n:
        raise InputError(f"the simulation cannot take its first step: {failure}")
    y, measured, u, cut = np.split(rows, np.cumsum([outputs, outputs, inputs]), axis=1)
    warnings = [*(discrete.windup if np.isfinite(scenario.limits).any() else ())]
    warnings += discrete.ringing if held else ()
    warnings += [f"{failure}; the run ends at time {n * step:.4g}"] if failure else []
    t, u = edges[:n] + (0 if held else step / 2), np.clip(u + u0, low, high)
    signals = (t, r[:n] + y0, y + y0, measured + y0, u, load[:n], d[:n], cut != 0)
    return Trace(*signals, step, scenario, complete=not failure, warnings=tuple(warnings))


def _steps(running: Running, process: Process, r: Array, outside: Array, every: int) -> tuple[Array, str]:
    """A row of y, measurement, u and cut for each step, and the reason if they end early."""
    outputs, inputs = process.direct.shape
    rows = np.zeros((len(r), 2 * (outputs + inputs)))
    ys, measurements, us, cuts = np.split(rows, np.cumsum([outputs, outputs, inputs]), axis=1)
    closure = running.closure(process.direct) if process.direct.any() else None
    seen = u = np.zeros(0)
    with np.errstate(all="ignore"):
        for k in range(len(r)):
            measured = process.measure(outside[k])
            if closure:
                measured = closure(r[k], measured)
            if k % every == 0:
                seen, u = measured, running.step(r[k], measured)
            try:
                ys[k] = process.advance(u)
            except Breakdown as error:
                return rows[:k], str(error)
            measurements[k], us[k], cuts[k] = seen, u, running.cut
            if k % 64 == 0 and not np.abs(rows[k]).max() < _DIVERGED:
                break
    lost = np.flatnonzero(~(np.abs(rows) < _DIVERGED).all(axis=1))
    return (rows[: lost[0]], "the loop diverges") if len(lost) else (rows, "")
