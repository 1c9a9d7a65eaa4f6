"""Measured signals, and putting their times in order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from autotune.arrays import Array
from autotune.errors import InputError

MIN_SAMPLES = 10
_TRACKING = 0.01  # of its own variation: a set point this close to the measurement is a copy of it
_MOST_RUNS = 20  # of a clock; more, and the rows are just not in order


@dataclass(frozen=True, eq=False)
class Record:
    """One test. `inputs` and `outputs` have a row per time and a column per signal; NaN is a missing value.

    `before` gives the inputs at which the plant rested before the first row, where that is known.
    `setpoints` are those of a controller that may have been in service.
    `lines` gives each row's line in its source, for messages.
    """

    name: str
    time: Array
    inputs: Array
    outputs: Array
    input_names: Sequence[str]
    output_names: Sequence[str]
    time_name: str = ""
    time_unit: str = ""
    before: Sequence[float] | None = None
    setpoints: Array | None = None
    lines: Array | None = None
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    levels: Array | None = None  # of the variable that a schedule will read
    level_name: str = ""
    known_input: bool = False  # whether the input is known between the rows too
    own_test: bool = False  # whether we made the moves, which go to and fro until a drift shows
    guessed: bool = False  # whether we chose which column is the input and which the output

    def rows(self, index: Array | slice) -> Record:
        return replace(
            self,
            time=self.time[index],
            inputs=self.inputs[index],
            outputs=self.outputs[index],
            setpoints=None if self.setpoints is None else self.setpoints[index],
            levels=None if self.levels is None else self.levels[index],
            lines=None if self.lines is None else self.lines[index],
        )

    def held_inputs(self) -> Array:
        """The inputs with their missing values filled in by `held`."""
        return np.column_stack([held(values) for values in self.inputs.T])

    @cached_property
    def moving_setpoints(self) -> list[Array]:
        """Those that were moved. One that tracks the measurement, as it may in manual, was not."""
        given = [] if self.setpoints is None else [r for r in self.setpoints.T if np.isfinite(r).any()]
        outputs = [held(y) for y in self.outputs.T]
        return [
            r
            for r in map(held, given)
            if np.ptp(r) and all(np.std(r - y) > _TRACKING * np.std(r) for y in outputs)
        ]

    @cached_property
    def follows_setpoint(self) -> bool:
        """Whether this is a test of one loop in automatic, with its set point in the record."""
        u, *others = self.held_inputs().T
        return bool(self.moving_setpoints) and not others and is_continuous(u)

    def warned(self, message: str) -> Record:
        return replace(self, warnings=[*self.warnings, message])

    def moment(self, time: float) -> str:
        return f"t = {time:.7g} {self.time_unit}".strip()


def is_continuous(u: Array) -> bool:
    """Whether the input moves as a controller's output does. Steps and relays make few, large moves."""
    moves = np.abs(np.diff(u))
    moves = moves[moves > 0]
    return len(np.unique(u)) > 5 and not (len(moves) < len(u) / 4 and np.median(moves) > np.ptp(u) / 4)


def require_samples(time: Array, what: str) -> None:
    count = len(np.unique(time))
    if count < MIN_SAMPLES:
        raise InputError(f"{what} has values at {count} different times; a fit needs at least {MIN_SAMPLES}")


def in_order(record: Record) -> Record:
    """The record with rising times. Small slips are sorted; of a clock that restarts, one run is kept."""
    record = record.rows(np.isfinite(record.time))
    require_samples(record.time, "the record")
    steps = np.diff(record.time)
    if np.sum(steps < 0) > np.sum(steps > 0):
        record = replace(record.rows(slice(None, None, -1)), notes=[*record.notes, "the newest row is first"])
        steps = np.diff(record.time)
    behind = np.maximum.accumulate(record.time) - record.time
    if behind.any():
        k = int(np.argmax(behind > 5 * np.median(np.abs(steps[steps != 0]))))
        if k:
            return in_order(_one_run(record, k))
        record = record.rows(np.argsort(record.time, kind="stable"))
        record = record.warned(
            f"rows were out of order in time ({np.sum(behind > 0)} of them) and were sorted"
        )
    return _spread(record)


