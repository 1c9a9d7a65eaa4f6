"""From records to a plant: fit each, judge what it pins down, and give them all one structure."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from autotune.errors import InputError, located, unknown
from autotune.fitting.closed_loop import require_setpoint_test
from autotune.fitting.direction import LAGGING, in_direction
from autotune.fitting.element import Element
from autotune.fitting.identifiability import (
    require_excitation,
    require_outside_moves,
    require_response,
)
from autotune.fitting.output import OutputFit
from autotune.fitting.record import Record, held, in_order, windowed
from autotune.fitting.response import FIRST, NONE, UNSTABLE, Form
from autotune.fitting.result import Fit, RecordFit
from autotune.fitting.search import Choices
from autotune.fitting.uncertainty import elements
from autotune.fitting.validation import hidden_peak

_SECOND = (Form(2), Form(2, zero=True))
_INTEGRATING = (Form(0, True), Form(1, True), Form(1, True, True))
MODELS = {
    "auto": (FIRST, *_SECOND, *_INTEGRATING),
    "fopdt": (FIRST,),
    "sopdt": _SECOND,
    "integrating": _INTEGRATING,
    "unstable": UNSTABLE,
}


def _doubts(path: str, element: Element, loose: Sequence[str], chosen: bool) -> Iterator[str]:
    if not element.gain:
        yield f"{path} is not pinned down by this record: it shows no clear response, and was set to 0"
    if loose:
        yield (
            f"{path} is not pinned down by this record: {'; '.join(loose)}. "
            "Step this input alone, further, and wait until the output settles"
        )
    if "Tu" in element.values and chosen:
        yield f"{path} is unstable by this record, so the loop must never be left in manual"
    if element.integrating and chosen:
        yield (
            f"{path} shows no sign of settling and was fitted as an integrator; "
            "if the plant does settle, its gain is not pinned down, and a longer test will show it"
        )


def _fit_record(
    record: Record, choices: Sequence[Choices], start: float | None, end: float | None
) -> RecordFit:
    record, before = windowed(in_order(record), start, end)
    inputs = record.held_inputs()
    require_excitation(record, inputs, before)
    notes, warnings = list(record.notes), list(record.warnings)
    rows, fits, fitted, used, resting, noise = [], [], [], [], [], []
    shifted = False
    for i, name in enumerate(record.output_names):
        work = OutputFit(record, inputs - before, i, choices[i])
        trial = work.run()
        if record.follows_setpoint:
            require_setpoint_test(record, work.used, trial, name)
        warnings += work.warnings + require_outside_moves(record, trial, name)
        found = elements(trial)
        warnings += require_response(record, trial, name, [element for element, _ in found])
        for source, forms, (element, loose) in zip(record.input_names, choices[i], found, strict=True):
            warnings += _doubts(f"{source} -> {name}", element, loose, FIRST in forms)
        if not (trial.at_rest or record.own_test):
            warnings.append(f"{name} is not at rest at the start; its initial state was fitted too")
        shifted |= bool(trial.data.shifts)
        resting.append(trial.at_rest)
        rows.append([element for element, _ in found])
        fits.append(trial.fit_percent)
        fitted.append(work.fitted(trial))
        used.append(work.used)
        noise.append(float(np.std(np.diff(trial.misfit)) / np.sqrt(2)))
    if any(resting):
        values = ", ".join(f"{name} = {v:g}" for name, v in zip(record.input_names, before, strict=True))
        how = "assumed" if record.before is None else "given"
        notes.append(f"{how}: the plant was at rest before the record, with {values}")
    fit = RecordFit(
        name=record.name,
        time_name=record.time_name,
        input_names=record.input_names,
        output_names=record.output_names,
        time=record.time,
        inputs=inputs,
        measured=record.outputs,
        fitted=np.column_stack(fitted),
        used=np.column_stack(used),
        elements=rows,
        fit_percent=fits,
        notes=notes,
        warnings=warnings,
        noise=noise,
        unaided=all(resting) and not shifted,
        level=None if record.levels is None else float(np.nanmean(record.levels)),
    )
    return replace(fit, missed=hidden_peak(record, fit)) if len(rows) == len(rows[0]) == 1 else fit


def _form(element: Element) -> Form:
    unstable = "Tu" in element.values
    return Form(len(element.lags) + unstable, element.integrating, "lead" in element.values, unstable)


def _common_form(versions: Sequence[Element]) -> Form:
    """The richest form that more than half of the responding records need."""
    forms = [form for form in map(_form, versions) if form != NONE] or [NONE]
    integrating = sum(form.integrating for form in forms) > len(forms) / 2
    forms = [form for form in forms if form.unstable] or [
        form for form in forms if form.integrating == integrating
    ]
    forms.sort()
    return forms[(len(forms) - 1) // 2]


def disagreements(fits: Sequence[RecordFit]) -> Iterator[str]:
    first = fits[0]
    for other in fits[1:]:
        names, expected = ([*fit.input_names, *fit.output_names] for fit in (other, first))
        if [name.casefold() for name in names] != [name.casefold() for name in expected]:
            yield (
                f"{other.name} has the columns {', '.join(names)}, and {first.name} has "
                f"{', '.join(expected)}; they were taken as the same signals in the same units"
            )
    for i, output in enumerate(first.output_names):
        for j, source in enumerate(first.input_names):
            gains = [fit.elements[i][j].gain for fit in fits]
            if min(gains) < 0 < max(gains):
                low, high = fits[int(np.argmin(gains))].name, fits[int(np.argmax(gains))].name
                clash = f"the gain of {source} -> {output} is negative in {low} but positive in {high}"
                if len(first.input_names) == 1:
                    raise InputError(f"{clash}; no one controller serves both signs, so fit them separately")
                yield clash


def fit_records(
    records: Sequence[Record], model: str = "auto", start: float | None = None, end: float | None = None
) -> Fit:
    """Fit `model`, a key of `MODELS`, to the times from `start` to `end` of each record.

    The sum of squares of (measured - simulated output) is minimized, with a free output offset and
    the inputs held between samples. Raises `InputError` if a record cannot identify the plant.
    """
    if model not in MODELS:
        raise unknown("model", model, MODELS)
    sizes = {(len(record.output_names), len(record.input_names)) for record in records}
    if len(sizes) != 1:
        raise InputError("give at least one record, and the same number of inputs and outputs in each")
    outputs, inputs = sizes.pop()

    def fit(record: Record, choices: Sequence[Choices]) -> RecordFit:
        with located(record.name):
            return _fit_record(record, choices, start, end)

    free = [[MODELS[model] + (NONE,) * (inputs > 1)] * inputs] * outputs
    forward, backward = partial(fit, choices=free), partial(fit, choices=[[LAGGING]])
    fits = [in_direction(record, forward, backward, model == "unstable") for record in records]
    common = [[_common_form([f.elements[i][j] for f in fits]) for j in range(inputs)] for i in range(outputs)]
    for k, record in enumerate(records):
        # A response that a record does not show stays absent: its lag and dead time would be noise.
        own = [[(_form(e),) for e in row] for row in fits[k].elements]
        forms = [
            [(common[i][j] if own[i][j] != (NONE,) else NONE,) for j in range(inputs)] for i in range(outputs)
        ]
        if forms != own:
            fits[k] = fit(record, forms)
    return Fit(fits, records[0].time_unit, list(disagreements(fits)))


def fit_cascade(
    records: Sequence[Record], series: bool, model: str, start: float | None, end: float | None
) -> Fit:
    """Both models of a cascade, from records whose second output is the inner measurement."""

    def alone(record: Record, k: int) -> Record:
        return replace(record, outputs=record.outputs[:, [k]], output_names=[record.output_names[k]])

    def driven(record: Record, first: RecordFit) -> Record:
        """The inner measurement moves between samples, so over each it is held at its mean."""
        signal = held(record.outputs[:, 1])
        means = np.append((signal[1:] + signal[:-1]) / 2, signal[-1])[:, None]
        own = {
            "input_names": [record.output_names[1]],
            "before": [float(first.fitted[0, 0])],
            "setpoints": None,
        }
        return replace(alone(record, 0), inputs=means, **own)  # type: ignore[arg-type]

    inner = fit_records([alone(record, 1) for record in records], model, start, end)
    pairs = zip(map(in_order, records), inner.records, strict=True)
    outer = [driven(record, first) if series else alone(record, 0) for record, first in pairs]
    return replace(fit_records(outer, model, start, end), inner=inner, series=series)
