"""Small studies with closed-form answers, and ways to run the command.

IMC with a perfect model gives y = exp(-L s)/(lambda s + 1) r, so iae = lambda + L.
"""

import os
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import tomli_w
from click.testing import CliRunner

from autotune.cli import cli

IMC = {
    "plant": {"G": "2 exp(-L s)/(T s + 1)", "parameters": {"T": 10, "L": 1}},
    "method": {"name": "imc"},
    "goal": {"minimize": "iae"},
    "solver": {"name": "none"},
}


def sweep(values, **more):
    return {"problem": IMC, "sweep": {"method.lambda": values}, **more}


def saved(path, study):
    path.write_text(tomli_w.dumps(study), encoding="utf-8")
    return str(path)


def invoke(*arguments):
    return CliRunner().invoke(cli, [str(argument) for argument in arguments], catch_exceptions=False)


def start(*arguments, **options):
    return subprocess.Popen(
        [sys.executable, "-m", "autotune.cli", *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        **options,
    )


def rows(db, query):
    with closing(sqlite3.connect(db, timeout=30)) as connection, connection:
        return connection.execute(query).fetchall()


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)


def figures(study):
    """All that must not depend on who ran the trials."""
    return study.trials.drop(columns="seconds")
