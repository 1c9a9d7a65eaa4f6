"""Fit the record while the test goes on, and say how well it pins the plant down."""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np

from autotune.errors import InputError
from autotune.fitting.element import Element
from autotune.fitting.estimate import fit_records
from autotune.fitting.record import Record
from autotune.fitting.result import Fit
from autotune.fitting.validation import effective_dead_time
from autotune.plant.expression import parse

_BAND = np.array([0.25, 0.5, 1.0])  # over the effective dead time: where a loop may cross over


class Model(NamedTuple):
    """`error` is the 95 % relative error of its frequency response, where a loop will cross over."""

    record: Record
    fit: Fit
    error: float
    dead_time: float  # the effective one, with the small lags and the sampling
    missed: float  # the share by which dynamics that it lacks could raise Ms

    @property
    def element(self) -> Element:
        return self.fit.elements[0][0]


def fit_of(records: Sequence[Record]) -> Fit:
    """A lag that is far longer than the test leaves its gain unknown, and to a loop it is an integrator."""
    try:
        return fit_records(records)
    except InputError as refusal:
        try:
            return fit_records(records, "integrating")
        except InputError:
            raise refusal from None


def model_of(record: Record, earlier: Model | None) -> Model:
    """The stated errors assume the right structure, so the change from the `earlier` model counts too."""
    fit = fit_of([record])
    element, sample = fit.elements[0][0], float(np.median(np.diff(record.time)))
    assert element.trust
    g, trust = parse(element.expression()), element.trust
    dead_time = effective_dead_time(fit.records[0])
    s = 1j * np.minimum(_BAND / dead_time, 0.4 / sample)
    change = np.abs(g(s) / parse(earlier.element.expression())(s) - 1).max() if earlier else math.inf
    unknown = max(abs(s[-1]) / trust.bandwidth - 1, 0)
    missed = fit.records[0].missed.rise
    error = max(trust.gain, trust.delay / dead_time, unknown, change / 2, 2 * missed)
    return Model(record, fit, error, dead_time, missed)


class Fitter:
    """The latest `model` of one level. On a real device a thread fits it, so that no sample is late."""

    def __init__(self, waits: bool) -> None:
        self._waits = waits
        self._job: Future[Model] | None = None
        self.model: Model | None = None
        self.refusal = ""

    @property
    def busy(self) -> bool:
        return self._job is not None

    def begin(self, record: Record) -> None:
        self._job = job = Future[Model]()

        def work() -> None:
            try:
                job.set_result(model_of(record, self.model))
            except Exception as error:
                job.set_exception(error)

        if self._waits:
            work()
        else:
            threading.Thread(target=work, daemon=True).start()

    def has_news(self) -> bool:
        """Whether a fit has just given a new model."""
        if not (job := self._job) or not job.done():
            return False
        self._job = None
        try:
            self.model, self.refusal = job.result(), ""
        except InputError as error:
            self.model, self.refusal = None, str(error)
        return self.model is not None
