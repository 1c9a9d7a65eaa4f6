"""Every read and write of a test goes through here. Nothing in this file depends on the kind of test."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from autotune.errors import InputError
from autotune.live.clocks import Clock
from autotune.live.devices.base import Device, Reading, Storage
from autotune.live.endings import Ended, Left, Refused
from autotune.live.setup import Interval, Setup

_SAME = 0.01  # of the step: what a device's own rounding may change in a value that we wrote
_COARSEST = 0.25  # of the step, between two values that a device can keep
_TRIES = 5  # time-outs, for which the safe value is tried again
_BEATS = 32767  # the greatest count, which any 16-bit register holds


@contextmanager
def _named_faults() -> Iterator[None]:
    try:
        yield
    except (ConnectionError, TimeoutError) as error:
        raise Ended("connection_lost", f"the connection was lost ({str(error) or 'no answer'})") from error
    except Refused as error:
        raise Ended("write_failed", f"a write was refused ({error})") from error


def _is_bad(value: object) -> bool:
    return isinstance(value, float) and not math.isfinite(value)


def mode_fault(setup: Setup, reading: Reading) -> str:
    """What is wrong with the mode, if it is known and is not the test's."""
    if not (mode := setup.device.mode) or reading.mode is None or _is_bad(reading.mode):
        return ""
    if reading.mode == mode.value or str(reading.mode).strip().casefold() == str(mode.value).casefold():
        return ""
    found = f"{reading.mode:g}" if isinstance(reading.mode, float) else repr(reading.mode)
    return f"the mode is {found}, and the test runs only while it is {mode.value!r}"


def require_good(setup: Setup, reading: Reading) -> None:
    """Raise unless every value is good and within its trips. Under a controller, the output has trips too."""
    for name, value in reading._asdict().items():
        if _is_bad(value):
            raise Ended("bad_measurement", f"the device gives a bad value for the {name}")
    watched = [("measurement", reading.measurement, setup.trips)]
    if setup.on_setpoint and reading.output is not None:
        watched.append(("output", reading.output, setup.outputs))
    for name, value, limits in watched:
        if not limits.holds(value):
            raise Ended("trip", f"the {name} is {value:.6g}, outside its trips of {limits}")