def _one_run(record: Record, k: int) -> Record:
    """The only run of the clock in which an input moves. The first restart is at row k."""

    def place(row: int) -> str:
        return f"row {row + 1}" if record.lines is None else f"line {record.lines[row]}"

    restarts = np.union1d(
        [k], 1 + np.flatnonzero(np.diff(record.time) < (record.time[k] - record.time[k - 1]) / 20)
    )
    runs = np.split(np.arange(len(record.time)), restarts)
    tests = [
        rows
        for rows in (runs if len(runs) <= _MOST_RUNS else ())
        if len(rows) >= MIN_SAMPLES and (np.diff(record.rows(rows).held_inputs(), axis=0) ** 2 > 0).any()
    ]
    fault = f"{place(k)}: time goes back from {record.time[k - 1]:.10g} to {record.time[k]:.10g}"
    if len(tests) != 1:
        raise InputError(f"{fault}; sort the rows, correct the clock, or save each test in its own file")
    kept = f"only {place(tests[0][0])} to {place(tests[0][-1])}, where the input moves, were used"
    return record.rows(tests[0]).warned(f"{fault}, as after a restart; {kept}")


def with_steps(record: Record, steps: Sequence[tuple[float, float]]) -> Record:
    """The record with an input that takes each value from its time on, and a row at each such time."""
    times, values = np.array(sorted(steps)).T
    start = 0.0 if record.before is None else record.before[0]
    known = record.time[np.isfinite(record.time)]
    if len(np.unique(times)) < len(times) or not known.size or times[0] >= known.max():
        raise InputError(
            "--step: each step needs a time of its own, and one must come before the record ends"
        )
    record = in_order(record)
    added = times[(times < record.time[-1]) & ~np.isin(times, record.time)]
    places = np.searchsorted(record.time, added)
    record = record.rows(np.insert(np.arange(len(record.time)), places, places))
    places += np.arange(len(places))
    record.time[places], record.outputs[places] = added, np.nan
    inputs = np.append(start, values)[np.searchsorted(times, record.time, side="right"), None]
    return replace(
        record, inputs=inputs, before=[start] if times[0] <= record.time[0] else None, known_input=True
    )


def _spread(record: Record) -> Record:
    """Space out the rows that share a stamp, where the clock is coarser than the sampling."""
    stamps, first, counts = np.unique(record.time, return_index=True, return_counts=True)
    shared = np.diff(record.time) == 0
    differ = (np.abs(np.diff(record.outputs, axis=0)) > 0).any(axis=1)
    if np.mean(counts > 1) < 0.5 or not (shared & differ).any():
        return record
    tick = np.median(np.diff(stamps))
    rank = np.arange(len(record.time)) - np.repeat(first, counts)
    # The first and last ticks are only partly covered.
    rank[: counts[0]] += max(0, counts[1] - counts[0])
    slots = np.r_[max(counts[:2]), counts[1:-1], max(counts[-2:])]
    widths = np.minimum(np.r_[np.diff(stamps), tick], tick)
    spread = replace(record, time=record.time + rank * np.repeat(widths / slots, counts))
    return spread.warned(
        f"about {np.median(counts):g} rows share each time stamp; they were spaced evenly between the stamps"
    )


def held(values: Array) -> Array:
    """Each missing value replaced by the one before it, or at the start by the first one known."""
    known = np.isfinite(values)
    return np.asarray(
        values[np.maximum.accumulate(np.where(known, np.arange(len(values)), np.argmax(known)))]
    )


def windowed(record: Record, start: float | None, end: float | None) -> tuple[Record, Array]:
    """The rows from `start` to `end`, and the inputs just before them."""
    for name, values in zip(record.input_names, record.inputs.T, strict=True):
        if not np.isfinite(values).any():
            raise InputError(f"the input {name} has no values")
    inside = (record.time >= (-np.inf if start is None else start)) & (
        record.time <= (np.inf if end is None else end)
    )
    if inside.sum() < MIN_SAMPLES:
        raise InputError(
            f"the time window holds {inside.sum()} rows, and a fit needs {MIN_SAMPLES}; "
            f"the record runs from {record.moment(record.time[0])} to {record.moment(record.time[-1])}"
        )
    first = int(np.argmax(inside))
    filled = record.held_inputs()
    if record.before is not None:  # it holds until the input is first logged
        filled = np.where(np.isfinite(record.inputs).cumsum(axis=0), filled, record.before)
    part = record.rows(inside)
    part.inputs[0] = filled[first]
    return part, filled[max(first - 1, 0)] if record.before is None else np.array(record.before, dtype=float)
