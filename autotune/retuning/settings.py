"""A controller as the named settings that an engineer would change."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from autotune.arrays import Array
from autotune.controllers.base import Controller
from autotune.controllers.forms import Settings, from_parallel, to_parallel
from autotune.controllers.network import Link, Network, pid_of, with_pid
from autotune.controllers.pid import PID, TERMS
from autotune.methods.gains import gain_name
from autotune.plant.transfer import Factor, Transfer
from autotune.problem.space import Values


@dataclass(frozen=True)
class Dials:
    """The settings in use. One that is off (zero, or an infinite Ti) belongs to the structure."""

    values: dict[str, float]
    build: Callable[[Values], Controller]
    loops: dict[str, int]  # the output that each setting reads, where it has one
    times: set[str]  # the settings that cannot change sign
    read: Callable[[PID], dict[str, float]] | None = None  # the same settings of another PID
    coupled: bool = False  # whether an output drives several inputs


def _pid_dials(controller: Controller, pid: PID, form: str, unit: Array) -> Dials:
    names = TERMS if form == "parallel" else Settings._fields

    def table(of: PID) -> Array:
        gains = np.stack([of.Kp, of.Ki, of.Kd], axis=-1) / unit[:, :, None]
        if form == "parallel":
            return np.asarray(gains)
        return np.array([[from_parallel(form, P, I, D, pid.Tf) for P, I, D in row] for row in gains])

    # Converting between forms and units leaves round-off, which must not show in a frozen setting.
    old = np.char.mod("%.14g", table(pid)).astype(float)
    places = {
        gain_name(names[t], (i, j), pid.shape): (i, j, t)
        for i, j, t in np.ndindex(old.shape)
        if old[i, j, t] and np.isfinite(old[i, j, t])
    }

    def read(of: PID) -> dict[str, float]:
        found = table(of)
        return {name: float(found[place]) for name, place in places.items()}

    def build(values: Values) -> Controller:
        new = old.copy()
        for name, place in places.items():
            new[place] = values[name]
        if np.array_equal(new, old):
            return controller
        if form != "parallel":
            new = np.array(
                [[to_parallel(form, Settings(*element), pid.Tf) for element in row] for row in new]
            )
        return with_pid(
            controller, pid.replace(**dict(zip(TERMS, unit * np.moveaxis(new, -1, 0), strict=True)))
        )

    coupled = bool((((pid.Kp != 0) | (pid.Ki != 0)).sum(axis=0) > 1).any())
    times = {name for name in places if name.startswith("T")}
    values = {name: float(old[place]) for name, place in places.items()}
    return Dials(values, build, {name: place[1] for name, place in places.items()}, times, read, coupled)


def _time_constants(link: Link) -> list[float]:
    terms = (term for row in link.block.rows for g in row for term in g.terms)
    return [
        factor[1] for term in terms for factor in term.den + term.num if len(factor) == 2 and factor[1] > 0
    ]


def _network_dials(network: Network, variables: Mapping[str, float]) -> Dials:
    """The time constants of the filters; those that a model or a decoupler also has describe the plant.

    An internal model fixes the gains, so they are settings only in a plain transfer function.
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


def dials_of(controller: Controller, form: str, unit: Array, variables: Mapping[str, float]) -> Dials:
    """The settings of the controller's PID in `form`; or else its filter times, named as in `variables`."""
    if pid := pid_of(controller):
        return _pid_dials(controller, pid, form, unit)
    assert isinstance(controller, Network)
    return _network_dials(controller, variables)
