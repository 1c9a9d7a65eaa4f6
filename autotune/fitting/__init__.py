"""Output-error fitting of low-order models with dead time to measured signals."""

from autotune.fitting.element import Element
from autotune.fitting.estimate import MODELS, fit_records
from autotune.fitting.record import Record
from autotune.fitting.result import Fit, RecordFit

__all__ = ["MODELS", "Element", "Fit", "Record", "RecordFit", "fit_records"]
