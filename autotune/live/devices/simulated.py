"""The file's own [plant] and [scenario] as a device, whose time passes without waiting."""

from __future__ import annotations

from collections import deque

import numpy as np
from scipy.integrate import cumulative_trapezoid

from autotune.arrays import Array
from autotune.controllers.discrete.equations import Equations
from autotune.controllers.discrete.realize import discretize
from autotune.controllers.discrete.recurrence import Recurrence
from autotune.errors import InputError
from autotune.fitting.valve import moved
from autotune.live.devices.base import Device, Reading
from autotune.live.setup import Interval, Setup
from autotune.plant.model import Plant
from autotune.plant.statespace import state_space
from autotune.problem.case import Case
from autotune.problem.scenario import Signals


class _Running:
    """A recurrence, one sample at a time."""

    def __init__(self, system: Recurrence) -> None:
        self._system, self._x = system, np.zeros(system.states)
        self._lines = [deque([0.0] * length, length) for length in system.lengths]
        self._taps = [0.0] * len(system.taps)

    def outputs(self, *inputs: float) -> Array:
        """Inputs that are left out are zero."""
        known = [*self._x, *self._taps, *inputs]
        return np.asarray(self._system.outputs[:, : len(known)] @ known)

    def advance(self, *inputs: float) -> None:
        known = np.array([*self._x, *self._taps, *inputs])
        self._x = self._x + self._system.increments[:, : len(known)] @ known
        for line, value in zip(self._lines, self._system.writes[:, : len(known)] @ known, strict=True):
            line.append(value)
        self._taps = [self._lines[line][-lag] for line, lag in self._system.taps]


def _held(plant: Plant, step: float) -> _Running:
    """From the input and any disturbances to the output."""
    equations, both = Equations(step), plant.with_disturbances
    sources, y = equations.inputs(both.shape[1]), equations.signals(1)
    equations.held(state_space(both), sources, y, "plant")
    return _Running(equations.solve(y))


class _Varying:
    """A plant whose model changes with its output, between the models at several levels.

    Each model's response is divided by its gain, and those nearest the present level are blended. The result
    goes through the curve whose slope is the gain at each level, so the steady state depends on no history.
    """

    def __init__(self, case: Case, step: float, start: float, trips: Interval) -> None:
        plants = [case.family.frozen_at(level).nominal for level in case.points] or [case.plant]
        self._levels, self._models = case.points or [start], [_held(plant, step) for plant in plants]
        self._gains = np.array([plant.G[0, 0].terms[0].gain if case.points else 1.0 for plant in plants])
        if np.ptp(np.sign(self._gains)):
            raise InputError("plant: a simulated plant's gain cannot change its sign between its levels")
        far = 1e6 * trips.width
        self._y = np.unique([trips.low - far, *np.linspace(*trips, 2001), start, trips.high + far])
        reached = cumulative_trapezoid(1 / np.interp(self._y, self._levels, np.abs(self._gains)), self._y)
        self._reached = np.r_[0, reached] - np.interp(start, self._y, np.r_[0, reached])
        self.output = start

    def advance(self, *inputs: float) -> None:
        for model in self._models:
            model.advance(*inputs)
        responses = [model.outputs()[0] for model in self._models] / np.abs(self._gains)
        blend = np.interp(self.output, self._levels, responses)
        self.output = float(np.interp(blend, self._reached, self._y))


class Simulated(Device):
    """It begins at rest. In a test on the set point, the file's [controller] runs at the test's samples."""

    simulated = True

    def __init__(self, setup: Setup, start: Reading | None = None, noise: float | None = None) -> None:
        """`start` and `noise` stand in for those of [scenario]."""
        if not (case := setup.guess):
            raise InputError("a simulated device needs a model in [plant]")
        self._step, self._controller = setup.sample_time, None
        signals = Signals(case.inputs, case.outputs, case.disturbances)
        table = case.scenario.model_copy(update={"events": case.scenario.events or []})
        if start:
            table = table.model_copy(
                update={"input_start": [start.output], "output_start": [start.measurement]}
            )
        self._scenario = scenario = table.scenario(case.plant, lambda: 1.0, signals)
        self._u0, self._y0 = float(scenario.input_start[0]), float(scenario.output_start[0])
        self._noise = float(scenario.noise[0]) if noise is None else noise
        self._plant, self._disturbances = _Varying(case, self._step, self._y0, setup.trips), len(signals[2])
        if setup.on_setpoint:
            if not case.controller:
                raise InputError(
                    "a simulated test on the set point needs the [controller] that is in service"
                )
            pid = case.controller.without_feedforward.at(self._y0)
            self._controller = _Running(discretize(pid.on(case.plant), self._step).system)
        self._random, self._time = np.random.default_rng(scenario.seed), 0.0
        self._demand = self._limited = self._position = self._u0
        self._setpoint, self._measurement = self._y0, self._measured()

    def _measured(self) -> float:
        return self._plant.output + self._noise * self._random.standard_normal()

    def read(self) -> Reading:
        return Reading(self._measurement, self._demand, self._setpoint if self._controller else None)

    def write(self, value: float) -> None:
        if self._controller:
            self._setpoint = value
        else:
            self._demand = value

    def _within_limits(self, wanted: float) -> float:
        low, high, rate = (float(limit[0]) for limit in self._scenario.limits)
        reach = Interval(self._limited - rate * self._step, self._limited + rate * self._step)
        return Interval(low, high).clip(reach.clip(wanted))

    def advance(self, time: float) -> None:
        scenario = self._scenario
        if self._controller:
            signals = self._setpoint - self._y0, self._measurement - self._y0
            wanted = self._u0 + float(self._controller.outputs(*signals)[0])
            self._demand = self._within_limits(wanted)
            self._controller.advance(*signals, self._demand - wanted)
        self._limited = self._within_limits(self._demand)
        faults = float(np.sum(scenario.stiction)), float(np.sum(scenario.backlash))
        self._position = moved(self._position, self._limited, *faults)
        edges = np.array([self._time, self._time + self._step])
        load, disturbances = (
            scenario.over("load", 1, edges),
            scenario.over("disturbance", self._disturbances, edges),
        )
        self._plant.advance(self._position - self._u0 + load[0, 0], *disturbances[0])
        self._time, self._measurement = edges[1], self._measured()
