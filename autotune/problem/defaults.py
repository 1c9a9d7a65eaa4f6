"""A practitioner's goal for a problem with no objective. docs/reference/default-goal.md says why."""

from __future__ import annotations

import numpy as np

from autotune.arrays import Array
from autotune.errors import InputError
from autotune.plant.model import Plant
from autotune.problem.case import Case
from autotune.problem.goal import Goal
from autotune.problem.speed import require_speed

MS = 1.6  # between the robust 1.4 and the aggressive 2
SETTING_MARGIN = 0.2  # more than any slip in rounding, scaling or a block's form is likely to be
VALVE_NOISE_GAIN = 20  # percent of the input's span per percent of the measurement's
VALVE_JITTER = 0.01  # of the input's span, as a standard deviation
_NOISE_FACTOR = 10  # how much more than control itself needs: what a derivative filter of Td/10 gives
_COMPARABLE = 15  # how much further than another output one may move, if both are to count alike
_NEAR_ROOT = 0.1  # relative; the gain at a resonance or a notch says nothing of the gain around it


def jitter_span(case: Case) -> float:
    """The input's span in the units of `input_noise`, or else the limits of a test; 0 if neither is known."""
    if case.plant.input_span:
        return 1.0
    return case.experiment.output_max - case.experiment.output_min if case.experiment else 0.0


def valve_rules(case: Case, noise_gain: float = np.inf) -> list[str]:
    """Limits on how much noise reaches the valve: `noise_gain`, and what the spans and the noise allow."""
    plant = case.plant
    noise_gain = min(noise_gain, VALVE_NOISE_GAIN if plant.spanned else np.inf)
    rules = [f"noise_gain <= {noise_gain:.4g}"] if noise_gain < np.inf else []
    noisy = any(plant.noise or ()) or (plant.inner and plant.inner.noise)
    span = jitter_span(case)
    return rules + ([f"input_noise <= {VALVE_JITTER * span:.4g}"] if noisy and span else [])


def _gains(case: Case, plant: Plant) -> Array:
    """In spans: at a fair crossover, at twice it, and at steady state."""
    outputs, inputs = plant.spans
    s = require_speed(case, plant).fair * np.array([1j, 2j, 1e-6])
    on_root = (np.abs(s[:, None] - plant.G.roots) < _NEAR_ROOT * np.abs(s[:, None])).any(axis=1)
    return np.asarray(plant.seen(s + _NEAR_ROOT * np.abs(s) * on_root) * inputs / outputs[:, None])


def _weight(plant: Plant, gains: Array) -> float:
    """An upset reaches the output through its gain near crossover, and is undone by the inverse of that."""
    weight = len(gains) / (np.abs(gains).sum() or 1.0)
    return float(f"{min(weight, VALVE_NOISE_GAIN / 2) if plant.spanned else weight:.4g}")


def disturbance_weight(case: Case) -> float:
    """What makes the error after disturbances count as much as that after set points."""
    plant = case.plant
    assert plant.Gd is not None
    s = np.array([1j * require_speed(case, plant).fair])
    return _weight(plant, plant.Gd(s)[0] * plant.disturbance_scale)


def fair_noise_gains(case: Case, integrates: bool) -> list[float]:
    """Noise may be amplified some times more than control itself needs, up to twice the crossover.

    A cascade has a second figure, for its inner measurement.
    """
    shares, plants = np.array([1, 0.5, integrates]), [case.plant, *case.plant.inner_parts]
    least = (np.linalg.svd(_gains(case, plant), compute_uv=False)[:, -1] for plant in plants)
    with np.errstate(divide="ignore", invalid="ignore"):  # a singular plant needs an infinite gain
        return [float(_NOISE_FACTOR * (shares / gains).max()) for gains in least]


def _noise_rules(case: Case, integrates: bool) -> list[str]:
    """Without spans, the two measurements of a cascade have units that cannot be compared."""
    limits = fair_noise_gains(case, integrates)
    if len(limits) != 2 or case.plant.output_span or case.plant.shape != (1, 1):
        return valve_rules(case, max(limits))
    each = zip(("outer", "inner"), limits, strict=True)
    return [f"noise_gain[{role}] <= {limit:.4g}" for role, limit in each if limit < np.inf] + valve_rules(
        case
    )


def _speed_rules(case: Case) -> list[str]:
    plant = case.plant
    # An inner loop is the faster one.
    highest = max(require_speed(case, part).highest for part in plant.inner_parts or [plant])
    rules = [f"crossover <= {highest:.4g}"] if highest < np.inf else []
    if plant.inner and plant.bandwidth < highest:
        rules.append(f"crossover[outer] <= {plant.bandwidth:.4g}")
    return rules


def _require_comparable_outputs(case: Case) -> None:
    """Ms and the errors add up the outputs. Where one dwarfs another, they switch the other's loop off."""
    plant = case.plant
    if plant.shape[0] == 1 or plant.output_span or case.weights:
        return
    gains = np.abs(_gains(case, plant)[0])
    with np.errstate(divide="ignore", invalid="ignore"):
        least = np.fmin.reduce(gains[:, None] / gains, axis=2)  # over the inputs that move either output
    i, j = divmod(int(np.nanargmax(least)), len(least))
    if least[i, j] > _COMPARABLE:
        raise InputError(
            f"every input moves {plant.outputs[i]} at least {least[i, j]:.3g} times as far as "
            f"{plant.outputs[j]}, so their units cannot count alike in the default goal; "
            "give plant.output_span, the range of each output"
        )


def default_goal(case: Case, integrates: bool) -> Goal:
    """Set-point and load errors in balance, under limits on sensitivity, noise, bandwidth and fragility."""
    _require_comparable_outputs(case)
    plant, weights, outputs = case.plant, case.weights, case.plant.shape[0]
    rules = [f"Ms <= {MS}", *_noise_rules(case, integrates), *_speed_rules(case)]
    if weights:
        rules.append("mu_rp < 1" if weights.wp else "mu_rs < 1")
    if (
        integrates
        and outputs > 1
        and not plant.inner
        and not (weights and weights.wp and weights.at_input and not weights.real)
    ):
        rules.append("mu_gain < 1")
    rules.append(f"setting_margin >= {SETTING_MARGIN}")
    if outputs > 1 and plant.G.stable:  # a plant that is not stable cannot do without any of its loops
        rules.append("integrity >= 1")
    load = _weight(plant, _gains(case, plant)[0])
    objective = {"iae": 1, "iae_load": load} if integrates else {"offset": 1, "peak_load": load}
    return Goal.of(objective, rules, default=True)
