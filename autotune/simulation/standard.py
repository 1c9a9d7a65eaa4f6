"""The scenario that is run when none is given, timed from the loop itself."""

from __future__ import annotations

import math

import numpy as np

from autotune.analysis.loop import Loop
from autotune.analysis.maps import Sample
from autotune.analysis.responses import COARSE, whole_response
from autotune.plant.model import Plant
from autotune.simulation.scenario import Event

_SETTLED = 0.005
_SHARE = 0.1  # of a span


def settling_time(loop: Loop) -> float:
    """A round time in which the responses to set points, loads and disturbances all die out."""
    plant = loop.plant
    if not loop.stable:  # long enough to show that
        corners = np.concatenate([plant.seen.roots, *(edge.block.roots for edge in loop.controller.edges())])
        return _round_up(10 * (plant.seen.total_delay + np.max(1 / np.abs(corners), initial=0)) or 1.0)
    times = [10 * plant.sample_time]
    for signal in (Sample.tracking, Sample.load, *([Sample.disturbance] if plant.Gd else [])):
        found = whole_response(loop, signal, COARSE)
        if found.bounded and found.transient.any():
            times.append(found.t[found.transient > _SETTLED * found.transient.max()][-1])
    return _round_up(max(times) or 1.0)


def _round_up(time: float) -> float:
    decade = 10.0 ** math.floor(math.log10(time))
    return next(k * decade for k in (1, 1.5, 2, 3, 4, 5, 6, 8, 10, 15) if k * decade >= time)


def standard_events(plant: Plant, spacing: float) -> tuple[Event, ...]:
    """A step on each set point in turn, then on each disturbance, or without Gd on each plant input.

    A step is a tenth of the signal's span, or 1 where it has none.
    """
    outputs, inputs = plant.shape
    steps = [
        ("setpoint", k, _SHARE * plant.output_span[k] if plant.output_span else 1.0) for k in range(outputs)
    ]
    if plant.Gd:
        spans = plant.disturbance_span
        steps += [("disturbance", k, _SHARE * spans[k] if spans else 1.0) for k in range(plant.Gd.shape[1])]
    else:
        steps += [
            ("load", k, _SHARE * plant.input_span[k] if plant.input_span else 1.0) for k in range(inputs)
        ]
    return tuple(Event(n * spacing, *step) for n, step in enumerate(steps))
