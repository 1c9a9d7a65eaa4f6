"""The samples of a test, in memory and on disk."""

from __future__ import annotations

import csv
import math
import os
from bisect import bisect_left
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from autotune.errors import InputError
from autotune.fitting.record import Record
from autotune.live.devices.base import Reading
from autotune.live.setup import Setup

_AVERAGED = 50  # samples, at most


class Log:
    """A row has what was read at its time, and the value that the test held from then on."""

    def __init__(self, setup: Setup, path: str | Path | None = None) -> None:
        self._setup, self.path = setup, path
        self.time, self.output, self.measurement, self.setpoint = (list[float]() for _ in range(4))
        self.moved = self.setpoint if setup.on_setpoint else self.output
        self.phase: list[str] = []
        self._columns: dict[str, list[float] | list[str]] = {
            f"time ({setup.time_unit})": self.time,
            "controller output": self.output,
            "measurement": self.measurement,
            **({"set point": self.setpoint} if setup.on_setpoint else {}),
            "phase": self.phase,
        }
        try:
            self._file = open(path, "x", encoding="utf-8", newline="") if path else None  # noqa: SIM115
            self._write(list(self._columns))
        except FileExistsError:
            raise InputError(
                f"{path}: it exists, and a record is never replaced; name another file"
            ) from None
        except OSError as error:
            raise InputError(f"{path}: cannot be written: {error.strerror}") from None

    def __len__(self) -> int:
        return len(self.time)

    def _write(self, cells: list[str]) -> None:
        if self._file:
            csv.writer(self._file, lineterminator="\n").writerow(cells)
            self._file.flush()

    def add(self, time: float, reading: Reading) -> None:
        """Begin a row."""
        self.time.append(time)
        self.output.append(math.nan if reading.output is None else reading.output)
        self.measurement.append(reading.measurement)
        self.setpoint.append(math.nan if reading.setpoint is None else reading.setpoint)

    def finish(self, held: float | None, phase: str) -> None:
        """End the row that was begun, if any, and write it."""
        if len(self.phase) == len(self.time):
            return
        if held is not None:
            self.moved[-1] = held
        self.phase.append(phase)
        *numbers, _ = (column[-1] for column in self._columns.values())
        self._write([*(f"{x:.10g}" if math.isfinite(float(x)) else "" for x in numbers), phase])

    def mean(self, time: float, span: float = 0.0) -> float:
        """The mean measurement over a `span` up to this time, and over at least one sample."""
        last = min(bisect_left(self.time, time), len(self) - 1)
        first = max(min(bisect_left(self.time, time - span), last), last - _AVERAGED)
        return sum(self.measurement[first : last + 1]) / (last + 1 - first)

    def has_settled(self, began: float, start: float, share: float, noise: float) -> bool:
        """Whether a response from `start` has gained at most this share in the second half of its time."""
        lasted = self.time[-1] - began
        now, midway = (self.mean(time, lasted / 8) for time in (self.time[-1], began + lasted / 2))
        return abs(now - midway) <= share * abs(now - start) + noise / 2

    def sync(self) -> None:
        """A flushed row outlasts this program, and a synced one a loss of power. That can take long."""
        if self._file:
            with suppress(OSError, ValueError):
                os.fsync(self._file.fileno())

    def close(self) -> None:
        self.sync()
        if self._file:
            with suppress(OSError):  # a full disk has already ended the test
                self._file.close()

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self._columns)

    def record(self, rows: slice, level: float) -> Record:
        """Some rows, for a fit.

        A controller in automatic moves its output between two samples, and we see that only at the second.
        Taken to have come at the first, it makes the dead time too long rather than too short.
        """
        setup = self._setup
        t, u, y, r = (np.array(x[rows]) for x in (self.time, self.output, self.measurement, self.setpoint))
        return Record(
            f"the test at {level:.4g}",
            t,
            (np.append(u[1:], u[-1]) if setup.on_setpoint else u)[:, None],
            y[:, None],
            [setup.name("inputs", "output")],
            [setup.name("outputs", "measurement")],
            "time",
            setup.time_unit,
            setpoints=r[:, None] if setup.on_setpoint else None,
            levels=np.full(len(t), level),
            known_input=True,
            own_test=True,
        )
