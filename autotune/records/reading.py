"""From a table to a record: the chosen columns as numbers, with everything that was assumed or skipped."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from autotune.arrays import Array
from autotune.errors import InputError, located
from autotune.fitting.record import Record
from autotune.records import columns
from autotune.records.cells import placeholders
from autotune.records.columns import Key
from autotune.records.table import Column, Table
from autotune.records.times import Axis, time_axis

_QUALITY = re.compile(r"(?i)\s*(good|ok\b|bad|uncertain|questionable)")


@dataclass(frozen=True)
class Request:
    """What the user said about the columns; the rest is guessed."""

    time: Key | None = None
    inputs: Sequence[Key] = ()
    outputs: Sequence[Key] = ()
    setpoints: Sequence[Key] = ()
    dt: float | None = None
    time_format: str | None = None
    before: Sequence[float] | None = None
    inner: Key | None = None  # it becomes the last output
    level: Key | None = None


def _first(table: Table, column: Column, rows: Array) -> str:
    row = int(np.argmax(rows))
    cell = column.cells.iloc[row : row + 1].dropna()
    return f"{table.where(row)}: {repr(str(cell.iloc[0])[:30]) if len(cell) else 'empty'}"


def _quality(table: Table, column: Column) -> Column | None:
    """A historian's column of Good and Bad: the next one, or the only one if it ends the table."""
    flags = [c for c in table.columns if c.sample and all(map(_QUALITY.match, c.sample))]
    last = len(flags) == 1 and not any(c.sample for c in table.columns[flags[0].number :])
    return next((c for c in flags if last or c.number == column.number + 1), None)


def _signal(table: Table, column: Column, timed: Array, fate: str, warnings: list[str]) -> Array:
    values = column.numbers[0].copy()
    unread = np.isnan(values) & timed & column.cells.notna().to_numpy()
    if column.has_clock or unread.sum() >= np.isfinite(values).sum():
        raise InputError(f"{column.label} does not hold numbers ({_first(table, column, np.isnan(values))})")
    values[placeholders(values)] = np.nan
    if (missing := np.isnan(values) & timed).any():
        shown = _first(table, column, unread if unread.any() else missing)
        warnings.append(
            f"{column.label} has no value in {missing.sum()} of {len(values)} rows ({shown}); {fate}"
        )
    if flags := _quality(table, column):
        bad = flags.cells.astype(str).str.match(r"(?i)\s*(bad|uncertain|questionable)").to_numpy(dtype=bool)
        if bad.any():
            values[bad] = np.nan
            shown = _first(table, flags, bad)
            warnings.append(
                f"{column.label} is marked as bad in {bad.sum()} of {len(values)} rows ({shown}); {fate}"
            )
    return values


def _axis(table: Table, column: Column, form: str | None) -> Axis:
    if column.has_date_only and table.columns[column.number :]:
        after = table.columns[column.number]
        column = after if columns.date_beside(table, after) is column else column
    with located(column.label):
        axis = time_axis(column, columns.date_beside(table, column), form)
    if (missing := np.isnan(axis.values)).any():
        shown = _first(table, column, missing)
        if (missing & column.cells.notna().to_numpy()).mean() > 0.2:
            raise InputError(f"{column.label} cannot be read as a time ({shown}); give --time-format")
        axis.warnings.append(
            f"{missing.sum()} of {len(missing)} rows have no time ({shown}) and were skipped"
        )
    return axis


def _even_axis(table: Table, dt: float, rows: int) -> Axis:
    axis = Axis(dt * np.arange(rows), "")
    if table.lines is not None and 0 < (holes := np.count_nonzero(np.diff(table.lines) > 1)) < rows / 2:
        axis.warnings.append(f"empty lines ({holes} places) were not counted as samples")
    return axis


def _names(chosen: Sequence[Column]) -> list[str]:
    labels = [column.label for column in chosen]
    return [
        label if labels.count(label) == 1 else f"{label} {c.number}"
        for label, c in zip(labels, chosen, strict=True)
    ]


def to_record(table: Table, name: str, request: Request) -> Record:
    """The record in `table`."""
    inputs, outputs, setpoints = (
        [columns.find(table, key) for key in keys]
        for keys in (request.inputs, request.outputs, request.setpoints)
    )
    time = None if request.time is None else columns.find(table, request.time)
    inner, level = (
        [] if key is None else [columns.find(table, key)] for key in (request.inner, request.level)
    )
    named = [*inputs, *outputs, *inner, *setpoints, *([time] if time else [])]
    for column in named:
        if named.count(column) > 1:
            raise InputError(f"{column.label} is given twice; each column has one role")
    guessed: list[tuple[str, Column]] = []
    if time is None and request.dt is None:
        time = columns.guess_time(table, named)
        guessed.append(("the time", time))
    if not (inputs and outputs):
        inputs, outputs = columns.guess_signals(
            table, inputs, outputs, [*setpoints, *inner, *([time] if time else [])]
        )
        guessed += [("input", c) for c in inputs if c not in named]
        guessed += [("output", c) for c in outputs if c not in named]
    if inner and len(inputs + outputs) != 2:
        raise InputError("a cascade has one input, one inner measurement and one output")
    outputs = [*outputs, *inner]
    if request.before is not None and len(request.before) != len(inputs):
        raise InputError(f"give one value of --input-before for each of the {len(inputs)} inputs")
    setpoints = setpoints or [
        c for c in table.columns if columns.role(c) == "set point" and c not in [*inputs, *outputs, time]
    ]
    setpoints = [c for c in setpoints if np.isfinite(c.numbers[0]).any()]

    warnings = list(table.warnings)
    notes: list[str] = []
    if guessed:
        # A guess from the shape of the numbers alone deserves a second look.
        plain = all(
            columns.role(c) or (what == "the time" and (c.name or c.has_clock)) for what, c in guessed
        )
        (notes if plain else warnings).append(
            "took " + ", ".join(f"{c.label} as {what}" for what, c in guessed)
        )
    if time:
        axis = _axis(table, time, request.time_format)
        if len(clocks := [c for c in table.columns if c.has_clock and not c.has_date_only]) > 1 and any(
            not c.cells.equals(clocks[0].cells) for c in clocks
        ):
            warnings.append(
                f"the columns {columns.listed(clocks)} hold different times; {time.label} served for all"
            )
    else:
        axis = _even_axis(table, request.dt or 1.0, len(inputs[0].cells))
    labels, timed = _names([*inputs, *outputs]), np.isfinite(axis.values)
    u = np.column_stack([_signal(table, c, timed, "the last value was held", warnings) for c in inputs])
    y = np.column_stack([_signal(table, c, timed, "they were left out", warnings) for c in outputs])
    return Record(
        name=name,
        time=axis.values,
        inputs=u,
        outputs=y,
        input_names=labels[: len(inputs)],
        output_names=labels[len(inputs) :],
        time_name=time.label if time else "",
        time_unit=axis.unit,
        before=request.before,
        setpoints=np.column_stack([c.numbers[0] for c in setpoints]) if setpoints else None,
        lines=table.lines,
        levels=_signal(table, level[0], timed, "", []) if level else None,
        level_name=level[0].label if level else "",
        notes=notes + axis.notes,
        warnings=warnings + axis.warnings,
    )
