"""A whole test: each level in turn, until its model is good enough to tune on."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from itertools import chain, takewhile

from autotune.live.endings import Ended
from autotune.live.level import FIRST_SHARE, Level
from autotune.live.log import Log
from autotune.live.models import Fitter, Model
from autotune.live.noise import Sensor
from autotune.live.setup import Setup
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
        self._level: Level | None = None
        self._goal: float | None = None  # the level to which it is on its way
        self._began = self._unanswered = 0.0

    @property
    def _levels_left(self) -> int:
        return max(len(self._setup.table.levels), 1) - len(self.models)

    @property
    def phase(self) -> str:
        if self._goal is not None:
            return f"going to {self._goal:g}"
        return self._level.phase if self._level else "rest"

    @property
    def time_left(self) -> float:
        """An estimate, which is infinite until the first cycle is over."""
        level, now = self._level, self._log.time[-1]
        if not level or level.holds < 2:
            return math.inf
        needed, lasted = HOLDS[self._setup.table.kind] + 2, now - self._began
        here = lasted * max(needed / level.holds - 1, _GROWTH - 1)
        return here + (self._levels_left - 1) * max((now + here) / (len(self.models) + 1), lasted + here)

    @property
    def shortfall(self) -> str:
        """What the test still lacks."""
        if self._goal is not None:
            return f"before the level {self._goal:g} was reached"
        if self._fitter.model and self._fitter.model.missed > FAIR / 2:
            return f"and {_POOR}"
        if self._fitter.refusal:
            return f"and the record cannot be fitted ({self._fitter.refusal})"
        if (model := self._fitter.model) and model.error < math.inf:
            error = min(model.error, 1)
            return f"and the model may still be {error:.0%} wrong; allow more time or a larger step"
        return "before the plant had shown enough; allow more time"

    def _require_answer(self) -> None:
        """A quiet measurement may stay the same for long, but not through a move that it used to answer."""
        log, level, repeated = self._log, self._level, self.sensor.repeated
        least = 0.0 if self._goal is None else FIRST_SHARE * self._setup.step
        if not repeated:
            self._unanswered = math.inf
        elif abs(log.moved[-2] - log.moved[max(-2 - repeated, -len(log))]) > least:
            self._unanswered = min(self._unanswered, log.time[-2])
        wait = level and max(4 * level.answer, level.first_hold) + 5 * self._setup.sample_time
        if self.sensor.frozen or (wait and log.time[-1] - self._unanswered > wait):
            raise Ended(
                "frozen",
                f"the measurement is frozen at {log.measurement[-1]:.6g}, or the valve is stuck; "
                f"it has not changed for {self._setup.moment(log.time[-1] - log.time[-1 - repeated])}",
            )

    def _test(self, rest: float, known: Model | None, at: float | None) -> Generator[Move, None, Model]:
        """The test at one of the levels. Anywhere else, its model has only to show the way to the first."""
        rough = at is None and bool(self._setup.table.levels)
        setup, log, needed = self._setup, self._log, HOLDS[self._setup.table.kind]
        first, self._began = len(log) - 1, log.time[-1]
        time = (
            (setup.table.max_duration - self._began) / self._levels_left / (2 if self._levels_left > 1 else 1)
        )
        sign = math.copysign(1, known.element.gain) if known else 0
        self._level = level = Level(setup, log, self.sensor, rest, time, sign)
        self._fitter = fitter = Fitter(self._simulated)
        fitted, enough, late = 0.0, 0.0, False  # as they were when the last fit began
        holds = poor = 0
        for value in chain(level.wait_for_rest(briefly=bool(known)), level.find_direction(), level.swing()):
            lasted = log.time[-1] - self._began
            if lasted > _NEARLY * time:
                due = level.holds >= 2 and lasted > _LATE_GROWTH * fitted
            else:
                due = level.holds > max(holds, needed - 3) and lasted > _GROWTH * fitted
            if due and not fitter.busy:
                fitter.begin(log.record(slice(first, len(log) - 1), level.level if at is None else at))
                fitted, enough, late = lasted, level.holds / needed, lasted > _NEARLY * time
            holds = level.holds
            if fitter.has_news() and (model := fitter.model):
                poor = poor + 1 if model.missed > FAIR / 2 and enough >= 1 else 0
                if poor == _POOR_FITS:
                    raise Ended("poor_fit", _POOR)
                fair = model.error <= FAIR and level.agrees_with(model) and fitted >= 3 * level.first_hold
                if fair and (late or (enough >= 1 and (rough or model.error <= GOOD * enough))):
                    return model
            yield Move(value, rest)
        raise AssertionError("the swing has no end")

    def _levels(self, rest: float) -> Iterator[Move]:
        setup, log, levels = self._setup, self._log, self._setup.table.levels
        here = not levels or is_at(setup, levels[0], log.measurement[-1], 0.0)
        start = rest
        model = yield from self._test(rest, None, levels[0] if levels and here else None)
        self.models += [model] if here else []
        for goal in levels[here:]:
            self._goal, travel = goal, by_setpoint if setup.on_setpoint else by_output
            rest = yield from travel(setup, log, model, rest, goal, self.sensor.noise)
            self._goal = None
            model = yield from self._test(rest, model, goal)
            self.models.append(model)
        if setup.on_setpoint and rest != start:  # a controller would answer one large jump violently
            self._goal, last = start, setup.table.max_duration - 3 * setup.sample_time
            back = by_setpoint(setup, log, model, rest, start, self.sensor.noise)
            yield from takewhile(lambda move: move.value != start and log.time[-1] < last, back)

    def moves(self, rest: float) -> Iterator[Move]:
        moves = self._levels(rest)
        while True:
            self.sensor.see(self._log.measurement[-1])
            self._require_answer()
            if not (move := next(moves, None)):
                return
            yield move
