"""A whole test: each level in turn, until its model is good enough to tune on."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from itertools import takewhile

from autotune.fitting.validation import NOTICED
from autotune.live.endings import Ended
from autotune.live.log import Log
from autotune.live.models import Fitter, Model
from autotune.live.noise import Sensor
from autotune.live.setup import Setup
from autotune.live.start import FIRST_SHARE, first_move, wait_for_rest
from autotune.live.swing import Swing
from autotune.live.travel import Move, by_output, by_setpoint, is_at

HOLDS = {"relay": 6, "step": 2, "prbs": 8}  # the fewest: three cycles of a relay, or a step each way
# The error of a model that is accepted at once, and of one that is accepted at all. Its ranges slow the loop
# by about as much, so a longer test is worth less and less.
GOOD, FAIR = 0.05, 0.3
_GROWTH, _LATE_GROWTH = 1.3, 1.1  # of the record, between two fits
_NEARLY = 0.75  # of a level's time, after which a fair model will do
_POOR_FITS = 4  # in a row, after which a longer test will not help
_POOR = (
    "the plant plainly has more dynamics than the model can describe, such as a resonance; "
    "measure its frequency response, and give that to `autotune fit`"
)


class Procedure:
    """`moves` yields a move for each sample that enters the log. `models` has one for each level."""

    def __init__(self, setup: Setup, log: Log, simulated: bool) -> None:
        self._setup, self._log, self._simulated = setup, log, simulated
        self.sensor, self._fitter = Sensor(setup.trips.width), Fitter(simulated)
        self.models: list[Model] = []
        self.phase = "rest"
        self._swing: Swing | None = None
        self._rest = math.nan  # of what is written
        self._began = self._unanswered = 0.0

    @property
    def _levels_left(self) -> int:
        return max(len(self._setup.table.levels), 1) - len(self.models)

    @property
    def _travelling(self) -> bool:
        return self.phase.startswith("going")

    @property
    def time_left(self) -> float:
        """An estimate, which is infinite until the first cycle is over."""
        swing, now = self._swing, self._log.time[-1]
        if not swing or swing.holds < 2:
            return math.inf
        needed, lasted = HOLDS[self._setup.table.kind] + 2, now - self._began
        here = lasted * max(needed / swing.holds - 1, _GROWTH - 1)
        return here + (self._levels_left - 1) * max((now + here) / (len(self.models) + 1), lasted + here)

    @property
    def shortfall(self) -> str:
        """What the test still lacks."""
        if self._travelling:
            return f"while still {self.phase}"
        if self._fitter.model and self._fitter.model.missed > NOTICED:
            return f"and {_POOR}"
        if self._fitter.refusal:
            return f"and the record cannot be fitted ({self._fitter.refusal})"
        if (model := self._fitter.model) and model.error < math.inf:
            error = min(model.error, 1)
            return f"and the model may still be {error:.0%} wrong; allow more time or a larger step"
        return "before the plant had shown enough; allow more time"

    def _require_answer(self) -> None:
        """A quiet measurement may stay the same for long, but not through a move that it used to answer."""
        log, swing, repeated = self._log, self._swing, self.sensor.repeated
        least = FIRST_SHARE * self._setup.step if self._travelling else 0.0
        if not repeated:
            self._unanswered = math.inf
        elif abs(log.moved[-2] - log.moved[max(-2 - repeated, -len(log))]) > least:
            self._unanswered = min(self._unanswered, log.time[-2])
        wait = swing and max(4 * swing.answer, swing.length) + 5 * self._setup.sample_time
        if self.sensor.frozen or (wait and log.time[-1] - self._unanswered > wait):
            raise Ended(
                "frozen",
                f"the measurement is frozen at {log.measurement[-1]:.6g}, or the valve is stuck; "
                f"it has not changed for {self._setup.moment(log.time[-1] - log.time[-1 - repeated])}",
            )

    def _at_level(self, known: Model | None, at: float | None) -> Generator[float, None, Model]:
        """The test at one of the levels. Anywhere else, its model has only to show the way to the first."""
        setup, log, sensor, left = self._setup, self._log, self.sensor, self._levels_left
        first, self._began = len(log) - 1, log.time[-1]
        # Where more levels follow, half of the time is for the way there.
        time = (setup.table.max_duration - self._began) / left / (2 if left > 1 else 1)
        self.phase, self._swing, self._fitter = "rest", None, Fitter(self._simulated)
        rest = yield from wait_for_rest(setup, log, sensor, self._rest, time, briefly=bool(known))
        self.phase = "first move"
        response = yield from first_move(setup, log, sensor, rest, time)
        sign = 1 if setup.on_setpoint else math.copysign(1, known.element.gain) if known else 0
        self.phase, self._swing = setup.table.kind, Swing(setup, log, sensor, rest, response, sign)
        good = FAIR if at is None and setup.table.levels else GOOD
        return (
            yield from self._until_known(self._swing, first, rest.level if at is None else at, time, good)
        )

    def _until_known(
        self, swing: Swing, first: int, level: float, time: float, good: float
    ) -> Generator[float, None, Model]:
        """Swing, and fit the rows from `first` on again and again, until the model is good enough."""
        log, fitter, needed = self._log, self._fitter, HOLDS[self._setup.table.kind]
        fitted, enough, late = 0.0, 0.0, False  # as they were when the last fit began
        holds = poor = 0
        for value in swing.moves():
            lasted = log.time[-1] - self._began
            if lasted > _NEARLY * time:
                due = swing.holds >= 2 and lasted > _LATE_GROWTH * fitted
            else:
                due = swing.holds > max(holds, needed - 3) and lasted > _GROWTH * fitted
            if due and not fitter.busy:
                fitter.begin(log.record(slice(first, len(log) - 1), level))
                fitted, enough, late = lasted, swing.holds / needed, lasted > _NEARLY * time
            holds = swing.holds
            if fitter.has_news() and (model := fitter.model):
                poor = poor + 1 if model.missed > NOTICED and enough >= 1 else 0
                if poor == _POOR_FITS:
                    raise Ended("poor_fit", _POOR)
                fair = model.error <= FAIR and swing.agrees_with(model) and fitted >= 3 * swing.length
                if fair and (late or (enough >= 1 and model.error <= good * enough)):
                    return model
            yield value
        raise AssertionError("the swing has no end")

    def _to_level(self, model: Model, level: float) -> Iterator[float]:
        self.phase, travel = f"going to {level:g}", by_setpoint if self._setup.on_setpoint else by_output
        for move in travel(self._setup, self._log, model, self._rest, level, self.sensor.noise):
            self._rest = move.rest
            yield move.value

    def _whole(self) -> Iterator[float]:
        setup, log, levels, start = self._setup, self._log, self._setup.table.levels, self._rest
        here = not levels or is_at(setup, levels[0], log.measurement[-1])
        model = yield from self._at_level(None, levels[0] if levels and here else None)
        self.models += [model] if here else []
        for level in levels[here:]:
            yield from self._to_level(model, level)
            model = yield from self._at_level(model, level)
            self.models.append(model)
        if setup.on_setpoint and self._rest != start:  # a controller would answer one large jump violently
            last = setup.table.max_duration - 3 * setup.sample_time
            yield from takewhile(
                lambda value: value != start and log.time[-1] < last, self._to_level(model, start)
            )

    def moves(self, start: float) -> Iterator[Move]:
        self._rest, values = start, self._whole()
        while True:
            self.sensor.see(self._log.measurement[-1])
            self._require_answer()
            if (value := next(values, None)) is None:
                return
            yield Move(value, self._rest)
