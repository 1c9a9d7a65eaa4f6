"""Test a live loop, fit it and tune it."""

from __future__ import annotations

import signal
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, overload

from autotune.api.design import Source, logged, tune
from autotune.errors import InputError, located
from autotune.files import shipped
from autotune.files.tables import read_table
from autotune.files.text import require_outputs
from autotune.live.design import require_tunable
from autotune.live.devices import open_device
from autotune.live.devices.base import Device
from autotune.live.log import Log
from autotune.live.outcome import Experiment, on_leaving
from autotune.live.plan import Plan, plan_of
from autotune.live.run import Progress, Run, conduct
from autotune.live.setup import Setup
from autotune.problem.case import Case
from autotune.problem.schema import overridden, plain_data


def setup_of(
    problem: Source, changes: Mapping[str, Any] | None, encoding: str | None = None, rules: Sequence[str] = ()
) -> Setup:
    """The file is checked whole, since a slip in its goal must not show only after the test."""
    doubts: list[str] = []
    if isinstance(problem, str | Path):
        (data, doubts), origin = read_table(shipped.find("problems", problem), encoding), str(problem)
    elif isinstance(problem, Case | Mapping):
        data, origin = (problem.data, problem.origin) if isinstance(problem, Case) else (dict(problem), "")
    else:
        raise InputError(
            f"expected a path, an example's name, a dict or a case, not {type(problem).__name__}"
        )
    with located(origin):
        data = plain_data(overridden(data, changes or {}))
    setup = Setup.read(data, origin)
    if rules:
        own = setup.data.get("goal", {}).get("subject_to", [])
        setup = Setup.read(overridden(data, {"goal.subject_to": [*own, *rules]}), origin)
    require_tunable(setup)
    return replace(setup, warnings=doubts)


@contextmanager
def _connected(setup: Setup, supplied: object) -> Iterator[Device | None]:
    device = None
    try:
        yield (device := open_device(setup, supplied))
    except (ConnectionError, TimeoutError) as error:
        raise InputError(f"the device cannot be reached: {error}") from None
    finally:
        if device:
            device.close()


def planned(setup: Setup, supplied: object = None) -> Plan:
    with _connected(setup, supplied) as device:
        return plan_of(setup, device)


def carried_out(
    setup: Setup, supplied: object, out: str | Path | None, show: Callable[[Progress], None] | None
) -> Run:
    require_outputs([], None, str(out) if out else None, ".csv")
    with _connected(setup, supplied) as device:
        if not device:
            raise InputError('a test needs a [device]; url = "simulated" runs the plant in this file')
        return conduct(setup, device, lambda: Log(setup, out), show)


@overload
def experiment(
    problem: Source,
    changes: Mapping[str, Any] | None = None,
    *,
    write: Literal[True],
    device: object = None,
    out: str | Path | None = None,
    progress: Callable[[Progress], None] | None = None,
    db: str | Path | None = None,
) -> Experiment: ...


@overload
def experiment(
    problem: Source,
    changes: Mapping[str, Any] | None = None,
    *,
    write: Literal[False] = False,
    device: object = None,
) -> Plan: ...


def experiment(
    problem: Source,
    changes: Mapping[str, Any] | None = None,
    *,
    write: bool = False,
    device: object = None,
    out: str | Path | None = None,
    progress: Callable[[Progress], None] | None = None,
    db: str | Path | None = None,
) -> Experiment | Plan:
    """Run the test of a problem's [experiment] on its loop, fit the record, and tune on the fit.

    Args:
        problem, changes: As for `load`. The problem needs no model.
        write: Whether to move the loop. Without it, the device is only read, and the answer is the plan.
        device: Any object with `read()` and `write(value)`, in place of the file's [device]. `read` returns
            the measurement; or a dict with `measurement`, `output`, and any `setpoint` and `mode`.
        out: A new CSV file, to which each sample is written as it is taken.
        progress: It is called with the latest sample four times a second, from another thread.
        db: A database in which to record the tuning.

    Once anything has moved, a fault raises nothing: the loop is left at its safe value, and `ended` names the
    cause. Ctrl-C and SIGTERM take their usual course after that.

    >>> test = autotune.experiment("rig", write=True)
    >>> test.ended, test.result.status
    ('done', 'feasible')
    """
    setup = setup_of(problem, changes)
    if not write:
        return planned(setup, device)
    run = carried_out(setup, device, out, progress)
    if run.left == "failed":
        warnings.warn_explicit(on_leaving(setup, run), RuntimeWarning, "autotune.experiment", 0)
    if run.signal:
        signal.raise_signal(run.signal)
    test = Experiment.of(setup, run, tune)
    return replace(test, result=test.result and logged(test.result, db))
