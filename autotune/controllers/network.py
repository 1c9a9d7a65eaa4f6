"""Controllers that are block diagrams: IMC, Smith predictors, and PIDs behind decouplers."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from autotune.arrays import Array, inverse, plus_identity, product
from autotune.clock import checkpoint
from autotune.controllers.base import Controller, Edge
from autotune.controllers.pid import PID, Feedback
from autotune.errors import InputError
from autotune.plant.matrix import TransferMatrix

MISMATCH = "mismatch"  # the signal that holds measurement minus model, where a structure has one

_Gain = Array | float  # a number stands for that multiple of the identity
_Gains = dict[tuple[str, str], _Gain]


class Link(NamedTuple):
    """`block` reads the signal `source` and adds its output to `target`. Wires have an empty name."""

    name: str
    source: str
    target: str
    block: TransferMatrix


class Network(Controller):
    """Links between named vector signals: "r" and "y" come in and "u" goes out.

    Each signal is the sum of the links that end in it. A `pid` reads its set point from the signal "sp"
    and its measurement from "pv", and adds its output to "op".
    """

    def __init__(self, kind: str, links: Sequence[Link], pid: PID | None = None) -> None:
        self.kind, self.links, self.pid = kind, tuple(links), pid
        ends = [(link.source, link.target, link.block.shape) for link in links]
        ends += [(source, "op", pid.shape) for source in ("sp", "pv")] if pid else []
        self.sizes: dict[str, int] = {}
        for source, target, (rows, columns) in ends:
            if target in ("r", "y") or (target == "sp" and source != "r"):
                raise InputError(f"no block may lead from the signal {source!r} to {target!r}")
            for name, size in ((source, columns), (target, rows)):
                if self.sizes.setdefault(name, size) != size:
                    raise InputError(f"the blocks disagree on the size of the signal {name!r}")
        if not {"r", "y", "u"} <= set(self.sizes) or self.sizes["r"] != self.sizes["y"]:
            raise InputError("a controller must read the signals r and y, of one size, and write u")

    @classmethod
    def feedback(cls, K: TransferMatrix) -> Network:
        """The ordinary feedback controller u = K (r - y)."""
        one = TransferMatrix.identity(K.shape[1])
        return cls("transfer", [Link("", "r", "e", one), Link("", "y", "e", -one), Link("K", "e", "u", K)])

    @property
    def shape(self) -> tuple[int, int]:
        return self.sizes["u"], self.sizes["y"]

    @cached_property
    def _order(self) -> list[str]:
        """The inner signals, outwards from the measurement.

        A model's loop nearly closes at low frequency. Closing it once, for r and y together, lets its
        round-off cancel between Kr and Ky.
        """
        order, edges = ["y"], self.edges()
        for signal in order:
            order += [edge.target for edge in edges if edge.source == signal and edge.target not in order]
        return [
            name
            for name in dict.fromkeys([*sorted(self.sizes.keys() - set(order)), *order])
            if name not in ("r", "y")
        ]

    def with_pid(self, pid: PID) -> Network:
        return Network(self.kind, self.links, pid)

    def response(self, s: ArrayLike) -> tuple[Array, Array]:
        s = np.atleast_1d(np.asarray(s, dtype=complex))
        gains = self._gains(s)
        gains["u", ""] = 1.0
        gains = _eliminate(gains, self._order)
        Kr, Ky = gains.get(("r", ""), 0.0), -gains.get(("y", ""), 0.0)
        return _full(Kr, len(s), self.shape), _full(Ky, len(s), self.shape)

    def mismatch_loop(self, s: Array, G: Array) -> Array:
        """The loop broken at the model error, with the plant response `G` connected."""
        gains = {(a, b if b != MISMATCH else ""): gain for (a, b), gain in self._gains(s, "r").items()}
        gains["u", "y"] = G
        loop = _eliminate(gains, (name for name in self.sizes if name != MISMATCH)).get((MISMATCH, ""), 0.0)
        return _full(-loop, len(s), (self.sizes[MISMATCH],) * 2)

    def around_pid(self, s: Array, G: Array) -> Array:
        """From a signal added to the PID's output to its measurement, around the plant response `G`."""
        gains = self._gains(s, "r")
        gains |= {("u", "y"): G, ("", "op"): 1.0, ("pv", " "): 1.0}
        response = _eliminate(gains, ["y", *self._order]).get(("", " "), 0.0)
        return _full(response, len(s), (self.sizes["pv"], self.sizes["op"]))

    def _gains(self, s: Array, silent: str = "") -> _Gains:
        """Without the links that read the `silent` signal."""
        gains: _Gains = {}
        if self.pid:
            Kr, Ky = self.pid.response(s)
            gains = {("sp", "op"): Kr, ("pv", "op"): -Ky}
        for _, source, target, block in self.links:
            checkpoint()
            if source != silent:
                wire = block.multiple_of_identity
                _add(gains, (source, target), block(s) if wire is None else wire)
        return gains

    def edges(self) -> list[Edge]:
        edges = [Edge(source, target, block) for _, source, target, block in self.links]
        if self.pid:
            # The PID's two inputs share its states, and only "pv" may close a loop.
            edges.append(Edge("pv", "op", Feedback(self.pid)))
        return edges

    def to_dict(self) -> dict[str, Any]:
        blocks = [{"name": n, "from": a, "to": b, "G": block.text()} for n, a, b, block in self.links]
        return {**(self.pid.to_dict() if self.pid else {}), "kind": self.kind, "blocks": blocks}

    def __repr__(self) -> str:
        return f"Network({self.kind!r}, {[link.name for link in self.links if link.name]}, {self.pid})"


def _full(gain: _Gain, count: int, shape: tuple[int, ...]) -> Array:
    return (
        np.tile(gain * np.eye(shape[0], shape[1], dtype=complex), (count, 1, 1))
        if isinstance(gain, float)
        else gain
    )


def _times(a: _Gain, b: _Gain) -> _Gain:
    if isinstance(a, float) and a == 1:
        return b
    if isinstance(b, float) and b == 1:
        return a
    return a * b if isinstance(a, float) or isinstance(b, float) else product(a, b)


def _add(gains: _Gains, path: tuple[str, str], gain: _Gain) -> None:
    if path in gains:
        old = gains[path]
        if isinstance(old, float) != isinstance(gain, float):
            one = np.eye((np.shape(old) or np.shape(gain))[-1])
            old, gain = (g * one if isinstance(g, float) else g for g in (old, gain))
        gain = old + gain
    gains[path] = gain


def _eliminate(gains: _Gains, signals: Iterable[str]) -> _Gains:
    """Remove signals from a flow graph one by one, closing the loop around each."""
    for signal in signals:
        checkpoint()
        loop = gains.pop((signal, signal), None)
        into = {a: gains.pop((a, b)) for a, b in list(gains) if b == signal}
        out = {b: gains.pop((a, b)) for a, b in list(gains) if a == signal}
        if loop is not None:
            closed = 1 / (1 - loop) if isinstance(loop, float) else inverse(plus_identity(-loop))
            into = {a: _times(closed, gain) for a, gain in into.items()}
        for a, first in into.items():
            for b, second in out.items():
                _add(gains, (a, b), _times(second, first))
    return gains
