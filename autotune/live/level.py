"""The moves of a test at one level: wait for rest, find the direction, and then swing to and fro.

The moves need no model. Each method that takes time is a generator, which yields the next value to hold
and is resumed at the next sample.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Generator
from itertools import count, groupby

import numpy as np
from scipy.signal import max_len_seq

from autotune.live.endings import Ended
from autotune.live.log import Log
from autotune.live.models import Model
from autotune.live.noise import Sensor, trend
from autotune.live.setup import Setup

Moves = Generator[float, None, None]

FIRST_SHARE = 0.25  # of the step, with which a test begins
HYSTERESIS = 3.5  # standard deviations of the noise
_REST = (30, 150)  # samples: the least wait, for a short and a long test
_LONGEST_REST, _PATIENCE = 0.15, 0.04  # of the time for one level
# Shares of the way from rest to a trip: the swing to aim for, where to turn back, and where to move less.
_AIM, _TURN, _TOO_FAR = 0.25, 0.5, 0.7
_HARMLESS = 0.02  # the same, for a drift during the longest wait
_SETTLED = 0.25  # of a response: the most that it may still have gained in the second half of its time
_SLOW = (3, 4)  # of a relay's six holds, those of a slow cycle, which shows the lower frequencies
_BITS = [len(list(run)) for _, run in groupby(max_len_seq(5, [1, 0, 0, 1, 1])[0])]  # in each hold of a PRBS


class Level:
    """`rest` is where the output, or the set point, rests. `holds` counts the sides that were held."""

    def __init__(self, setup: Setup, log: Log, sensor: Sensor, rest: float, time: float, sign: float) -> None:
        """The level may take this much `time`. `sign` is that of the plant's gain, or 0 if not known."""
        self._setup, self._log, self._sensor, self._time = setup, log, sensor, time
        self.rest, self._sign = rest, 1.0 if setup.on_setpoint else sign
        self._given = self._sure = bool(
            self._sign
        )  # whether the sign was known before, and whether it is now
        self._most = {side: self._largest(side) for side in (1, -1)}
        self._forward = max((1, -1), key=lambda side: (self._most[side], setup.limits.room(rest, side)))
        self._size = FIRST_SHARE * self._most[self._forward]
        # A relay of 2 to 1 spends longer on one side, which shows the plant's gain.
        self._shares = {self._forward: 1.0, -self._forward: 0.5 if setup.table.kind == "relay" else 1.0}
        self.phase, self.holds = "rest", 0
        self.answer = self.first_hold = (
            math.inf
        )  # the times in which a move shows, and for which the first lasted
        self.level = self._centre = self._output = self._drift = self._reach = 0.0

    def _largest(self, side: int) -> float:
        room = self._setup.limits.room(self.rest, side)
        return min(self._setup.step, room * (_TURN if self._setup.on_setpoint else 1))

    def _move(self, side: int) -> float:
        return min(self._size * self._shares[side], self._most[side])

    @property
    def _now(self) -> float:
        return self._log.time[-1]

    def _recent(self, time: float, span: float = 0.0) -> float:
        """The mean measurement over a `span` up to this time, and over at least one sample."""
        last = min(bisect_left(self._log.time, time), len(self._log) - 1)
        first = max(min(bisect_left(self._log.time, time - span), last), last - 50)
        return sum(self._log.measurement[first : last + 1]) / (last + 1 - first)

    def _has_settled(self, began: float, start: float, share: float = _SETTLED) -> bool:
        lasted = self._now - began
        now, earlier = (self._recent(time, lasted / 8) for time in (self._now, began + lasted / 2))
        return abs(now - earlier) <= share * abs(now - start) + self._sensor.noise / 2

    def _nears_trip(self, direction: float, share: float) -> bool:
        """Whether the measurement is set to take this share of its room before a move could show."""
        y, back = self._log.measurement[-1], self._now - self.answer
        ahead = y + direction * max(direction * (y - self._recent(back, self.answer / 4)), 0)
        return direction * (ahead - self.level) > share * self._setup.trips.room(self.level, direction)

    def wait_for_rest(self, briefly: bool) -> Moves:
        """A drift that does not end is accepted in the end, since the fit can allow for it."""
        log, first, longest = self._log, len(self._log), _LONGEST_REST * self._time
        fewest = int(np.clip(self._time / self._setup.sample_time / 100, *_REST))
        due, room = fewest, min(self._setup.trips.room(log.measurement[-1], side) for side in (1, -1))
        for taken in count(1):
            yield self.rest
            if taken < due:
                continue
            due, rows = taken + 1 + taken // 20, slice(len(log) - max(fewest, taken // 2), None)
            self.level, slope, scatter = trend(log.time[rows], log.measurement[rows])
            self._sensor.at_rest(log.measurement[rows], scatter)
            steady = abs(slope) * (self._now - log.time[rows][0]) < 2 * self._sensor.noise
            harmless = abs(slope) * longest < _HARMLESS * room
            # An integrator that is out of balance never rests, and the test needs the room.
            used, whole = (
                self._setup.trips.used(log.measurement[first], self.level),
                self._now - log.time[first],
            )
            slowing = abs(slope) * whole < 0.8 * abs(self.level - log.measurement[first])
            if steady or harmless or briefly or whole > longest or used > (_AIM if slowing else _AIM / 3):
                break
        self.level = float(np.mean(log.measurement[rows])) if steady else self.level
        self._centre, self._drift = self.level, 0.0 if steady else slope
        self._output = float(np.mean(log.output[rows][:-1]))

    def find_direction(self) -> Moves:
        """Hold a small move, doubled while nothing answers, until the response has taken shape."""
        setup, log, side, self.phase = self._setup, self._log, self._forward, "first move"
        began = raised = self._now
        first, patience = len(log), max(_PATIENCE * self._time, 20 * setup.sample_time)
        seen = settled = math.inf  # when the response first showed, and when it levelled off
        while True:
            yield self.rest + side * self._move(side)
            lasted, noise = self._now - began, self._sensor.noise
            base = self.level + self._drift * lasted
            change = self._recent(self._now, max(lasted / 8, 2 * setup.sample_time)) - base
            if abs(change) > 4 * noise:
                seen = min(seen, lasted)
                if lasted > 2 * seen and self._has_settled(began, base):
                    settled = min(settled, lasted)
                elif lasted > 1.1 * settled:
                    settled = math.inf
                y, midway = log.measurement[-1], self._recent(began + lasted / 2, lasted / 8)
                far = setup.trips.used(self.level, y + max((y - midway) / change, 0) * change) > _TURN
                # The dip of an inverse response looks settled too, until it turns back.
                if far or lasted > min(2 * settled, patience + 3 * seen):
                    break
            elif self._now - raised > 2 * patience and self._size < self._most[side]:
                self._size, raised, seen = min(2 * self._size, self._most[side]), self._now, math.inf
            elif self._now - raised > 4 * patience:
                cause = (
                    f"a move of {self._size:g} in the {setup.moved} for {setup.moment(self._now - raised)}"
                )
                if self._sensor.repeated >= len(log) - first:
                    raise Ended("frozen", f"the measurement is frozen; it has not changed with {cause}")
                raise Ended(
                    "no_response", f"the measurement shows only noise after {cause}; allow a larger step"
                )
        if not self._sure:
            self._sign, self._sure = side * math.copysign(1, change), lasted > 2 * settled
        rise = (np.array(log.measurement[first - 1 :]) - self.level) / change
        late = np.flatnonzero(rise <= max(0.15, min(3 * noise / abs(change), 0.6)))
        self.answer = max(log.time[first - 1 + late.max(initial=0)] - began, 0) + setup.sample_time
        self.first_hold = min(lasted, settled)
        if (
            self._most[-side] < self._size / 4
        ):  # the output rests at a limit, so the swing must lie to one side
            self._centre = self.level + 0.7 * change
        else:
            self._adapt(first, _AIM)

    def _reverse(self, lasted: float) -> None:
        """What answered the first move was an inverse response, which `lasted` about this long."""
        self._sign, self.answer = -self._sign, max(self.answer, lasted / 2)
        self.first_hold, self.holds = max(self.first_hold, lasted), 0
        self._size = min(self._size, FIRST_SHARE * self._most[self._forward])

    def agrees_with(self, model: Model) -> bool:
        """Whether the moves go by the sign of this fair model. If theirs was a guess, it is corrected."""
        agrees = self._setup.on_setpoint or model.element.gain * self._sign > 0
        if not (agrees or self._given):
            self._reverse(2 * model.dead_time)
        self._sure = True
        return agrees

    def _hold(self, side: int, k: int) -> Moves:
        """Hold one side for long enough, or until a trip nears. A relay also waits to pass the centre."""
        crosses = self._setup.table.kind == "relay"
        log, trips, began = self._log, self._setup.trips, self._now
        since, start = began, log.measurement[-1]
        direction = side * self._sign
        worst, turned = direction * start, began
        while True:
            yield self.rest + side * self._move(side)
            if direction != side * self._sign:
                return
            y, band = log.measurement[-1], HYSTERESIS * self._sensor.noise
            if direction * y < worst - band / 2:
                worst, turned = direction * y, self._now
            needed = band if crosses else -_AIM * trips.room(self._centre, -direction)
            short = needed - direction * (y - self._centre)
            if short < 0:
                if self._is_enough(k, began) or self._nears_trip(direction, _TURN):
                    self.answer = max(self.answer, min(turned - began, self.first_hold))
                    return
                continue
            waited = self._now - since
            progress = direction * (
                self._recent(self._now, waited / 8) - self._recent(since + waited / 2, waited / 8)
            )
            away = progress < -band / 2 and direction * (y - start) < -band
            urgent = away and waited > 2 * self.answer and self._nears_trip(-direction, _TOO_FAR)
            if not urgent and (
                waited < 4 * self.answer + 10 * self._setup.sample_time or progress > short / 3
            ):
                continue
            if away and not self._sure and side == self._forward:  # as the first move would in the end
                self._reverse(waited)
                return
            if self._move(side) < self._most[side]:
                self._shares[side], since = (4 if away else 2) * self._shares[side], self._now
            elif not away:  # this side cannot take it further
                gained = max(direction * y - worst, 0)
                self._centre = y - direction * min(band + 0.3 * gained, 0.7 * gained)
                return

    def _adapt(self, first: int, aim: float) -> None:
        """Scale the moves, so that the swing from the row `first` on becomes the `aim`."""
        setup, y, u = self._setup, self._log.measurement[first:], self._log.output[first:]
        band = HYSTERESIS * self._sensor.noise
        peak = max(setup.trips.used(self.level, end) for end in (min(y), max(y)))
        swing = max(
            (side * (end - self._centre) - band) / setup.trips.room(self._centre, side)
            for side, end in ((-1, min(y)), (1, max(y)))
        )
        if setup.on_setpoint:
            valve = max(setup.outputs.used(self._output, end) for end in (min(u), max(u)))
            peak, swing = max(peak, valve), max(swing, valve * aim / _TURN)
        self._reach = max(
            swing / self._size, self._reach if setup.table.kind == "prbs" else 0, 1e-9 / self._size
        )
        if peak > _TOO_FAR:
            self._size *= _TURN / peak
        elif aim > 1.4 * self._reach * self._size:
            most = self._most[self._forward] / self._shares[self._forward]
            self._size = max(min(aim / self._reach, 2 * self._size, most), self._size)

    def _is_enough(self, k: int, began: float) -> bool:
        """Whether hold number `k` has lasted long enough."""
        kind, lasted = self._setup.table.kind, self._now - began
        if kind == "relay":
            return k % 6 not in _SLOW or lasted >= max(self.first_hold, 4 * self.answer)
        if kind == "prbs":
            return lasted >= _BITS[k % len(_BITS)] * 1.5 * self.answer
        return lasted > 4 * self.answer and self._has_settled(began, self._recent(began), _SETTLED / 2)

    def swing(self) -> Moves:
        """Hold one side and then the other, without end."""
        relay, self.phase = self._setup.table.kind == "relay", self._setup.table.kind
        side, begins = self._forward, [len(self._log)]
        for k in count():
            side = -side
            yield from self._hold(side, k)
            begins.append(len(self._log))
            self.holds += 1
            if k and (not relay or k % 6 in (1, 2)):
                self._adapt(begins[-3], _AIM if relay else 0.9 * _TURN)
