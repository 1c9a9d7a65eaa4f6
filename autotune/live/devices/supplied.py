"""A user's own object as a device."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from autotune.errors import InputError
from autotune.live.devices.base import Device, Reading
from autotune.live.setup import Setup
from autotune.problem.schema import spelled


class Supplied(Device):
    """It has `read` and `write`, and may have `beat` and `advance`. Closing it is left to its owner."""

    def __init__(self, own: Any, setup: Setup) -> None:
        if not all(callable(getattr(own, name, None)) for name in ("read", "write")):
            raise InputError("device: expected an object with the methods read() and write(value)")
        self._own, self.simulated = own, hasattr(own, "advance")
        self._needed = ["output", "setpoint"] if setup.on_setpoint else []
        self._needed += ["mode"] if setup.device.mode else []

    def read(self) -> Reading:
        found = self._own.read()
        if isinstance(found, Mapping):
            values = {spelled("value from read()", key, Reading._fields): found[key] for key in found}
        else:
            several = isinstance(found, tuple | list)
            values = dict(zip(Reading._fields, found if several else [found], strict=False))
        if missing := [key for key in ("measurement", *self._needed) if key not in values]:
            raise InputError(f"device: read() gives no {missing[0]}")
        mode = math.nan if values.get("mode", 0) is None and "mode" in self._needed else values.get("mode")
        values.pop("mode", None)
        return Reading(**{key: math.nan if x is None else float(x) for key, x in values.items()}, mode=mode)

    def write(self, value: float) -> None:
        self._own.write(value)

    def beat(self, count: int) -> None:
        if hasattr(self._own, "beat"):
            self._own.beat(count)

    def advance(self, time: float) -> None:
        self._own.advance(time)
