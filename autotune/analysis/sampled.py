"""Judge a discrete controller on the sampled plant, without the half-sample approximation of the tuner."""

from __future__ import annotations

import numpy as np

from autotune.controllers.base import Controller
from autotune.controllers.discrete.equations import Equations
from autotune.controllers.discrete.realize import Discrete, discretize
from autotune.controllers.discrete.stability import unstable_modes
from autotune.plant.matrix import TransferMatrix
from autotune.plant.model import Plant
from autotune.plant.statespace import state_space
from autotune.plant.transfer import is_left


def is_stable(plant: Plant, discrete: Discrete, stuck: int | None = None) -> bool:
    """Whether the loop through a sampler and a zero-order hold is stable.

    No limit acts, except that the input numbered `stuck` is held at one.
    """
    outputs, inputs = plant.shape
    G = _measured(plant)
    equations = Equations(discrete.sample_time)
    r, y, cut = equations.inputs(outputs), equations.signals(outputs), equations.signals(inputs)
    both = equations.include(discrete.system, r + y + cut)
    wanted, u = both[:inputs], both[inputs:]
    if stuck is not None:
        equations.add([cut[stuck]], [wanted[stuck]], -1.0)
    equations.held(state_space(G), u, y, "plant")
    return unstable_modes(equations.solve([])) <= hidden_modes(G)


def weak_inputs(plant: Plant, discrete: Discrete) -> list[int]:
    """The inputs whose saturation leaves the rest of the loop unstable."""
    return [k for k in range(plant.shape[1]) if not is_stable(plant, discrete, stuck=k)]


def windup_model(plant: Plant, controller: Controller, step: float) -> TransferMatrix | None:
    """The `model` for `discretize`: the plant, if it is stable and conditioning fails on it."""
    if not plant.G.stable:
        return None
    discrete = discretize(controller, step)
    return _measured(plant) if discrete.windup or weak_inputs(plant, discrete) else None


def _measured(plant: Plant) -> TransferMatrix:
    return plant.G.map(plant.measurement_filter.__mul__) if plant.measurement_filter else plant.G


def hidden_modes(G: TransferMatrix) -> int:
    """The growing modes that the realization of G has and G itself has not.

    They arise where outputs share an unstable pole behind different dead times.
    """
    if G.stable:
        return 0
    system = state_space(G)
    poles = np.linalg.eigvals(system.A)
    growing = is_left(-poles) & (np.abs(poles) > 1e-7 * np.abs(poles).max(initial=0))
    return max(int(growing.sum() - is_left(-G.unstable_poles).sum()), 0)
