"""What a test would do. Making a plan only reads."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from autotune.errors import InputError
from autotune.live.clocks import Clock
from autotune.live.devices.base import Device, Reading
from autotune.live.devices.simulated import Simulated
from autotune.live.guard import Guard, mode_fault
from autotune.live.log import Log
from autotune.live.noise import trend
from autotune.live.run import Run, conduct, swing
from autotune.live.setup import Setup
from autotune.live.start import FIRST_SHARE
from autotune.result import FORMAT

_READINGS, _SPACING = 20, 0.15  # for the noise: their number, and the most seconds between two


@dataclass(frozen=True)
class Plan:
    """`start` was read from the device, if there is one. `rehearsal` is the test on the guessed plant."""

    setup: Setup
    connected: bool
    start: Reading
    noise: float | None
    rehearsal: Run | None
    warnings: list[str] = field(default_factory=list)

    @property
    def rest(self) -> float:
        value = self.start.setpoint if self.setup.on_setpoint else self.start.output
        assert value is not None
        return value

    @property
    def safe(self) -> float:
        given = self.setup.table.safe_output
        return self.rest if given is None else given

    @property
    def moves(self) -> list[tuple[float, float]]:
        """The time and the value of each move of the rehearsal, apart from those between levels."""
        if not self.rehearsal:
            return []
        log = self.rehearsal.log
        rows = zip(log.time[1:], log.phase[1:], pairwise(log.moved), strict=True)
        return [
            (time, new) for time, phase, (old, new) in rows if new != old and not phase.startswith("going")
        ]

    def to_dict(self) -> dict[str, Any]:
        setup, run = self.setup, self.rehearsal
        signals = {key: value for key, value in self.start._asdict().items() if value is not None}
        plan = {
            **setup.table.written(),
            "kind": setup.table.kind,
            "moves": "setpoint" if setup.on_setpoint else "output",
            "sample_time": setup.sample_time,
            "step": setup.step,
            "first_move": FIRST_SHARE * setup.step,
            "safe_output": self.safe,
            "time_unit": setup.time_unit,
        }
        expected = run and {
            "ended": run.ended,
            "duration": run.log.time[-1],
            "measurement": swing(run.log.measurement),
            "output": swing(run.log.output),
            "moves": [list(move) for move in self.moves],
        }
        return {
            "format": FORMAT,
            "status": "planned",
            **({"signals": signals | {"noise": self.noise}} if self.connected else {}),
            "plan": plan | ({"expected": expected} if expected else {}),
            "warnings": self.warnings,
        }


def _noise(setup: Setup, device: Device, clock: Clock) -> float:
    values = []
    for _ in range(_READINGS):
        clock.pause(_SPACING if device.simulated else min(setup.sample_time * setup.seconds, _SPACING))
        values.append(device.read().measurement)
    if any(map(math.isnan, values)):
        raise InputError("a test cannot begin, since the device gives bad values for the measurement")
    return trend(range(_READINGS), values)[2]


def _assumed(setup: Setup) -> Reading:
    """Where a loop rests that we cannot read: as [scenario] says, or else in the middle of its limits."""
    output, measurement = (
        sum(limits) / 2 if (given := setup.scenario(key)) is None else given
        for key, limits in (("input_start", setup.outputs), ("output_start", setup.trips))
    )
    return Reading(measurement, output, measurement if setup.on_setpoint else None)


def plan_of(setup: Setup, device: Device | None) -> Plan:
    start, noise, warnings = _assumed(setup), None, list(setup.warnings)
    if device:
        guard = Guard(setup, device, clock := Clock(setup, device))
        start, noise = guard.start, _noise(setup, device, clock)
        start = start._replace(output=guard.value) if start.output is None else start
        if fault := mode_fault(setup, start):
            warnings.append(f"{fault}; --write is refused until you change it")
    rehearsal, guess = None, setup.guess
    if guess and (guess.controller or not setup.on_setpoint):
        rig = Simulated(setup) if isinstance(device, Simulated) else Simulated(setup, start, noise or None)
        rehearsal = conduct(setup, rig, lambda: Log(setup))
        if rehearsal.signal:
            raise KeyboardInterrupt
        if rehearsal.ended != "done":
            warnings.append(f"on the plant in this file, the test does not finish, since {rehearsal.reason}")
    if guess and guess.plant.G.unstable_poles.real.max(initial=0) > 0 and not setup.on_setpoint:
        warnings.append("the plant in this file is unstable, so test it in automatic, with device.setpoint")
    return Plan(setup, bool(device), start, noise, rehearsal, warnings)
