import csv
import io
import json

import numpy as np
import pytest
from click.testing import CliRunner

from autotune import InputError, check, parse
from autotune.api.exporting import export
from autotune.cli import cli
from autotune.controllers.pid import PID
from tests.discrete_loops import LOOPS, WOOD_BERRY

PLANT = {"time_unit": "min", "plant": {"G": "-0.2 exp(-s)/((6s+1)(2s+1))"}}
SPANNED = {**PLANT, "plant": {**PLANT["plant"], "input_span": 100, "output_span": 40}}
CONTROLLER = PID(-4, -0.5, -3, Tf=0.1)
FORMS = {
    "parallel": lambda s, Kp, Ki, Kd, Tf: Kp + Ki / s + Kd * s / (Tf * s + 1),
    "standard": lambda s, Kc, Ti, Td, Tf: Kc * (1 + 1 / (Ti * s) + Td * s / (Tf * s + 1)),
    "series": lambda s, Kc, Ti, Td, Tf: Kc * (1 + 1 / (Ti * s)) * (Td * s + 1) / (Tf * s + 1),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("unit", "per_minute"), [("s", 60), ("min", 1), ("hours", 1 / 60)])
def test_each_form_in_each_unit_is_the_same_controller(form, unit, per_minute):
    (element,) = export(SPANNED, CONTROLLER, form=form, time_unit=unit).elements
    s = np.array([0.01j, 1j, 30j])
    assert element.action == "direct"
    typed = -FORMS[form](s / per_minute, **element.values) * 100 / 40
    assert typed == pytest.approx(CONTROLLER.response(s)[1].ravel())


def test_proportional_band_is_the_error_that_strokes_the_valve():
    (element,) = export(SPANNED, CONTROLLER, gain="band").elements
    assert element.values == pytest.approx({"PB": 100 * (100 / 4) / 40, "Ti": 8, "Td": 0.75, "Tf": 0.1})
    assert export(SPANNED, CONTROLLER, gain="units").elements[0].values["Kc"] == 4


def test_each_block_of_a_matrix_has_its_own_action():
    sheet = export({"plant": {"G": WOOD_BERRY.text()}}, LOOPS["full_pi"][1])
    assert [(e.input, e.output, e.action) for e in sheet.elements] == [
        ("u1", "y1", "reverse"),
        ("u1", "y2", "direct"),
        ("u2", "y1", "reverse"),
        ("u2", "y2", "direct"),
    ]
    assert "add their outputs" in sheet.warnings[0]


def test_a_predictor_comes_with_its_blocks_in_the_same_unit():
    sheet = export(
        {"time_unit": "min", "plant": {"G": "2 exp(-1.37s)/(5s+1)"}}, LOOPS["smith"][1], time_unit="s"
    )
    (model,) = (block["G"][0][0] for block in sheet.blocks if block["name"] == "model")
    assert parse(model) == parse("-2 exp(-82.2s)/(300s+1)")
    assert "only inside the blocks" in sheet.warnings[-1]
    assert model in sheet.to_csv()


def test_an_infeasible_result_and_an_unstable_loop_are_flagged():
    result = check({**PLANT, "goal": {"subject_to": "Ms <= 1.01"}}, CONTROLLER)
    assert "infeasible" in export(result).warnings[0]
    assert "infeasible" in export(result, to="python", sample_time=0.1).text
    assert "unstable" in export(PLANT, PID(4, 0.5)).warnings[0]


@pytest.mark.parametrize(
    ("problem", "controller", "options", "cause"),
    [
        (PLANT, PID(-1, -1, -1), {"form": "series"}, "u from y: .* no series form"),
        (PLANT, PID(0, -0.1), {"form": "standard"}, "parallel form"),
        (PLANT, CONTROLLER, {"gain": "band"}, "needs input_span"),
        (PLANT, CONTROLLER, {"time_unit": "weeks"}, "unknown time unit"),
        ({"plant": PLANT["plant"]}, CONTROLLER, {"time_unit": "s"}, "no time_unit"),
        (PLANT, LOOPS["imc"][1], {}, "no PID settings"),
        (PLANT, None, {}, "no controller"),
    ],
)
def test_settings_that_do_not_exist_are_refused(problem, controller, options, cause):
    with pytest.raises(InputError, match=cause):
        export(problem, controller, **options)


def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = '[plant]\nG = "1/(s+1)"\ninputs = "=[red]valve"\n[controller]\nKp = 2\n'
    (tmp_path / "loop.toml").write_text(text)

    def run(*arguments):
        return CliRunner().invoke(cli, ["export", "loop.toml", *arguments])

    assert "=[red]valve" in run("--out", "sheet.csv").stdout
    (row,) = csv.DictReader(io.StringIO((tmp_path / "sheet.csv").read_text()))
    assert (row["input"], row["action"], float(row["Kc"])) == ("'=[red]valve", "reverse", 2)
    assert json.loads(run("--json").stdout)["settings"][0]["Ti"] is None
    assert run("--out", "loop.c", "--sample-time", "0.1").exit_code == 0
    assert run("--to", "c", "--sample-time", "0.1").stdout == (tmp_path / "loop.c").read_text()
    assert run("--out", "slow.c", "--sample-time", "9").exit_code == 2
    assert not (tmp_path / "slow.c").exists()
    assert run("--out", "loop.toml").exit_code == 2
    assert (tmp_path / "loop.toml").read_text() == text
