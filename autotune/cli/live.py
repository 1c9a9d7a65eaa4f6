"""Show the plan of a test, its progress and its outcome."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from autotune.api.experiments import carried_out
from autotune.cli import terminal
from autotune.cli.results import present, recorded, show_section, watched
from autotune.cli.sources import input_files
from autotune.files.shell import quoted
from autotune.files.text import require_outputs
from autotune.live.outcome import Experiment, on_leaving
from autotune.live.plan import Plan
from autotune.live.run import Progress, Run
from autotune.live.setup import Setup
from autotune.problem.case import Case
from autotune.problem.method import problem_for
from autotune.report.plans import outcome_section, plan_sections
from autotune.result import Result
from autotune.tuning.run import tune

_QUIET = 5.0  # seconds between two lines of progress, where they cannot replace each other


def show_plan(plan: Plan, as_json: bool) -> None:
    if as_json:
        terminal.print_json(plan.to_dict())
    else:
        terminal.say("PLAN: nothing was written", "bold")
        if title := plan.setup.data.get("title"):
            terminal.say(title, "bold")
        for section in plan_sections(plan):
            show_section(section)
        terminal.say()
        by_hand = "Log the test, and give the file to `autotune fit`."
        terminal.say("--write runs this test." if plan.connected else by_hand)
    terminal.warn(plan.warnings)


def _display(setup: Setup) -> Callable[[Progress], None]:
    live, due = sys.stderr.isatty(), 0.0

    def show(now: Progress) -> None:
        nonlocal due
        if not live and time.monotonic() < due:
            return
        due, aim = (
            time.monotonic() + _QUIET,
            "" if math.isnan(now.setpoint) else f", set point {now.setpoint:.4g}",
        )
        left = f"{'about' if now.left < now.most else 'at most'} {setup.moment(now.left)} left"
        signals = f"measurement {now.measurement:.5g}, output {now.output:.4g}{aim}"
        line = f"{setup.moment(now.time)}, {now.phase}, {left}: {signals}"
        click.echo(
            f"\r{line[: terminal.console(stderr=True).width - 1]}\x1b[K" if live else line,
            err=True,
            nl=not live,
        )

    return show


def _tell_ending(setup: Setup, run: Run) -> None:
    """At once, since the tuning takes time, and on standard error, so that --json does not hide it."""
    with suppress(OSError):  # a closed terminal may be what ended the test
        click.echo("\r\x1b[K" if sys.stderr.isatty() else "", err=True, nl=False)
        click.echo(terminal.plain(run.details), err=True, nl=False)
        click.echo(terminal.plain(f"The test has ended, since {run.reason}."), err=True)
        loud = run.left == "failed"
        click.secho(terminal.plain(on_leaving(setup, run)), err=True, fg="red" if loud else None, bold=loud)


def run_test(setup: Setup, flags: Mapping[str, Any]) -> None:
    """Run the test, print and record what came of it, and exit with its code."""
    out = flags["out"] or f"{Path(flags['problem']).stem}-{time.strftime('%Y%m%d-%H%M%S')}.csv"
    inputs = input_files(flags["problem"], flags["db"])
    require_outputs(inputs, flags["report"], out, ".csv")
    _tell_ending(setup, run := carried_out(setup, None, out, _display(setup)))

    def tuned(case: Case) -> Result:
        with watched() as watch:
            return tune(problem_for(case), watch)

    test = Experiment.of(setup, run, tuned)
    if not flags["as_json"]:
        if not test.result:
            terminal.say(f"UNFINISHED ({test.ended}): no settings", "bold red")
        show_section(outcome_section(test))
        terminal.say()
    if result := test.result:
        present(result, flags, [*inputs, Path(out)], lambda: recorded(result, flags), test.to_dict())
    elif flags["as_json"]:
        terminal.print_json(test.to_dict())
    else:
        terminal.say(f"What was recorded may still give a model: autotune fit {quoted(out)}")
    if not test.safe:  # once more, as the last line
        click.secho(terminal.plain(on_leaving(setup, run)), err=True, fg="red", bold=True)
    sys.exit(0 if test.feasible and test.safe else 1)
