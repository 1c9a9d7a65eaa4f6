"""The time of a test, in the problem's unit, and the signals that end one."""

from __future__ import annotations

import gc
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from autotune.live.devices.base import Device
from autotune.live.endings import Ended
from autotune.live.setup import Setup

# Besides Ctrl-C: a kill, a closed terminal, Ctrl-\, Ctrl-Z and Ctrl-Break.
_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGTSTP", "SIGBREAK")
_NAP = 0.05  # seconds, after which a wait looks for a signal
_TURN = 0.0005  # seconds, for which a fit may keep the interpreter from the samples


class Stop:
    """A signal is only noted, so that it cannot break into a write. A second one ends a read that hangs."""

    def __init__(self) -> None:
        self.signal: signal.Signals | None = None
        self.reading = False

    def _note(self, number: int, _: object) -> None:
        again, self.signal = self.signal, self.signal or signal.Signals(number)
        if again and self.reading:
            self.reading = False
            self.check()

    def check(self) -> None:
        if self.signal == signal.SIGINT:
            raise Ended("interrupted", "it was interrupted with Ctrl-C")
        if self.signal:
            raise Ended("terminated", f"the program was sent {self.signal.name}")

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Only the main thread gets signals. A hang-up that is ignored, as under nohup, stays so."""
        with ExitStack() as stack:
            for name in _SIGNALS if threading.current_thread() is threading.main_thread() else ():
                number = getattr(signal, name, None)
                if number and (name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN):
                    stack.callback(signal.signal, number, signal.signal(number, self._note) or signal.SIG_DFL)
            yield


class Clock:
    """A simulation's time is a count of samples. `patience` is how long a written value may take to show."""

    def __init__(self, setup: Setup, device: Device) -> None:
        self._device, self._step, self._samples = device, setup.sample_time, 0
        self._seconds, self._start = 1.0 if device.simulated else setup.seconds, time.monotonic()
        self.patience = max(3 * self._step, 0 if device.simulated else setup.device.timeout / self._seconds)

    def restart(self) -> None:
        self._start = time.monotonic()

    def now(self) -> float:
        if self._device.simulated:
            return self._samples * self._step
        return (time.monotonic() - self._start) / self._seconds

    def pause(self, seconds: float = _NAP) -> None:
        if self._device.simulated:
            self._samples += 1
            self._device.advance(self._step)
        else:
            time.sleep(seconds)

    def wait_until(self, moment: float, stop: Stop) -> None:
        while not stop.signal and (left := moment - self.now()) > 0:
            self.pause(min(left * self._seconds, _NAP))


@contextmanager
def punctual() -> Iterator[None]:
    """Keep a fit in another thread, and Python's search for garbage, from delaying a sample."""
    usual = sys.getswitchinterval()
    sys.setswitchinterval(_TURN)
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
        sys.setswitchinterval(usual)
