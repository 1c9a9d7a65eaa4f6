"""The Temperature Control Lab, an Arduino with two heaters and two sensors, through tclab."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress

import tclab

from autotune.errors import InputError
from autotune.live.devices.base import Device, Reading, Storage
from autotune.problem.experiment import DeviceTable
from autotune.problem.schema import spelled


@contextmanager
def _talking() -> Iterator[None]:
    """A board that does not answer leaves the library an empty line, which it cannot read as a number."""
    try:
        yield
    except (OSError, ValueError) as error:
        raise ConnectionError(f"the board does not answer ({error})") from None


class Board(Device):
    """The library switches both heaters off when it connects, and when it closes.

    The port "model" is the library's own simulation, whose time passes without waiting.
    """

    storage = Storage("uint16", 0.01)  # the firmware answers with two decimals

    def __init__(self, table: DeviceTable, seconds: float) -> None:
        """There are so many `seconds` in a unit of time."""
        if table.setpoint:
            raise InputError("setpoint: the board has no controller of its own")
        self._sensor = spelled("measurement", table.measurement or "T1", ("T1", "T2"))
        self._heater = spelled("output", table.output or f"Q{self._sensor[1]}", ("Q1", "Q2"))
        port = (table.url or "").partition(":")[2].removeprefix("//")
        self.simulated, self._seconds = port.lower() == "model", seconds
        try:
            with redirect_stdout(io.StringIO()):  # it prints, and standard output is for the result
                self._lab = tclab.TCLabModel(synced=False) if self.simulated else tclab.TCLab(port)
        except (RuntimeError, OSError, ValueError, tclab.tclab.AlreadyConnectedError) as error:
            raise InputError(f"no TCLab board answers on {port or 'any port'}: {error}") from None

    def read(self) -> Reading:
        with _talking():
            return Reading(getattr(self._lab, self._sensor), getattr(self._lab, self._heater)())

    def write(self, value: float) -> None:
        with _talking():
            getattr(self._lab, self._heater)(value)

    def advance(self, time: float) -> None:
        self._lab.update(self._lab.tlast + time * self._seconds)

    def reconnect(self) -> None:
        """An answer that came late would be taken for that of the next question."""
        with _talking():
            self._lab.sp.reset_input_buffer()

    def close(self) -> None:
        with suppress(ConnectionError), _talking(), redirect_stdout(io.StringIO()):
            self._lab.close()
