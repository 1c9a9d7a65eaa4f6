"""The manual's lead-lag method gets every solver, metric and study through its entry point alone."""

import json
import os
import subprocess
import sys

import pytest

import autotune
from tests.support import confirmed, problem
from tests.test_docs import ROOT, blocks

SOURCE = next(
    code for _, code in blocks(ROOT / "docs" / "writing-a-method.md") if code.startswith("# lead_lag.py")
)
G = "exp(-s)/((5*s+1)*(2*s+1))"


@pytest.mark.parametrize("solver", ["scipy", "casadi", "optuna"])
def test_as_a_problem_object(solver):
    module = {"__name__": __name__}
    exec(SOURCE, module)
    case = autotune.load(problem(G, "Ms <= 1.6", minimize="iae_load", most_lead=5), {"solver.name": solver})
    result = confirmed(autotune.tune(module["LeadLag"](case)), also=["iae_load", "PM", "overshoot"])
    assert result.variables["ratio"] <= 5
    assert (
        result.objective
        < 0.6 * autotune.tune(case, {"method": {"form": "PI"}, "solver.name": "auto"}).objective
    )


@pytest.mark.slow
def test_by_name_in_a_study(tmp_path):
    (tmp_path / "lead_lag.py").write_text(SOURCE)
    record = tmp_path / "lead_lag-1.0.dist-info"
    record.mkdir()
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: lead_lag\nVersion: 1.0\n")
    (record / "entry_points.txt").write_text("[autotune.methods]\nlead_lag = lead_lag:LeadLag\n")
    (tmp_path / "leads.toml").write_text(
        f'[problem]\nplant.G = "{G}"\nmethod.name = "lead_lag"\n[sweep]\nmethod.most_lead = [2, 8]\n'
    )

    def run(*arguments):
        command, environment = (
            [sys.executable, "-m", "autotune.cli", *arguments],
            {"PYTHONPATH": str(tmp_path)},
        )
        return subprocess.run(
            command, cwd=tmp_path, env=os.environ | environment, capture_output=True, check=True
        ).stdout

    run("study", "run", "leads.toml")
    little, much = (json.loads(run("study", "show", f"leads:{k}", "--json")) for k in (0, 1))
    assert little["method"] == "lead_lag" and much["objective"] < little["objective"]
