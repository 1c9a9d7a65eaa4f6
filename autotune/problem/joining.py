"""One level of freedom from those of several parts, such as the loops of a cascade."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from autotune.controllers.base import Controller
from autotune.problem.space import Space, Values, Variable

Assemble = Callable[[list[Controller], Values], Controller]
"""The whole controller, from that of each part and the values of any variables of its own."""


def _at(variables: Sequence[Variable], values: Values) -> list[Variable]:
    return [replace(v, seed=min(max(values[v.name], v.lower), v.upper)) for v in variables]


def seeded_at(space: Space, values: Values) -> Space:
    """The same level with these values as its seed."""
    return space.rescale(values) if space.rescale else replace(space, variables=_at(space.variables, values))


def _remembering(space: Space) -> Callable[[tuple[float, ...]], Controller]:
    """A difference moves one part at a time, and the others then keep their controllers and responses."""
    return lru_cache(4)(lambda numbers: space.build(dict(zip(space.names, numbers, strict=True))))


def joined(parts: Mapping[str, Space], assemble: Assemble, own: Sequence[Variable] = ()) -> Space:
    """Each part's variables get its key as a suffix. The parts widen together, as far as each can."""
    builders = {suffix: _remembering(part) for suffix, part in parts.items()}

    def of(suffix: str, values: Values) -> dict[str, float]:
        return {name: values[name + suffix] for name in parts[suffix].names}

    def build(values: Values) -> Controller:
        return assemble(
            [make(tuple(of(suffix, values).values())) for suffix, make in builders.items()], values
        )

    def moved(values: Values, wider: Mapping[str, Space | None]) -> Space:
        levels = {key: wider.get(key) or seeded_at(part, of(key, values)) for key, part in parts.items()}
        return joined(levels, assemble, _at(own, values))

    def widen(values: Values) -> Space | None:
        wider = {suffix: part.widen(of(suffix, values)) for suffix, part in parts.items()}
        return moved(values, wider) if any(wider.values()) else None

    bases = [
        ([name + key for name in part.basis[0]], part.basis[1]) for key, part in parts.items() if part.basis
    ]
    names = [name for some, _ in bases for name in some]
    basis = np.zeros((len(names), len(names)))
    for some, matrix in bases:
        places = [names.index(name) for name in some]
        basis[np.ix_(places, places)] = matrix
    variables = [replace(v, name=v.name + suffix) for suffix, part in parts.items() for v in part.variables]
    return Space(
        [*variables, *own], build, widen, lambda values: moved(values, {}), (names, basis) if names else None
    )
