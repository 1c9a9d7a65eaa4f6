"""Round settings to what a control system accepts, and verify the rounded controller."""

from __future__ import annotations

import math
from collections.abc import Iterator
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from itertools import islice, product

from autotune.problem.space import Space, Values, Variable
from autotune.problem.tables import RetuneTable
from autotune.tuning.best import Candidate, Designs
from autotune.tuning.optimizer import optimize

_MARGINS = (0.003, 0.01, 0.03, 0.1)
_TRIES = 16  # roundings of one solution


def _neighbours(variable: Variable, value: float, options: RetuneTable) -> list[float]:
    """The accepted numbers on either side that respect the bounds, the nearer first."""
    if variable.lower == variable.upper or not value:
        return [value]
    places = [] if options.decimals is None else [options.decimals]
    if options.digits is not None:
        places.append(options.digits - 1 - math.floor(math.log10(abs(value))))
    step = Decimal(1).scaleb(-min(places))
    ends = {
        float((Decimal(repr(value)) / step).to_integral_value(way) * step)
        for way in (ROUND_FLOOR, ROUND_CEILING)
    }
    slack = 1e-12 * abs(value)
    inside = [end for end in ends if variable.lower - slack <= end <= variable.upper + slack]
    # With no accepted number in range, the setting stays as it is in service.
    return sorted(inside, key=lambda end: abs(end - value)) or [variable.seed]


def _roundings(space: Space, values: Values, options: RetuneTable) -> Iterator[Values]:
    choices = [_neighbours(variable, values[variable.name], options) for variable in space.variables]
    for numbers in islice(product(*choices), _TRIES if len(choices) <= 6 else 1):
        yield dict(zip(space.names, numbers, strict=True))


def rounded(designs: Designs, space: Space, options: RetuneTable) -> list[Candidate]:
    """Verified roundings of the optimum. If none is feasible, solve again further inside the rules."""
    found: list[Candidate] = []
    for margin in (*_MARGINS, None):
        exact = designs.best
        found += [
            Candidate.of(designs.task, space, values) for values in _roundings(space, exact.values, options)
        ]
        if (
            margin is None
            or designs.task.watch.halted
            or not exact.verdict.feasible
            or any(c.verdict.feasible for c in found)
        ):
            break
        designs.task.known.margins.update(dict.fromkeys(designs.task.goal.constraints, margin))
        designs.verified = []
        optimize(designs, exact.space, exact.values)
        designs.verified = designs.verified or [exact]
    return found
