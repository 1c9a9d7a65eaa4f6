"""Every metric, by name. docs/metrics.md gives the definitions."""

from autotune.analysis.loop import Sample
from autotune.analysis.metrics.base import Metric
from autotune.analysis.metrics.margins import MARGINS
from autotune.analysis.metrics.peaks import LowFrequencyError, Mu, Peak, balanced_sensitivity
from autotune.analysis.metrics.transients import TRANSIENTS

METRICS: dict[str, Metric] = {
    metric.name: metric
    for metric in (
        *TRANSIENTS,
        Peak("Ms", Sample.sensitivity),
        Peak("Mt", Sample.complementary, starts_at_one=True),
        Peak("Mp", Sample.tracking, starts_at_one=True),
        Peak("noise_gain", Sample.noise),
        *MARGINS,
        Peak("disk_margin", balanced_sensitivity, higher_is_better=True),
        Peak("gamma", Sample.complementary, higher_is_better=True),
        Mu("mu_rs", performance=False),
        Mu("mu_rp", performance=True),
        Mu("mu_gain", performance=True, fixed=(0.2, 1 / 3), on_request=True),
        LowFrequencyError("low_frequency_error", unit="time"),
    )
}
