"""How a test begins at each level: it waits for rest, and then sees what a small move does.

Each function is a generator, which yields the next value to hold, and is resumed at the next sample.
"""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from autotune.live.endings import Ended
from autotune.live.log import Log
from autotune.live.noise import Sensor, trend
from autotune.live.setup import Setup

FIRST_SHARE = 0.25  # of the step, with which a test begins
# Shares of the way from rest to a trip: the swing to aim for, and where to turn back.
AIM, TURN = 0.25, 0.5
_HARMLESS = 0.02  # the same, for a drift during the longest wait
_REST = (30, 150)  # samples: the least wait, for a short and a long test
_LONGEST_REST, _PATIENCE = 0.15, 0.04  # of the time for one level
_SHOWS = 4  # standard deviations of the noise, from which a change is a response
SETTLED = 0.25  # of a response: the most that it may still have gained in the second half of its time


class Rest(NamedTuple):
    """Where the loop rests: the `value` that the test writes, the measurement, its drift and the output."""

    value: float
    level: float
    drift: float
    output: float

    def most(self, setup: Setup, side: int) -> float:
        """The largest move to this side. A set point stays well inside the trips."""
        return min(setup.step, setup.limits.room(self.value, side) * (TURN if setup.on_setpoint else 1))


class Response(NamedTuple):
    """What a move of `size` to one `side` did, from the row `first` on."""

    first: int
    side: int
    size: float
    change: float
    answer: float  # the time in which it showed
    length: float  # and in which it levelled off, or had to end
    stayed: bool  # whether it then stayed level for as long again, which an inverse response does not


def wait_for_rest(
    setup: Setup, log: Log, sensor: Sensor, value: float, time: float, briefly: bool
) -> Generator[float, None, Rest]:
    """The level may take this much `time`. A drift that does not end is left to the fit."""
    first, longest, trips = len(log), _LONGEST_REST * time, setup.trips
    fewest = int(np.clip(time / setup.sample_time / 100, *_REST))
    due, room = fewest, min(trips.room(log.measurement[-1], side) for side in (1, -1))
    while True:
        yield value
        if (taken := len(log) - first) < due:
            continue
        due, rows = taken + 1 + taken // 20, slice(len(log) - max(fewest, taken // 2), None)
        level, slope, scatter = trend(log.time[rows], log.measurement[rows])
        sensor.at_rest(log.measurement[rows], scatter)
        output = float(np.mean(log.output[rows][:-1]))
        if abs(slope) * (log.time[-1] - log.time[rows][0]) < 2 * sensor.noise:
            return Rest(value, float(np.mean(log.measurement[rows])), 0.0, output)
        waited, start = log.time[-1] - log.time[first], log.measurement[first]
        slowing = abs(slope) * waited < 0.8 * abs(level - start)
        # An integrator that is out of balance never rests, and the test needs the room.
        crowded = trips.used(start, level) > (AIM if slowing else AIM / 3)
        if briefly or crowded or waited > longest or abs(slope) * longest < _HARMLESS * room:
            return Rest(value, level, slope, output)


def _unanswered(setup: Setup, size: float, time: float, frozen: bool) -> Ended:
    move = f"a move of {size:g} in the {setup.moved} for {setup.moment(time)}"
    if frozen:
        return Ended("frozen", f"the measurement is frozen; it has not changed with {move}")
    return Ended("no_response", f"the measurement shows only noise after {move}; allow a larger step")


def first_move(
    setup: Setup, log: Log, sensor: Sensor, rest: Rest, time: float
) -> Generator[float, None, Response]:
    """Hold a small move toward the wider side, doubled while nothing answers, until a response forms."""
    side = max((1, -1), key=lambda side: (rest.most(setup, side), setup.limits.room(rest.value, side)))
    most, first, patience = rest.most(setup, side), len(log), max(_PATIENCE * time, 20 * setup.sample_time)
    size, began, raised = FIRST_SHARE * most, log.time[-1], log.time[-1]
    seen = settled = math.inf  # when the response first showed, and when it levelled off
    while True:
        yield rest.value + side * size
        now, y = log.time[-1], log.measurement[-1]
        lasted = now - began
        base = rest.level + rest.drift * lasted
        change = log.mean(now, max(lasted / 8, 2 * setup.sample_time)) - base
        if abs(change) > _SHOWS * sensor.noise:
            seen = min(seen, lasted)
            if lasted > 2 * seen and log.has_settled(began, base, SETTLED, sensor.noise):
                settled = min(settled, lasted)
            elif lasted > 1.1 * settled:
                settled = math.inf
            ahead = y + max((y - log.mean(began + lasted / 2, lasted / 8)) / change, 0) * change
            if setup.trips.used(rest.level, ahead) > TURN or lasted > min(2 * settled, patience + 3 * seen):
                break
        elif now - raised > 2 * patience and size < most:
            size, raised, seen = min(2 * size, most), now, math.inf
        elif now - raised > 4 * patience:
            raise _unanswered(setup, size, now - raised, sensor.repeated >= len(log) - first)
    rise = (np.array(log.measurement[first - 1 :]) - rest.level) / change
    before = np.flatnonzero(rise <= np.clip(3 * sensor.noise / abs(change), 0.15, 0.6)).max(initial=0)
    answer = log.time[first - 1 + before] - began + setup.sample_time
    return Response(first, side, size, change, answer, min(lasted, settled), lasted > 2 * settled)
