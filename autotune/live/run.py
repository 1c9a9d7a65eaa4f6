"""Take the samples of a test, and leave the loop safe however the test ends."""

from __future__ import annotations

import math
import signal
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import NamedTuple

from autotune.errors import InputError
from autotune.live.clocks import Clock, Stop, punctual
from autotune.live.devices.base import Device
from autotune.live.endings import Cause, Ended, Left
from autotune.live.guard import Guard
from autotune.live.log import Log
from autotune.live.models import Model
from autotune.live.procedure import Procedure
from autotune.live.setup import Setup

_REFRESH = 0.25  # seconds


class Progress(NamedTuple):
    """The latest sample. `left` is an estimate, and the test ends by `most` whatever happens."""

    time: float
    phase: str
    measurement: float
    output: float
    setpoint: float
    left: float
    most: float


@dataclass(frozen=True)
class Run:
    """What happened on the plant. `left` says whether the loop is at the `safe` value."""

    ended: Cause
    reason: str
    left: Left
    trouble: str  # why it is not
    safe: float
    log: Log
    models: list[Model]
    signal: signal.Signals | None = None
    details: str = ""  # the traceback of an error


class _Sampler:
    def __init__(self, setup: Setup, guard: Guard, clock: Clock, log: Log, procedure: Procedure) -> None:
        self._setup, self._guard, self._clock, self._log, self._procedure = (
            setup,
            guard,
            clock,
            log,
            procedure,
        )
        self.stop = Stop()
        self.progress: Progress | None = None

    def _sample(self, due: float) -> None:
        setup, stop = self._setup, self.stop
        self._clock.wait_until(due, stop)
        stop.check()
        try:
            stop.reading = True
            reading = self._guard.read()
        finally:
            stop.reading = False
        self._log.add(now := self._clock.now(), reading)
        self._guard.check(reading)
        stop.check()
        if now - due > setup.max_lateness:
            raise Ended(
                "late",
                f"a sample came {setup.moment(now - due)} late, and experiment.max_lateness is "
                f"{setup.moment(setup.max_lateness)}",
            )

    def run(self) -> None:
        """It returns only if the test is done."""
        setup, guard, log, procedure = self._setup, self._guard, self._log, self._procedure
        moves, longest = procedure.moves(guard.value), setup.table.max_duration
        due = 0.0
        while True:
            self._sample(due)
            due = (round(log.time[-1] / setup.sample_time) + 1) * setup.sample_time  # none is made up for
            if not (move := next(moves, None)):
                return
            if due > longest:
                raise Ended("max_duration", f"max_duration is over, {procedure.shortfall}")
            guard.move(*move)
            log.finish(guard.value, procedure.phase)
            signals = log.measurement[-1], log.output[-1], log.setpoint[-1]
            self.progress = Progress(
                log.time[-1],
                procedure.phase,
                *signals,
                min(procedure.time_left, longest - due),
                longest - due,
            )


@contextmanager
def _beside(work: Callable[[], None]) -> Iterator[None]:
    """Repeat some work in a thread, where a stalled terminal or disk cannot hold up a sample."""
    over = threading.Event()

    def repeat() -> None:
        while not over.wait(_REFRESH):
            work()

    (thread := threading.Thread(target=repeat, daemon=True)).start()
    try:
        yield
    finally:
        over.set()
        thread.join(1)


def _as_ending(error: BaseException) -> tuple[Ended, str]:
    if isinstance(error, Ended):
        return error, ""
    if isinstance(error, KeyboardInterrupt):
        return Ended("interrupted", "it was interrupted"), ""
    text = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return Ended("error", f"there was an error ({text})"), "".join(traceback.format_exception(error))


def conduct(
    setup: Setup, device: Device, open_log: Callable[[], Log], show: Callable[[Progress], None] | None = None
) -> Run:
    """Run the test. It raises only before anything has moved. `show` is called from another thread."""
    clock = Clock(setup, device)
    guard = Guard(setup, device, clock)
    guard.require_writable()
    log = open_log()
    procedure = Procedure(setup, log, device.simulated)
    sampler = _Sampler(setup, guard, clock, log, procedure)

    def report() -> None:
        log.sync()
        if show and sampler.progress:
            with suppress(OSError):
                show(sampler.progress)

    with sampler.stop.listening(), nullcontext() if device.simulated else punctual(), _beside(report):
        failure: BaseException = Ended("done", "the model is good enough to tune on")
        try:
            clock.restart()
            sampler.run()
        except BaseException as error:
            failure = error
        taken = isinstance(failure, Ended) and failure.cause in ("mode_changed", "output_moved")
        left, trouble = guard.secure(taken)
    with suppress(OSError):  # a full disk may be what ended the test
        log.finish(guard.safe if left in ("read_back", "written") else None, "end")
    log.close()
    ending, details = _as_ending(failure)
    return Run(
        ending.cause,
        str(ending),
        left,
        trouble,
        guard.safe,
        log,
        procedure.models,
        sampler.stop.signal,
        details,
    )


def swing(values: list[float]) -> list[float]:
    """The least and the greatest of those that are good."""
    good = [value for value in values if math.isfinite(value)]
    return [min(good), max(good)] if good else []
