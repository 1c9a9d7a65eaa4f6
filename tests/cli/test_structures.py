"""Every structure goes through every command."""

import json
import re

import pytest
import tomli_w
from click.testing import CliRunner
from pytest import approx

import autotune
from autotune.cli import cli
from tests.structures import PROBLEMS, tuned

QUICK = ("cascade", "feedforward")
EACH = [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in PROBLEMS]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*arguments, code=0):
    done = CliRunner().invoke(cli, arguments, catch_exceptions=False)
    assert done.exit_code == code, done.output
    return done


def save(name, tmp_path):
    (tmp_path / "loop.toml").write_text(tomli_w.dumps(PROBLEMS[name]))


@pytest.mark.parametrize("name", EACH)
def test_a_design_is_stored_checked_retuned_simulated_exported_and_reported(name, tmp_path):
    save(name, tmp_path)
    first = json.loads(run("tune", "loop.toml", "--json").stdout)
    checked = json.loads(run("check", "run-1", "--json").stdout)
    for key in ("Ms", "iae", "iae_load"):
        assert checked["metrics"][key] == approx(first["metrics"][key], rel=1e-3)
    limit = round(first["metrics"]["Ms"] - 0.1, 2)
    shown = run("retune", "run-1", "--subject-to", f"Ms <= {limit}", "--digits", "3").stdout
    assert "FEASIBLE" in shown and max(map(len, shown.splitlines())) <= 80
    assert json.loads(run("check", "run-3", "--json").stdout)["metrics"]["Ms"] <= limit
    simulated = json.loads(run("simulate", "run-1", "--json").stdout)
    assert simulated["stable"] and all(abs(row["final_error"]) < 0.02 for row in simulated["outputs"])
    run("export", "run-1", "--sample-time", "0.05", "--out", "loop.c")
    if not re.search("imc|kaya|mp_gm", name):
        run("export", "run-1", "--out", "settings.csv")
    run("report", "run-1", "--out", "loop.html")
    assert (tmp_path / "loop.html").read_text().count("<svg") >= 4


@pytest.mark.parametrize("solver", ["casadi", "optuna"])
@pytest.mark.parametrize("name", ["cascade", "feedforward", pytest.param("schedule", marks=pytest.mark.slow)])
def test_every_solver_comes_near_the_same_optimum(name, solver):
    result = autotune.tune(PROBLEMS[name], {"solver.name": solver, "solver.trials": 120})
    assert result.feasible and result.objective == approx(
        tuned(name).objective, rel=0.01 if solver == "casadi" else 0.3
    )


def test_a_study_sweeps_a_cascade(tmp_path):
    save("cascade", tmp_path)
    (tmp_path / "sweep.toml").write_text('problem = "loop.toml"\n[sweep]\n"limit.Ms" = [1.4, 1.8]\n')
    table = autotune.run_study("sweep.toml", db="runs.db").trials
    assert list(table["Ms"]) == approx([1.4, 1.8], rel=2e-3)
    assert table["objective"].iloc[1] == approx(tuned("cascade").objective, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("cascade", "plant.inner.G=s/(s+1)^2", "can hold nothing"),
        ("feedforward", "plant.Gd=1/s", "grows without end"),
        ("schedule", "method=smith", "only PID settings"),
        ("kaya", "method.structure=standard", "hide its unstable mode"),
    ],
)
def test_a_plant_that_a_structure_cannot_serve_exits_with_2(name, change, cause, tmp_path):
    save(name, tmp_path)
    assert cause in " ".join(run("tune", "loop.toml", "--set", change, code=2).stderr.split())
