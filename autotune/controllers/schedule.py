"""Gain scheduling: a PID or a cascade whose settings follow a variable that the controller reads."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from autotune.controllers.base import Controller
from autotune.controllers.cascade import Cascade
from autotune.controllers.pid import PID, SETTINGS
from autotune.errors import InputError

_REMEMBERED = 200


def _between(first: Controller, second: Controller, share: float, shortest: float) -> Controller:
    if isinstance(first, Cascade) and isinstance(second, Cascade):
        outer, inner = (
            _pid_between(*pair, share, shortest)
            for pair in ((first.outer, second.outer), (first.inner, second.inner))
        )
        return Cascade(outer, inner)
    assert isinstance(first, PID) and isinstance(second, PID)
    return _pid_between(first, second, share, shortest)


def _pid_between(first: PID, second: PID, share: float, shortest: float) -> PID:
    def setting(name: str) -> Any:
        a, b = (getattr(pid, name) for pid in (first, second))
        a, b = (np.maximum(a, shortest), np.maximum(b, shortest)) if name == "Tf" else (a, b)
        return a + share * (b - a)

    return PID(*map(setting, SETTINGS))


class Schedule(Controller):
    """The parallel settings are interpolated linearly between the `points`, and held beyond the ends."""

    kind = "schedule"

    def __init__(self, over: str, points: Sequence[tuple[float, Controller]]) -> None:
        ordered = sorted(points, key=lambda point: point[0])
        self.over, self.values = over, [float(value) for value, _ in ordered]
        self.controllers = [controller for _, controller in ordered]
        if len(set(self.values)) < max(len(points), 2) or not np.isfinite(self.values).all():
            raise InputError("a schedule needs two or more points, each at a value of its own")
        kinds = {(isinstance(c, PID), isinstance(c, Cascade), c.shape) for c in self.controllers}
        if len(kinds) > 1 or not any(kinds.pop()[:2]):
            raise InputError("the points of a schedule must all be PIDs of one size, or all cascades")
        self._frozen: dict[tuple[float, float], Controller] = {}

    @property
    def shape(self) -> tuple[int, int]:
        return self.controllers[0].shape

    def around(self, value: float) -> tuple[int, int]:
        """The numbers of the points on either side of a value. They are equal at a point or past an end."""
        k = max(bisect_right(self.values, value) - 1, 0)
        return k, k + (self.values[k] < value < self.values[-1])

    def at(self, value: float, step: float = 0.0) -> Controller:
        """The controller while the variable rests here. A scan delivers no filter under half a `step`."""
        low, high = self.around(value)
        if low == high:
            return self.controllers[low]
        if (value, step) not in self._frozen:
            if len(self._frozen) > _REMEMBERED:
                self._frozen.clear()
            share = (value - self.values[low]) / (self.values[high] - self.values[low])
            self._frozen[value, step] = _between(
                self.controllers[low], self.controllers[high], share, step / 2
            )
        return self._frozen[value, step]

    def response(self, s: ArrayLike) -> NoReturn:
        raise InputError(
            f"a schedule has a response only at one value of {self.over}; take schedule.at(value)"
        )

    def edges(self) -> NoReturn:
        self.response(0)

    def to_dict(self) -> dict[str, Any]:
        points = [
            {"at": value, **c.to_dict()} for value, c in zip(self.values, self.controllers, strict=True)
        ]
        return {"kind": self.kind, "over": self.over, "points": points}

    def __repr__(self) -> str:
        return f"Schedule({self.over!r}, {dict(zip(self.values, self.controllers, strict=True))})"