class Guard:
    """`start` is the first reading, and `value` what the device was last told to hold."""

    def __init__(self, setup: Setup, device: Device, clock: Clock) -> None:
        """This only reads. It raises `InputError` if a test must not begin."""
        self._setup, self._device, self._clock, storage = setup, device, clock, device.storage
        self.start = device.read()
        try:
            require_good(setup, self.start)
        except Ended as fault:
            raise InputError(f"a test cannot begin, since {fault}") from None
        value = self._shown(self.start) if self.reports else setup.scenario("input_start")
        if value is None:
            raise InputError("the device does not report its output, so give it as scenario.input_start")
        if not setup.limits.holds(value):
            raise InputError(
                f"a test cannot begin, since the {setup.moved} is {value:g}, outside {setup.limits}"
            )
        if not all(map(storage.span.holds, setup.limits)):
            raise InputError(f"the {setup.moved}'s type holds only {storage.span}, and not {setup.limits}")
        resolution = max(storage.resolution(value), setup.device.resolution or 0)
        if resolution > _COARSEST * setup.step:
            raise InputError(
                f"the {setup.moved} moves in steps of {resolution:g}, so experiment.step is too small"
            )
        safe = value if setup.table.safe_output is None else setup.table.safe_output
        self.value, self.safe = value, self._kept(safe, setup.limits)
        self._seen, self._since = value, 0.0  # the value that the device last showed, and when that changed
        self._tolerance, self._beats = max(_SAME * setup.step, resolution / 2), 0
        self._pending = False  # whether the value has yet to show

    @property
    def reports(self) -> bool:
        """Whether what is written can be read back."""
        return self._shown(self.start) is not None

    def _kept(self, value: float, within: Interval) -> float:
        """The nearest value that the device keeps as it is."""
        if resolution := self._setup.device.resolution:
            value = Storage("int64", resolution).nearest(value, within)
        return self._device.storage.nearest(value, within)

    def _shown(self, reading: Reading) -> float | None:
        return reading.setpoint if self._setup.on_setpoint else reading.output

    def require_writable(self) -> None:
        """Write the value that the device already holds, which moves nothing."""
        self.start = self._device.read()
        try:
            self._require_ours(self.start)
            with _named_faults():
                self._device.write(self.value)
                self._device.beat(0)
        except Ended as fault:
            raise InputError(f"a test cannot begin, since {fault}") from None

    def _require_ours(self, reading: Reading) -> None:
        """A device may take some time to show a new value, or ramp to it. Any other change is someone's."""
        if fault := mode_fault(self._setup, reading):
            raise Ended("mode_changed", fault)
        if (shown := self._shown(reading)) is None or _is_bad(shown):
            self._pending = False if shown is None else self._pending
            return
        was, left, now = abs(self._seen - self.value), abs(shown - self.value), self._clock.now()
        on_its_way = self._pending and abs(shown - self._seen) + left <= was + self._tolerance
        if left <= self._tolerance:
            # After a small move, the value before it is within the tolerance too.
            if left <= abs(shown - self._seen) or now - self._since > self._clock.patience:
                self._seen, self._pending = shown, False
        elif on_its_way and left < was:
            self._seen, self._since = shown, now
        elif not on_its_way:
            raise Ended(
                "output_moved",
                f"the {self._setup.moved} is {shown:g}, and not {self.value:g}; an operator or a "
                "controller in automatic has moved it",
            )

    @property
    def _overdue(self) -> bool:
        return self._pending and self._clock.now() - self._since > self._clock.patience

    def read(self) -> Reading:
        with _named_faults():
            return self._device.read()

    def check(self, reading: Reading) -> None:
        """Raise `Ended` unless the test may go on."""
        overdue = self._overdue
        self._require_ours(reading)
        require_good(self._setup, reading)
        if overdue and self._overdue:
            raise Ended(
                "write_failed",
                f"the {self._setup.moved} stays at {self._seen:g}, though {self.value:g} was written; "
                "the device may be in automatic, or have a limit or a resolution of its own",
            )

    def _write(self, value: float) -> None:
        """A write that fails may still have arrived, so the value counts from before it."""
        self.value, self._pending, self._since = value, True, self._clock.now()
        self._device.write(value)

    def move(self, value: float, rest: float) -> None:
        """Write the value, within the limits and within a step of `rest`, and count a heartbeat.

        Nothing is written while the last value has not shown, and no value is written twice.
        """
        if not (math.isfinite(value) and math.isfinite(rest)):
            raise ValueError(f"the next {self._setup.moved} is not a number")
        limits, step = self._setup.limits, self._setup.step
        value = self._kept(value, Interval(limits.clip(rest - step), limits.clip(rest + step)))
        self._beats = self._beats % _BEATS + 1
        with _named_faults():
            if value != self.value and not self._pending:
                self._write(value)
            self._device.beat(self._beats)

    def secure(self, taken: bool) -> tuple[Left, str]:
        """Leave the loop at its safe value, unless someone has `taken` it. Returns how that went, and why."""
        if taken:
            return "taken", ""
        device, timeout = self._device, self._setup.device.timeout
        deadline, tries = time.monotonic() + (0 if device.simulated else _TRIES * timeout), 0
        while True:
            last, tries = tries >= _TRIES and time.monotonic() >= deadline, tries + 1
            try:
                if tries > 1:
                    device.reconnect()
                return self._to_safe_value(last)
            except BaseException as error:  # even an interrupt must not end these tries
                if last:
                    return "failed", str(error) or type(error).__name__
                with suppress(BaseException):
                    time.sleep(0 if device.simulated or tries == 1 else timeout / 10)

    def _to_safe_value(self, last_try: bool) -> tuple[Left, str]:
        """A device that was away is asked first who has the loop. Any other failed read is no obstacle."""
        try:
            self._require_ours(self._device.read())
        except Ended as other:
            return "taken", str(other)
        except BaseException as error:
            if isinstance(error, ConnectionError | TimeoutError) and not last_try:
                raise
        earlier = self.value if self._pending else self._seen
        self._write(self.safe)
        if not self.reports:
            return "written", ""
        return self._read_back(earlier)

    def _read_back(self, earlier: float) -> tuple[Left, str]:
        """Until the safe value shows, the device may show anything on the way from the `earlier` ones."""
        values = self._seen, earlier, self.safe
        on_the_way, nearest = Interval(min(values), max(values)), math.inf
        while True:
            shown = self._shown(self._device.read())
            assert shown is not None
            if abs(shown - self.safe) <= self._tolerance:
                return "read_back", ""
            if on_the_way.holds(shown) and abs(shown - self.safe) < nearest:
                self._seen, self._since, nearest = shown, self._clock.now(), abs(shown - self.safe)
            if self._overdue:
                raise Refused(f"it reads {shown:g}")
            self._clock.pause()
