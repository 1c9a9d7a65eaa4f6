"""`tune`, `check` and `retune` on a sheet of loops."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click

from autotune.cli import terminal
from autotune.errors import InputError
from autotune.files.shell import quoted

_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls", ".ods")
_SHOWN = 20  # loops


def is_sheet(flags: Mapping[str, Any]) -> bool:
    """It also refuses the flags that belong to the other kind of input."""
    found = Path(flags["problem"] or "").suffix.lower() in _SUFFIXES
    for key in ("plant", "controller") if found else ("out", "workers", "sheet"):
        if flags.get(key) is not None:
            raise InputError(f"--{key} is {'not ' * found}for a sheet of loops, which is a CSV or xlsx file")
    return found


def _require_outputs(flags: Mapping[str, Any], inputs: list[Path]) -> None:
    from autotune.files.text import require_format, require_writable

    paths = [Path(flags[key]) for key in ("out", "report") if flags[key]]
    for path in paths:
        require_writable(path, inputs)
    if len({path.resolve() for path in [*paths, Path(flags["db"])]}) <= len(paths):
        raise InputError("--out, --report and --db need a file each")
    require_format(flags["report"] or "", ".html", ".htm")
    if flags["out"] and (suffix := paths[0].suffix.lower()) != ".csv":
        if suffix != ".xlsx":
            raise InputError(f"{flags['out']}: the name must end in .csv or .xlsx")
        if not find_spec("openpyxl"):
            raise InputError('a workbook needs openpyxl: pip install "process-autotune[excel]"')


def run_sheet(action: str, flags: Mapping[str, Any], changes: Mapping[str, Any]) -> None:
    """Run what is left of the sheet, write its outcome, and exit with 1 unless every loop is feasible."""
    from autotune.api.loops import LoopSheet
    from autotune.api.studies import database_or_scratch
    from autotune.cli.results import show_section
    from autotune.cli.study_view import progress_bar
    from autotune.exporting.loops import as_csv, as_xlsx, columns_of
    from autotune.files.tables import parse_setting
    from autotune.files.text import write_whole
    from autotune.report import loops
    from autotune.report.document import page
    from autotune.study.run.running import run_study
    from autotune.study.store.records import FORMAT, strict

    shared = dict(map(parse_setting, flags["overrides"])) | dict(changes)
    shared |= {
        f"solver.{key}": flags[flag]
        for key, flag in (("name", "solver"), ("seed", "seed"))
        if flags[flag] is not None
    }
    inputs, interrupted = [Path(flags["problem"]), Path(flags["db"])], False
    _require_outputs(flags, inputs)
    sheet = LoopSheet.read(flags["problem"], flags["sheet"], action, shared, flags["subject_to"])
    terminal.warn(sheet.warnings)
    with database_or_scratch(None if flags["no_log"] else flags["db"]) as db:
        with progress_bar() as progress:
            workers = 1 if flags["workers"] is None else flags["workers"]
            try:
                if sheet.plan:
                    run_study(
                        sheet.name, sheet.data, sheet.plan, db, workers, None, flags["time_limit"], progress
                    )
            except KeyboardInterrupt:
                if not progress.done:
                    sys.exit(130)
                interrupted = True
        rows = sheet.rows(db)
    if flags["as_json"]:
        terminal.print_json(
            {
                "format": FORMAT,
                "name": sheet.name,
                "loops": list(map(strict, rows)),
                "warnings": sheet.warnings,
            }
        )
    else:
        most = len(rows) if flags["everything"] else _SHOWN
        for section in (loops.ranking(rows, most), loops.faults(rows, most)):
            if section.rows:
                show_section(section)
        terminal.say()
        terminal.paragraph(loops.headline(rows))
    if warned := sum(bool(row.get("warnings")) for row in rows):
        terminal.warn([f"the results of {warned} loops have warnings, which --out, --report and --json give"])
    if flags["out"]:
        write = as_csv if flags["out"].lower().endswith(".csv") else as_xlsx
        write_whole(flags["out"], write(rows, columns_of(rows, sheet.passed)), inputs)
    if flags["report"]:
        write_whole(
            flags["report"],
            page(
                loops.document(inputs[0].name, action, rows, sheet.warnings)._replace(
                    run="" if flags["no_log"] else sheet.name
                )
            ),
            inputs,
        )
    if not flags["no_log"]:
        rest = " The same command runs the remaining loops." * any(row["status"] == "pending" for row in rows)
        click.echo(f"Recorded as {terminal.plain(quoted(sheet.name))}.{rest}", err=True)
    sys.exit(130 if interrupted else int(any(row["status"] != "feasible" for row in rows)))
