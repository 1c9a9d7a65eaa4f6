"""A controller as the named settings that an engineer would change."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from autotune.arrays import Array
from autotune.controllers.base import Controller
from autotune.controllers.block import Block
from autotune.controllers.network import Link, Network, pid_of, with_pid
from autotune.controllers.pid import PID
from autotune.plant.transfer import Factor, Transfer

Values = Mapping[str, float]
_TIMES = ("Ti", "repeats", "Td", "Tf")


def gain_name(term: str, index: tuple[int, ...], shape: tuple[int, int]) -> str:
    return term if shape == (1, 1) else f"{term}_{index[0] + 1}_{index[1] + 1}"


@dataclass(frozen=True)
class Dials:
    """The settings in use. One that is off (zero, or an infinite Ti) belongs to the structure."""

    values: dict[str, float]
    build: Callable[[Values], Controller]
    loops: dict[str, int]  # the output that each setting reads, where it has one
    times: set[str]  # the settings that cannot change sign
    read: Callable[[PID], dict[str, float]] | None = None  # the same settings of another PID
    coupled: bool = False  # whether an output drives several inputs


def pid_dials(
    controller: Controller, block: Block, with_filter: bool = False, unsigned: bool = False
) -> Dials:
    """The numbers of a controller's PID in `block`.

    `with_filter` adds Tf, where the block leaves it free. `unsigned` gains are positive for the present
    action.
    """
    pid = pid_of(controller)
    assert pid is not None
    signs = np.ones((*pid.shape, 4))
    if unsigned:
        signs[..., : 3 if block.form == "parallel" else 1] = pid.signs[..., None]
    # Converting between forms and units leaves round-off, which must not show in a frozen setting.
    old = np.char.mod("%.14g", block.numbers(pid) * signs).astype(float)
    places: dict[str, tuple[Any, ...]] = {
        gain_name(block.names[t], (i, j), pid.shape): (i, j, t)
        for i, j, t in np.ndindex(*pid.shape, 3)
        if old[i, j, t] and np.isfinite(old[i, j, t])
    }
    loops = {name: place[1] for name, place in places.items()}
    if with_filter and block.filter_ratio is None and 0 < pid.shortest_filter < np.inf:
        places["Tf"] = (*np.nonzero(pid.Kd), 3)

    def named(numbers: Array) -> dict[str, float]:
        return {name: float(np.max(numbers[place])) for name, place in places.items()}

    def build(values: Values) -> Controller:
        new = old.copy()
        for name, place in places.items():
            new[place] = values[name]
        b, c = values.get("b", pid.b), values.get("c", pid.c)
        if np.array_equal(new, old) and np.array_equal(b, pid.b) and c == pid.c:
            return controller
        return with_pid(controller, block.pid(new * signs, b, c))

    coupled = bool((pid.used.sum(axis=0) > 1).any())
    times = {name for name in places if name.partition("_")[0] in _TIMES}
    return Dials(named(old), build, loops, times, lambda other: named(block.numbers(other) * signs), coupled)


def _time_constants(link: Link) -> list[float]:
    terms = (term for row in link.block.rows for g in row for term in g.terms)
    return [
        factor[1] for term in terms for factor in term.den + term.num if len(factor) == 2 and factor[1] > 0
    ]


def network_dials(network: Network, variables: Mapping[str, float]) -> Dials:
    """The time constants of the filters; those that a model or a decoupler also has describe the plant.

    They are named as in `variables`. An internal model fixes the gains, so those are settings only in a
    plain transfer function.
    """
    fixed = [link for link in network.links if link.name in ("", "model", "decoupler", "padding")]
    plant_times = {T for link in fixed for T in _time_constants(link)}
    known = {value: name for name, value in reversed(list(variables.items()))}
    found = dict.fromkeys(T for link in network.links if link not in fixed for T in _time_constants(link))
    names = {T: known.get(T, f"T{k + 1}") for k, T in enumerate(found) if T in known or T not in plant_times}
    values = {name: T for T, name in names.items()} | ({"gain": 1.0} if network.kind == "transfer" else {})

    def build(new: Values) -> Controller:
        def moved(side: tuple[Factor, ...]) -> tuple[Factor, ...]:
            return tuple((1.0, new[names[f[1]]]) if len(f) == 2 and f[1] in names else f for f in side)

        def retuned(g: Transfer) -> Transfer:
            gain = new.get("gain", 1.0)
            return Transfer(
                tuple(replace(t, gain=gain * t.gain, num=moved(t.num), den=moved(t.den)) for t in g.terms)
            )

        links = [
            link if link in fixed else link._replace(block=link.block.map(retuned)) for link in network.links
        ]
        return Network(network.kind, links)

    return Dials(values, build, {}, set(names.values()))
