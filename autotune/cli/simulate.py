"""`autotune simulate`."""

from __future__ import annotations

from typing import Any

import click

from autotune.cli import options
from autotune.cli.terminal import paragraph, print_json, say, table, warn


@click.command("simulate", short_help="Simulate the loop with limits and noise.")
@click.argument("source")
@options.controller
@click.option("--duration", type=float, metavar="TIME", help="By default, until the last event settles.")
@click.option("--seed", type=int, help="Seed the measurement noise.")
@options.overrides
@click.option("--out", metavar="FILE.csv", help="Write every signal at every step.")
@options.as_json
@options.db
def command(source: str, out: str | None, as_json: bool, **flags: Any) -> None:
    """Simulate the loop with its limits, noise, sample time and filter.

    SOURCE is a problem with [controller], a result file or a stored run. Its
    [scenario] says what happens; by default each set point and then each
    disturbance takes a step. The exit code is 1 if the loop is unstable.

    \b
    Examples:
      autotune simulate result.json --out run.csv
      autotune simulate plant.toml --set scenario.rate_limit=0.5
    """
    import numpy as np

    from autotune.api.simulation import simulate
    from autotune.cli.sources import controller_and_case, input_files
    from autotune.files.spreadsheets import csv_text
    from autotune.files.text import require_writable, write_whole

    controller, case, result = controller_and_case(
        source, flags["controller"], flags["db"], flags["overrides"]
    )
    inputs = input_files(source, flags["controller"], flags["db"])
    if out:
        require_writable(out, inputs)
    trace = simulate(
        case, result or controller, scenario={"duration": flags["duration"], "seed": flags["seed"]}
    )
    if out:
        columns = trace.columns()
        write_whole(out, csv_text(list(columns), np.column_stack(list(columns.values()))), inputs)
    data = trace.to_dict()
    if as_json:
        print_json(data)
    else:
        _show(data, case.title, case.time_unit, case.plant.sample_time)
        if trace.scenario.faulty_valve:
            _show_cycles(data["cycles"], case.time_unit)
        if out:
            say(f"\nWrote {out}.")
    warn(trace.warnings)
    if not (trace.stable and trace.complete):
        raise click.exceptions.Exit(1)


def _show(data: dict[str, Any], title: str, unit: str, sample_time: float) -> None:
    def time(value: float) -> str:
        return f"{value:.6g} {unit}".rstrip()

    def rows(key: str) -> list[list[str]]:
        return [[v if isinstance(v, str) else f"{v:.4g}" for v in row.values()] for row in data[key]]

    if title:
        say(title, "bold")
    clock = f"sampled every {time(sample_time)}" if sample_time else "continuous"
    say(f"Simulated {time(data['duration'])}; the controller is {clock}.")
    say("\nEvents", "bold")
    events = [
        [
            e["kind"],
            e["signal"],
            f"{e['time']:.6g}",
            f"{e['size']:+.4g}",
            f"{e['ramp']:.4g}" if e["ramp"] else "step",
        ]
        for e in data["events"]
    ]
    if events:
        table(["kind", "signal", "time", "size", "ramp"], events, text_columns=2)
    else:
        say("  none")
    say("\nOutputs", "bold")
    table(["", "IAE", "peak error", "final error"], rows("outputs"))
    say("\nInputs", "bold")
    table(["", "min", "max", "travel", "% of time limited"], rows("inputs"))


def _show_cycles(cycles: list[dict[str, Any]], unit: str) -> None:
    causes = {
        "valve": "The valve is the cause: with a perfect one the loop settles. "
        "Retuning mostly changes the period.",
        "tuning": "It also swings with a perfect valve, so look at the tuning and the noise first.",
    }
    say("\nCycles", "bold")
    for cycle in cycles:
        period = f"{cycle['period']:.3g} {unit}".rstrip()
        size = f"by {cycle['amplitude']:.3g} each way, with a period of {period}"
        paragraph(f"{cycle['output']} cycles {size}. {causes[cycle['cause']]}", indent=2)
    if not cycles:
        paragraph("None shows by the end of this run. A longer --duration may show a slow one.", indent=2)
