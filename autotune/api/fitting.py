"""Fit a plant to test records as people save them."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from autotune.errors import InputError, located, unknown
from autotune.fitting.estimate import MODELS, disagreements, fit_cascade, fit_records
from autotune.fitting.identifiability import require_sign
from autotune.fitting.record import Record, with_steps
from autotune.fitting.result import Fit
from autotune.fitting.spectrum import Spectrum, fit_spectrum
from autotune.fitting.validation import validated
from autotune.plant.units import SECONDS, unit_in
from autotune.records.columns import Key
from autotune.records.formats import read_table
from autotune.records.frequency import to_spectrum
from autotune.records.reading import Request, to_record
from autotune.records.table import frame_table

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame


def _keys(keys: Key | Sequence[Key] | None) -> list[Key]:
    return [] if keys is None else [keys] if isinstance(keys, str | int) else list(keys)


def _asked_unit(asked: str | None) -> str:
    if asked and not unit_in(asked):
        raise unknown("time unit", asked, SECONDS)
    return unit_in(asked or "")


def _in_one_unit(records: Sequence[Record], asked: str | None) -> list[Record]:
    """The records in the unit asked for, or else in the first that any of them states."""
    unit = _asked_unit(asked) or next((record.time_unit for record in records if record.time_unit), "")
    converted = []
    for record in records:
        if unit and not record.time_unit and not asked:
            record = record.warned(f"its time has no unit, and was taken to be in {unit} like the others")
        elif not unit:
            record = replace(
                record, notes=[*record.notes, "the time has no stated unit; --time-unit gives it one"]
            )
        if record.time_unit not in ("", unit):
            time = record.time * (SECONDS[record.time_unit] / SECONDS[unit])
            record = replace(record, time=time, notes=[*record.notes, f"time was converted to {unit}"])
        converted.append(replace(record, time_unit=unit))
    return converted


def _of_spectra(spectra: Sequence[Spectrum], model: str, asked: str | None) -> Fit:
    unit, fits = _asked_unit(asked) or spectra[0].time_unit, []
    for one in spectra:
        factor = SECONDS[unit] / SECONDS[one.time_unit] if unit and one.time_unit else 1.0
        with located(one.name):
            fits.append(fit_spectrum(replace(one, omega=one.omega * factor), model))
            require_sign("the output", fits[-1].elements[0], "Measure at lower frequencies")
    if len({(*e.values, e.integrating) for e in (one.elements[0][0] for one in fits)}) > 1:
        raise InputError(
            "these responses need models of different forms; choose one with --model, or fit them apart"
        )
    return Fit(fits, unit, list(disagreements(fits)))


def fit(
    records: Source | Iterable[Source],
    *,
    time: Key | None = None,
    inputs: Key | Sequence[Key] | None = None,
    outputs: Key | Sequence[Key] | None = None,
    setpoints: Key | Sequence[Key] | None = None,
    dt: float | None = None,
    model: str = "auto",
    start: float | None = None,
    end: float | None = None,
    input_before: float | Sequence[float] | None = None,
    time_unit: str | None = None,
    time_format: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    inner: Key | None = None,
    arrangement: str = "series",
    schedule: Key | None = None,
    tag: Key | None = None,
    value: Key | None = None,
    steps: Mapping[float, float] | None = None,
    units: str | None = None,
) -> Fit:
    """Fit a model with dead time to one or more records. Several records give parameter ranges.

    Args:
        records: Paths or pandas frames.
        time, inputs, outputs, setpoints: Columns, by name or by number from 1. Those left out are guessed.
        dt: The sample time of a record without a time column.
        model: "auto", "fopdt", "sopdt", "integrating" or "unstable".
        start, end: The times to fit, in the result's unit.
        input_before: The inputs at which the plant rested before the first row.
        time_unit: It labels plain numbers, and converts times that state a unit.
        time_format, decimal, sheet: They settle an unclear stamp, decimal mark or sheet of a workbook.
        encoding: The code page of a file that is not Unicode, such as "cp1251".
        inner, arrangement: The column of a cascade's inner measurement, which gives both models; and whether
            the output follows it in "series", or the input drives both in "parallel".
        schedule: A column that says at which level each record was taken. The records then become the
            operating points of a schedule over it, and not ranges.
        tag, value: The two columns of a table that has a row for each tag and time, if they cannot be
            guessed. `inputs` and `outputs` then name tags.
        steps: For an input that was not logged, its value from each time on. It starts at `input_before`,
            or else at 0.
        units: Those of a frequency response that its header does not state, such as "Hz, dB, deg".

    Gains are in the columns' own units. A record that cannot be read with certainty, or that cannot identify
    the plant, raises `InputError`.

    >>> import numpy as np, pandas as pd
    >>> t = np.arange(200.0)
    >>> record = pd.DataFrame({"time": t, "u": 1.0 * (t >= 10), "y": 2 - 2 * np.exp(-(t - 15).clip(0) / 20)})
    >>> round(autotune.fit(record, inputs="u", outputs="y").elements[0][0].delay, 1)
    5.0
    """
    before = None if input_before is None else np.ravel(input_before).astype(float).tolist()
    if dt is not None and not 0 < dt < math.inf:
        raise InputError(f"the sample time must be a positive number, not {dt:g}")
    if dt is not None and time is not None:
        raise InputError("give either a time column or a sample time, not both")
    if not np.isfinite(before or []).all():
        raise InputError("the input before the record must be a finite number")
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark is . or , and not {decimal!r}")
    request = Request(
        time,
        _keys(inputs),
        _keys(outputs),
        _keys(setpoints),
        dt,
        time_format,
        before,
        inner,
        schedule,
        tag,
        value,
        bool(steps),
    )
    if model not in MODELS:
        raise unknown("model", model, MODELS)
    if (tag is None) != (value is None):
        raise InputError("give both --tag and --value, or neither")
    if steps and (request.inputs or not np.isfinite(list(steps.items())).all()):
        raise InputError("--step takes finite numbers, and stands in place of --input")
    if arrangement not in ("series", "parallel"):
        raise unknown("arrangement", arrangement, ("series", "parallel"))
    sources = [records] if isinstance(records, str | os.PathLike | pd.DataFrame) else list(records)
    names = [f"frame {k + 1}" if isinstance(s, pd.DataFrame) else os.fspath(s) for k, s in enumerate(sources)]
    short = [Path(name).name for name in names]

    def read(source: Source, name: str, label: str) -> Record | Spectrum:
        with located(name):
            table = (
                frame_table(source, decimal)
                if isinstance(source, pd.DataFrame)
                else read_table(name, decimal, sheet, encoding)
            )
            named = request.inputs or request.outputs or time is not None or dt
            return (None if named else to_spectrum(table, label, units)) or to_record(table, label, request)

    both = list(map(read, sources, names, short if len(set(short)) == len(short) else names))
    if spectra := [one for one in both if isinstance(one, Spectrum)]:
        if len(spectra) < len(both) or steps or (inner, schedule, start, end) != (None,) * 4:
            raise InputError("a frequency response is fitted whole, and apart from records in time")
        return _of_spectra(spectra, model, time_unit)
    found = _in_one_unit([one for one in both if isinstance(one, Record)], time_unit)
    if steps:
        found = [with_steps(record, list(steps.items())) for record in found]
    if inner is None:
        result = fit_records(found, model, start, end)
    else:
        result = fit_cascade(found, arrangement == "series", model, start, end)
    result = validated(result, model != "auto")
    if schedule is not None:
        result = replace(result, over=found[0].level_name)
        if len(result.levels) < 2:
            raise InputError(f"a schedule needs records at two or more levels of {result.over}")
    return result
