"""Run a job with progress and Ctrl-C, then print, report and record its result."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from autotune.cli import terminal
from autotune.cli.sources import input_files
from autotune.clock import on_interrupt
from autotune.errors import InputError
from autotune.files.text import require_outputs, write_whole
from autotune.problem.method import Problem
from autotune.report import summary
from autotune.report.comparing import side_by_side
from autotune.report.opening import numbers_to_type
from autotune.result import Result
from autotune.tuning.choices import USUAL, choices, on_choices
from autotune.tuning.watch import Watch

_UNRECORDED = "not recorded"
_PLANT_SHOWN = 2  # inputs


def show_section(section: summary.Section) -> None:
    terminal.say()
    terminal.say(section.title, "bold")
    if section.rows:
        terminal.table(section.header, section.rows, section.text_columns)
    for note in section.footnotes:
        terminal.paragraph(note, indent=2)
    if section.code:
        terminal.say(f"\n{section.code}")


def show(result: Result, everything: bool = False) -> None:
    """The verdict and the numbers to type; then the rules, the figures that matter, and the plant as read."""
    case, verdict = result.case, summary.headline(result)
    style = "bold green" if result.feasible else "bold red"
    terminal.say(verdict, style)
    if case.title or case.origin:
        terminal.say(case.title or case.origin, "bold")
    settings = summary.settings_sections(result.controller, case, everything)
    if not result.feasible:
        settings.insert(0, summary.Section("These settings fail. Do not install them.", [], []))
    sections = [
        *settings,
        summary.variables_section(result)
        if everything
        or result.method == "retune"
        or any(link.name for link in result.controller.diagram.links)
        else None,
        summary.rules_section(result) if any(result.goal.values()) else None,
        summary.metrics_section(result, everything),
        summary.points_section(result) if everything else None,
        summary.plant_section(case) if everything or case.plant.G.shape[1] <= _PLANT_SHOWN else None,
    ]
    for section in filter(None, sections):
        show_section(section)
    terminal.say()
    for note in [*result.notes, *([summary.solver_line(result)] if everything else [])]:
        terminal.paragraph(note)
    more = ". --all prints every metric and every form of the settings."
    terminal.say(verdict if everything else verdict.partition(":")[0] + more, style)


@contextmanager
def watched() -> Iterator[Watch]:
    """A watch that shows progress on standard error. The first Ctrl-C ends the search, the second all."""
    watch, live, due = Watch(), sys.stderr.isatty(), 1.0 if sys.stderr.isatty() else 5.0

    def progress(count: int, objective: float, violation: float) -> None:
        nonlocal due
        if watch.seconds >= due:
            due = watch.seconds + (0.2 if live else 5.0)
            rules = f"rules off by {100 * violation:.2g} %" if violation > 1e-3 else "rules met"
            line = f"{watch.seconds:.0f} s, {count} evaluations: objective {objective:.5g}, {rules}"
            click.echo(f"\r{line}\x1b[K" if live else line, err=True, nl=not live)

    def interrupt(*_: object) -> None:
        if watch.interrupted:
            raise KeyboardInterrupt
        watch.interrupted = True

    watch.progress = progress
    try:
        with on_interrupt(interrupt):
            yield watch
    finally:
        if live:
            click.echo("\r\x1b[K", err=True, nl=False)


def _record(result: Result, db: str, what: str = "") -> str:
    from autotune.study.store.runs import log_run

    try:
        name = log_run(result, db)
    except InputError as error:
        terminal.warn([f"the run was not recorded: {error}"])
        return _UNRECORDED
    click.echo(f"Recorded{what} as {name}.", err=True)
    return name


def recorded(result: Result, flags: Mapping[str, Any]) -> str:
    return _UNRECORDED if flags["no_log"] else _record(result, flags["db"])


def present(
    result: Result,
    flags: Mapping[str, Any],
    inputs: list[Path],
    run: Callable[[], str],
    whole: Mapping[str, Any] | None = None,
) -> None:
    """Print the result before anything that could still fail. `run` gives its name, for any report.

    `whole` is the JSON, where that holds more than the result.
    """
    try:
        if flags["as_json"]:
            terminal.print_json(whole or result.to_dict())
        else:
            show(result, flags["everything"])
        terminal.warn(result.warnings)
    finally:  # a result that cannot be printed is still kept
        name = run()
        if flags["report"]:
            from autotune.report.pages import result_page

            write_whole(flags["report"], result_page(result, name), inputs)


def deliver(job: Callable[[Watch], Result], flags: Mapping[str, Any]) -> None:
    """Run the job, print and record its result, and exit with its code."""
    inputs = input_files(flags["problem"], flags.get("controller"), flags["db"])
    require_outputs(inputs, flags["report"])
    with watched() as watch:
        result = job(watch)
    present(result, flags, inputs, lambda: recorded(result, flags))
    sys.exit(0 if result.feasible else 1)


def _show_choices(found: Mapping[str, Result], everything: bool) -> None:
    case = next(iter(found.values())).case
    terminal.say(f"{len(found)} FEASIBLE designs, from calm to fast", "bold green")
    if case.title or case.origin:
        terminal.say(case.title or case.origin, "bold")
    show_section(side_by_side(found)._replace(title="Side by side"))
    for name, result in found.items():
        sections = summary.settings_sections(result.controller, result.case, everything)
        # The table has the numbers of one PID, and the usual design then says how to read them.
        if everything or not numbers_to_type(result) or USUAL in result.notes:
            for section in [*sections, *[summary.rules_section(result)] * everything]:
                show_section(section._replace(title=f"{name.capitalize()}. {section.title}"))
    terminal.say()
    terminal.paragraph(f"{on_choices(found)} --all prints the settings and the rules of each.")


def deliver_choices(problem: Problem[Any], flags: Mapping[str, Any]) -> None:
    """Likewise for several designs, each of which is recorded as a run."""
    inputs = input_files(flags["problem"], None, flags["db"])
    require_outputs(inputs, flags["report"])
    with watched() as watch:
        found = choices(problem, watch)
    first = next(iter(found.values()))
    try:
        if flags["as_json"]:
            terminal.print_json(
                {"format": first.format, "choices": {n: r.to_dict() for n, r in found.items()}}
            )
        elif first.feasible:
            _show_choices(found, flags["everything"])
        else:
            show(first, flags["everything"])
        terminal.warn([f"{name}: {warning}" for name, result in found.items() for warning in result.warnings])
    finally:
        for name, result in () if flags["no_log"] else found.items():
            _record(result, flags["db"], f" {name}")
        if flags["report"]:
            from autotune.report.pages import results_page

            write_whole(flags["report"], results_page(found), inputs)
    sys.exit(0 if first.feasible else 1)
