"""The `autotune` command. Each subcommand is a module that imports the numerical code only when it runs."""

from __future__ import annotations

import atexit
import gc
import os
import sys
from contextlib import suppress
from importlib import import_module

import click

from autotune.cli.exit_codes import exit_codes
from autotune.cli.memory import claim_work_space
from autotune.files.shell import expanded

COMMANDS = (
    "tune",
    "check",
    "retune",
    "fit",
    "experiment",
    "simulate",
    "feedforward",
    "export",
    "report",
    "study",
    "examples",
)


class _Commands(click.Group):
    """Finds `command` in the module of the subcommand's name, and gives each kind of error its exit code."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return import_module(f"autotune.cli.{cmd_name}").command if cmd_name in COMMANDS else None

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with exit_codes():  # --help and --version print from here
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> object:
        with exit_codes():
            claim_work_space()
            return super().invoke(ctx)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="process-autotune", prog_name="autotune")
def cli() -> None:
    """Optimal, verified controllers for plants with dead time.

    \b
    Examples:
      autotune tune wood_berry
      autotune tune --plant "2 exp(-3s)/(10s+1)"

    Exit codes: 0 every rule is met, 1 no feasible design, 2 bad input or too little
    disk space or memory, 3 an internal error.
    """


def main() -> None:
    # Threads only slow matrices this small, and this must be said before NumPy loads.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:  # it was closed, so nobody wants what goes there
            setattr(sys, name, open(os.devnull, "w", encoding="utf-8"))  # noqa: SIM115
        if hasattr(stream := getattr(sys, name), "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    # Loading the libraries makes a great many objects that stay. Searching them for garbage, then and at the
    # exit, takes a quarter of a short command's time.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    try:
        run()
    finally:
        _drop_unwritable()


def _drop_unwritable() -> None:
    """Python would try again to write what a stream has refused, and then replace the exit code by 120."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            with suppress(OSError):
                stream.close()


def run() -> None:
    """Left to fetch the arguments on Windows, click would expand a $ in a password."""
    cli(expanded(sys.argv[1:]) if os.name == "nt" else sys.argv[1:], prog_name="autotune")
