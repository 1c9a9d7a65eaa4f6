"""`autotune report`."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

import click

from autotune.cli import options, terminal
from autotune.errors import InputError, located
from autotune.files.shell import quoted

if TYPE_CHECKING:
    from autotune.result import Result
    from autotune.study.outcome import Study


@click.command("report", short_help="Write a result or a study as one HTML page.")
@click.argument("source", required=False)
@click.option("--out", metavar="FILE.html", required=True, help="The page to write.")
@options.db
def command(source: str | None, out: str, db: str) -> None:
    """Write a result or a study as one HTML page that works offline and prints.

    SOURCE is a result file, a stored run, a study, or a trial written STUDY:NUMBER. Without it, the
    latest run is taken. Nothing is tuned again, and the exit code is 0 whatever the verdict.

    \b
    Examples:
      autotune report --out latest.html
      autotune report result.json --out design.html
      autotune report wood_berry_front:3 --out trial.html
    """
    from autotune.files.text import require_format, require_writable, write_whole
    from autotune.report import pages
    from autotune.result import Result
    from autotune.study.loading import run_label

    require_writable(out, filter(None, (source, db)))
    # With the source left out, `--out result.json` is an easy slip.
    if os.path.isfile(out) and os.path.getsize(out) and Path(out).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out}: it exists and is not an .html file; choose another name for the report")
    require_format(out, ".html", ".htm")
    subject: Result | Study
    if source is not None and os.path.isfile(source):
        name, subject = source, _read(source)
    else:
        name, subject = _stored(source, db)
    if isinstance(subject, Result):
        run = name if os.path.isfile(source or "") else run_label(name, db)
        write_whole(out, pages.result_page(subject, run), [subject.case.origin])
    else:
        write_whole(out, pages.study_page(subject))
    terminal.say(f"Wrote {out}, the report of {name}.")


def _not_a_result(source: str) -> InputError:
    remedy = f"autotune tune {quoted(source)} --report FILE.html"
    return InputError(f"{source} is a problem, not a result; run `{remedy}`")


def _read(path: str) -> Result:
    from autotune.files.tables import read_table
    from autotune.result import Result

    try:
        data, _ = read_table(Path(path))
    except InputError:
        if Path(path).suffix.lower() in (".json", ".toml"):
            raise
        raise InputError(
            f"{path}: not a result file; a database goes after --db, and a record to `autotune fit --report`"
        ) from None
    if "plant" in data:
        raise _not_a_result(path)
    with located(path):
        if "status" not in data:
            raise InputError(
                "not a result of tune, check or retune; for a fit or a study, pass --report to its command"
            )
        return Result.from_dict(data)


def _stored(source: str | None, db: str) -> tuple[str, Result | Study]:
    from autotune.files import shipped
    from autotune.study.loading import load_study, load_trial
    from autotune.study.store.database import Database
    from autotune.study.store.runs import stored_result, trial_name

    with Database(db) as database:
        headers, where = database.headers(), database.address.shown
    if source is None:
        runs = [name for name, header in headers.items() if header.kind == "run"]
        if not runs:
            raise InputError(f"no run is stored in {where}; name a result file or a study, or tune first")
        source = runs[-1]
    trial = trial_name(source)
    if (trial[0] if trial else source) not in headers:
        if source.lower() in shipped.names("problems"):
            raise _not_a_result(source)
        if not headers or Path(source).suffix in (".json", ".toml"):
            raise InputError(f"{source}: no such file, and no such run or study in {where}")
    return source, stored_result(source, *load_trial(source, db)) if trial else load_study(source, db)
