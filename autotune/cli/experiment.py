"""`autotune experiment`: test a live loop, fit it and tune it."""

from __future__ import annotations

from typing import Any

import click

from autotune.cli import options


@click.command("experiment", short_help="Test a live loop, fit it and tune it.")
@click.argument("problem")
@click.option("--write", is_flag=True, help="Run the test. Without this, nothing is written to the device.")
@click.option("--out", metavar="RECORD.csv", help="The record [default: the problem's name and the time].")
@options.rounding
@options.searching
@options.showing
@options.no_log
@options.encoding
def command(**flags: Any) -> None:
    """Run a relay, step or PRBS test on a loop, fit the record, and tune on it.

    PROBLEM has the tables [device] and [experiment]. Without --write, the command
    only reads, and prints the plan. With it, the command moves the loop's output,
    or its set point. Ctrl-C ends the test and restores the safe value.

    \b
    Examples:
      autotune experiment rig
      autotune experiment rig --write --out rig.csv
      autotune experiment loop.toml --write --subject-to "Ms <= 1.4"
    """
    from autotune.api.experiments import planned, setup_of
    from autotune.cli.live import run_test, show_plan
    from autotune.files.tables import parse_setting

    changes = dict(map(parse_setting, flags["overrides"]))
    changes |= options.as_keys(flags, "solver", "solver", "seed", "time_limit")
    changes |= options.as_keys(flags, "block", "digits", "decimals")
    setup = setup_of(flags["problem"], changes, flags["encoding"], flags["subject_to"])
    if flags["write"]:
        run_test(setup, flags)
    show_plan(planned(setup), flags["as_json"])
