"""Other ways to read a record. Where one gives another plant and fits as well, that is never passed over."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from autotune.errors import InputError
from autotune.fitting.regression import Data, Trial

_LEAD_IN = 3  # samples, before the first move, that show the plant at rest
_CLEAN = 0.9  # of its way, which a step of the input goes in one sample
_PLAIN = 4  # standard deviations
_SUDDEN = 0.25  # of the output's range: a jump that may be a shift of its level


def require_known_start(trial: Trial, name: str, source: str) -> None:
    """A record may begin just after the step, whose size then has left no trace."""
    data = trial.data
    if len(trial.shapes) > 1 or np.sum(data.t < data.first_move) >= _LEAD_IN:
        return
    u = np.append(0, data.inputs[0].at(data.t[data.t >= data.first_move]))
    first, later = u[1 : 1 + 2 * _LEAD_IN], u[1 + 2 * _LEAD_IN :]
    unclean = np.ptp(first) > (1 - _CLEAN) * np.abs(first).max()
    early = abs(trial.residual[0] - trial.residual[1]) > _PLAIN * np.std(np.diff(trial.residual[1:]))
    if len(later) and np.ptp(later) < np.abs(first).max() / 2 and (unclean or early):
        raise InputError(
            f"{name} moves from the first row, and {source} hardly moves later, "
            "so the size and even the sign of "
            "the step are not in the record. Give the input's value before the record with --input-before"
        )


def with_level_shift(data: Data) -> Data | None:
    """The same samples with an offset that jumps, if the output does so once and plainly."""
    smooth = median_filter(data.y, size=5, mode="nearest")
    jumps = np.abs(np.diff(smooth))
    k = int(jumps.argmax())
    alone = np.sum(jumps > jumps[k] / 2) <= 2 and _LEAD_IN < k < len(jumps) - _LEAD_IN
    return (
        replace(data, shifts=[float(data.t[k + 1])])
        if alone and jumps[k] > _SUDDEN * np.ptp(smooth)
        else None
    )
