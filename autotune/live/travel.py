"""Take the measurement from one level to the next. The last move is to where the loop rests there."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from autotune.live.endings import Ended
from autotune.live.log import Log
from autotune.live.models import Model
from autotune.live.setup import Interval, Setup

_FILTER, _SLOWNESS, _STAY = 4, 6, 4  # in dead times. The first two give a gain margin of over 4
_AT_REST = 20  # samples, at the start of a level's record
_WEAKEST = 0.1  # of the model's gain: the least response on the way, for the output to go on
_NEAR = 0.01  # of the trips' range


class Move(NamedTuple):
    """The value to hold, and the one at which the plant would rest where it is now."""

    value: float
    rest: float


def _near(setup: Setup, level: float, noise: float) -> Interval:
    room = min(setup.trips.room(level, side) for side in (1, -1))
    reach = max(min(_NEAR * setup.trips.width, room / 10), noise)
    return Interval(level - reach, level + reach)


def is_at(setup: Setup, level: float, measurement: float) -> bool:
    return _near(setup, level, 0.0).holds(measurement)


def by_setpoint(
    setup: Setup, log: Log, model: Model, rest: float, level: float, noise: float
) -> Iterator[Move]:
    """The set point leads the measurement by at most half a step."""
    offset, arrived, dead_time = (
        rest - float(model.record.outputs[:_AT_REST].mean()),
        log.time[-1],
        model.dead_time,
    )
    y, lead = log.measurement[-1], setup.step / 2
    while log.time[-1] - arrived < _STAY * dead_time:
        y += (log.measurement[-1] - y) * -math.expm1(-setup.sample_time / dead_time)
        here = y + offset
        yield Move(value := Interval(here - lead, here + lead).clip(level), here)
        if value != level or not _near(setup, level - offset, 3 * noise).holds(y):
            arrived = log.time[-1]
    yield Move(level, level)


def _require_response(marks: list[tuple[float, float]], step: float, gain: float) -> None:
    """`marks` are the output and the measurement on the way. Without an answer, the output must not go on."""
    u, y = marks[-1]
    u0, y0 = next((mark for mark in reversed(marks) if abs(u - mark[0]) > 0.75 * step), (u, y))
    if u != u0 and (y - y0) / (u - u0) / gain < _WEAKEST:
        raise Ended(
            "no_response",
            f"the measurement stays near {y:.4g} while the output goes from {u0:.4g} to {u:.4g}; "
            "the valve or the sensor may be stuck",
        )


def by_output(
    setup: Setup, log: Log, model: Model, rest: float, level: float, noise: float
) -> Iterator[Move]:
    """A slow proportional move of at most half a step, from the output at which the plant would rest.

    For a lag or an integrator, dy/dt = rate (u - that output), and a test shows the rate far better than the
    gain. So that output is observed from u and dy/dt, through a filter.
    """
    element, sample = model.element, setup.sample_time
    # The first lag is the plant's own. An oscillation must not be excited, so it counts as dead time.
    damping = element.values.get("zeta", 1.0)
    ringing = element.values["T"] / damping if damping < 1 else 0.0
    lag = 1.0 if element.integrating else 0.0 if ringing and len(element.lags) == 2 else element.lags[0]
    dead_time = model.dead_time + ringing + max(element.values.get("lead", 0.0), 0.0)
    slow = _FILTER * dead_time
    gain = (lag + (0 if element.integrating else dead_time + slow)) / element.gain / (_SLOWNESS * dead_time)
    share, late = -math.expm1(-sample / slow), max(round(dead_time / sample), 1)
    sent = deque(([log.output[0]] * late + log.output[:-1])[-late:], late)
    u, y = rest, float(sum(log.measurement[-late:]) / len(log.measurement[-late:]))
    near, push, arrived = _near(setup, level, noise), Interval(-setup.step / 2, setup.step / 2), log.time[-1]
    began, free, stuck, marks = arrived, arrived, y, [(u, y)]
    while log.time[-1] - arrived < _STAY * dead_time:
        error = log.measurement[-1] - y
        u, y = u + share * (sent[0] - u), y + share * error
        rest = setup.outputs.clip(u - lag / element.gain * share * error / sample)
        wanted = rest + push.clip(gain * (level - log.measurement[-1]))
        yield Move(wanted, rest)
        sent.append(log.output[-2])
        if log.time[-1] < began + 2 * slow:  # the filter has yet to catch up
            marks = [(u, y)]
        elif abs(u - marks[-1][0]) > setup.step / 8:
            marks.append((u, y))
            _require_response(marks, setup.step, element.gain * (slow if element.integrating else 1))
        if not near.holds(y):
            arrived = log.time[-1]
        if setup.outputs.holds(wanted) or abs(level - y) < 0.9 * abs(level - stuck):
            free, stuck = log.time[-1], y
        elif log.time[-1] - free > max(_SLOWNESS * slow, model.record.time[-1] - model.record.time[0]):
            raise Ended(
                "level_not_reached",
                f"the level {level:g} is out of reach; with the output at {log.output[-2]:g}, "
                f"the measurement stays near {y:.4g}",
            )
    yield Move(u, u)
