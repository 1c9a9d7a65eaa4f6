"""What a test needs of a device."""

from __future__ import annotations

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from autotune.errors import InputError
from autotune.live.setup import Interval


class Reading(NamedTuple):
    """One sample. A value is NaN if the device calls it bad, and None if the device does not report it."""

    measurement: float
    output: float | None = None
    setpoint: float | None = None
    mode: object = None


class Storage(NamedTuple):
    """How a device keeps a number: as `scale` times a value of NumPy's type `kind`, plus `offset`."""

    kind: str = "float64"
    scale: float = 1.0
    offset: float = 0.0

    @property
    def whole(self) -> bool:
        return np.dtype(self.kind).kind != "f"

    @property
    def span(self) -> Interval:
        ends = np.iinfo(self.kind) if self.whole else np.finfo(self.kind)
        return Interval(self.value(ends.min), self.value(ends.max))

    def value(self, raw: float | np.floating) -> float:
        """Without the round-off of the scale, which would put 1000 times 0.1 past a limit of 100."""
        value = float(raw) * self.scale + self.offset
        return float(f"{value:.14g}") if self.whole else value

    def raw(self, value: float) -> float:
        raw = (value - self.offset) / self.scale
        return round(raw) if self.whole else float(np.dtype(self.kind).type(raw))

    def resolution(self, value: float) -> float:
        raw = np.dtype(self.kind).type(self.raw(value))
        return self.scale * (1.0 if self.whole else abs(float(np.spacing(raw))))

    def nearest(self, value: float, within: Interval) -> float:
        """The nearest value that it can keep. Rounding never takes it out of the interval."""
        kept = self.value(self.raw(within.clip(value)))
        inward = (kept < within.low) - (kept > within.high)
        return self.value(self.raw(kept + inward * self.resolution(kept)))


class Device(ABC):
    """One loop. Making the object connects, and raises `InputError` if a tag is unknown or read-only."""

    storage = Storage()  # of the value that is written
    simulated = False  # then its time passes only in `advance`

    @abstractmethod
    def read(self) -> Reading: ...

    @abstractmethod
    def write(self, value: float) -> None:
        """Set the output; or in a test on the set point, that."""

    def beat(self, count: int) -> None:  # noqa: B027
        """Write the heartbeat, if there is one."""

    def advance(self, time: float) -> None:  # noqa: B027
        """Let a simulation run for this long."""

    def reconnect(self) -> None:  # noqa: B027
        """Drop a connection that has failed, and make a new one."""

    def close(self) -> None:  # noqa: B027
        """Release whatever the object has opened."""


@contextmanager
def from_extra(extra: str, library: str) -> Iterator[None]:
    """Around the import of a device's library, whose own log would repeat our messages."""
    logging.getLogger(library).addHandler(logging.NullHandler())
    try:
        yield
    except ImportError:
        raise InputError(
            f"this device needs {library}; install it with `pip install 'process-autotune[{extra}]'`"
        ) from None
