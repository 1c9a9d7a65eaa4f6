"""Output-error fitting of low-order models with dead time to measured signals."""

from autotune.plant.fitting.element import Element
from autotune.plant.fitting.estimate import MODELS, fit_records
from autotune.plant.fitting.record import Record
from autotune.plant.fitting.result import Fit, RecordFit

__all__ = ["MODELS", "Element", "Fit", "Record", "RecordFit", "fit_records"]
