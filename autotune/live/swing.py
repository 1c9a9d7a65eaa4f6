"""The moves of a relay, step or PRBS test. They need no model, only the response to the first move."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import count, groupby

from scipy.signal import max_len_seq

from autotune.live.log import Log
from autotune.live.models import Model
from autotune.live.noise import Sensor
from autotune.live.setup import Setup
from autotune.live.start import AIM, FIRST_SHARE, SETTLED, TURN, Response, Rest

HYSTERESIS = 3.5  # standard deviations of the noise
_TOO_FAR = 0.7  # of the way from rest to a trip, from which the moves shrink
_QUICK, _SLOW = (1, 2), (3, 4)  # among each six holds of a relay. Slow ones show the lower frequencies
_BITS = [len(list(run)) for _, run in groupby(max_len_seq(5, [1, 0, 0, 1, 1])[0])]  # in each hold of a PRBS


class Swing:
    """It holds one side of the rest and then the other, and `holds` counts them.

    A move shows within the time `answer`, and has taken shape after the time `length`.
    """

    def __init__(
        self, setup: Setup, log: Log, sensor: Sensor, rest: Rest, first: Response, sign: float
    ) -> None:
        """`sign` is that of the response to a rise, or 0 if only the first move can tell."""
        self._setup, self._log, self._sensor, self._rest = setup, log, sensor, rest
        self._relay, self._forward, self._size = setup.table.kind == "relay", first.side, first.size
        self.holds, self.answer, self.length = 0, first.answer, first.length
        self._sign = sign or first.side * math.copysign(1, first.change)
        self._given, self._sure = bool(sign), bool(sign) or first.stayed
        # A relay of 2 to 1 spends longer on one side, which shows the plant's gain.
        self._shares = {first.side: 1.0, -first.side: 0.5 if self._relay else 1.0}
        self._most = {side: rest.most(setup, side) for side in (1, -1)}
        self._centre, self._swing_per_size = rest.level, 0.0
        if self._most[-first.side] < first.size / 4:
            self._centre += 0.7 * first.change  # the output rests at a limit, so the swing lies to one side
        else:
            self._adapt(first.first, AIM)

    def moves(self) -> Iterator[float]:
        """The next value for each sample, without end."""
        side, begins = self._forward, [len(self._log)]
        for k in count():
            side = -side
            yield from self._hold(side, k)
            begins.append(len(self._log))
            self.holds += 1
            if k and (not self._relay or k % 6 in _QUICK):
                self._adapt(begins[-3], AIM if self._relay else 0.9 * TURN)

    def agrees_with(self, model: Model) -> bool:
        """Whether the moves go by the sign of this fair model. If theirs was a guess, it is corrected."""
        agrees = self._setup.on_setpoint or model.element.gain * self._sign > 0
        if not (agrees or self._given):
            self._reverse(2 * model.dead_time)
        self._sure = True
        return agrees

    def _reverse(self, lasted: float) -> None:
        """What answered the first move was an inverse response, which `lasted` about this long."""
        self._sign, self.holds = -self._sign, 0
        self.answer, self.length = max(self.answer, lasted / 2), max(self.length, lasted)
        self._size = min(self._size, FIRST_SHARE * self._most[self._forward])

    def _move(self, side: int) -> float:
        return min(self._size * self._shares[side], self._most[side])

    def _is_enough(self, k: int, began: float) -> bool:
        """Whether hold number `k` has lasted long enough."""
        log, lasted = self._log, self._log.time[-1] - began
        if self._relay:
            return k % 6 not in _SLOW or lasted >= max(self.length, 4 * self.answer)
        if self._setup.table.kind == "prbs":
            return lasted >= _BITS[k % len(_BITS)] * 1.5 * self.answer
        return lasted > 4 * self.answer and log.has_settled(
            began, log.mean(began), SETTLED / 2, self._sensor.noise
        )

    def _nears_trip(self, direction: float, share: float) -> bool:
        """Whether the measurement is set to take this share of its room before a move could show."""
        log, level, y = self._log, self._rest.level, self._log.measurement[-1]
        gaining = max(direction * (y - log.mean(log.time[-1] - self.answer, self.answer / 4)), 0)
        return direction * (y - level) + gaining > share * self._setup.trips.room(level, direction)

    def _hold(self, side: int, k: int) -> Iterator[float]:
        """Hold one side for long enough, or until a trip nears.

        A relay must also pass the centre, and the others must not be far from it. If the measurement gets no
        nearer, the direction is wrong, or the move is too small, or else the centre is out of reach.
        """
        setup, log, direction = self._setup, self._log, side * self._sign
        began = pushed = turned = log.time[-1]
        start = worst = direction * log.measurement[-1]
        # Reversals of two sizes tell a valve's backlash from a low gain. A relay's grow as it begins.
        share = 0.5 if k in (1, 2) and not self._relay else 1.0
        while direction == side * self._sign:
            yield self._rest.value + side * share * self._move(side)
            now, here, band = log.time[-1], direction * log.measurement[-1], HYSTERESIS * self._sensor.noise
            if here < worst - band / 2:
                worst, turned = here, now
            beyond = band if self._relay else -AIM * setup.trips.room(self._centre, -direction)
            if (short := direction * self._centre + beyond - here) < 0:
                if self._is_enough(k, began) or self._nears_trip(direction, TURN):
                    self.answer = max(self.answer, min(turned - began, self.length))
                    return
                continue
            waited = now - pushed
            progress = direction * (log.mean(now, waited / 8) - log.mean(now - waited / 2, waited / 8))
            away = progress < -band / 2 and here < start - band
            urgent = away and waited > 2 * self.answer and self._nears_trip(-direction, _TOO_FAR)
            stalled = waited >= 4 * self.answer + 10 * setup.sample_time and progress <= short / 3
            if not (urgent or stalled):
                continue
            if away and not self._sure and side == self._forward:  # as the first move would in the end
                self._reverse(waited)
            elif share < 1:
                share, pushed = 1.0, now
            elif self._move(side) < self._most[side]:
                larger = min((4 if away else 2) * self._move(side), self._most[side])
                self._shares[side], pushed = larger / self._size * (1 + 1e-12), now
            elif not away:
                gained = max(here - worst, 0)
                self._centre = direction * (here - min(band + 0.3 * gained, 0.7 * gained))
                return

    def _adapt(self, first: int, aim: float) -> None:
        """Scale the moves, so that the swing from the row `first` on becomes the `aim`.

        The hysteresis is no part of the swing, since smaller moves would not lessen it. Under a controller,
        the output must stay inside its trips too.
        """
        setup, y, u = self._setup, self._log.measurement[first:], self._log.output[first:]
        band, ends = HYSTERESIS * self._sensor.noise, {-1: min(y), 1: max(y)}
        peak = max(setup.trips.used(self._rest.level, end) for end in ends.values())
        swing = max(
            (side * (ends[side] - self._centre) - band) / setup.trips.room(self._centre, side)
            for side in ends
        )
        if setup.on_setpoint:
            valve = max(setup.outputs.used(self._rest.output, end) for end in (min(u), max(u)))
            peak, swing = max(peak, valve), max(swing, valve * aim / TURN)
        # The holds of a PRBS differ, so its largest swing counts.
        earlier = self._swing_per_size if setup.table.kind == "prbs" else 0.0
        self._swing_per_size = max(max(swing, 1e-9) / self._size, earlier)
        if peak > _TOO_FAR:
            self._size *= TURN / peak
        elif (wanted := aim / self._swing_per_size) > 1.4 * self._size:
            most = self._most[self._forward] / self._shares[self._forward]
            self._size = max(min(wanted, 2 * self._size, most), self._size)
