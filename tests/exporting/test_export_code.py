import ast
import shutil
import subprocess

import numpy as np
import pytest

from autotune import InputError, load
from autotune.api.exporting import export
from autotune.api.simulation import simulate
from autotune.controllers.network import Link, Network
from autotune.controllers.pid import PID
from tests.discrete_loops import LOOPS, block, wire
from tests.support import STRICT_C

LAG = {"plant": {"G": "2 exp(-s)/(5s+1)"}}


@pytest.mark.parametrize("name", LOOPS)
def test_the_code_repeats_the_simulator(build, name):
    plant, controller, settle = LOOPS[name]
    n = plant.shape[0]
    events = [{"setpoint": 1, "size": 3}, {"time": settle, "setpoint": 1, "size": -2.9}]
    limits = {"input_start": 40, "output_start": 90, "input_min": 39.7, "input_max": 40.3, "rate_limit": 0.1}
    problem = load(
        {
            "plant": {"G": plant.G.text(), "sample_time": settle / 531},
            "scenario": {**limits, "noise": 0.001, "events": events, "duration": 2 * settle},
        }
    )
    trace = simulate(problem, controller)
    code = build(problem, controller, [90] * n, [90] * n, [40] * n)
    assert trace.limited.any()
    assert np.array(list(map(code.step, trace.r, trace.measured))) == pytest.approx(trace.u, abs=1e-9)


@pytest.mark.parametrize("name", ["pid", "imc", "smith"])
def test_the_code_closes_the_loop_on_a_plant_of_its_own(build, name):
    """A tank at 70 degrees with its valve at 40 %, stepped by its exact difference equation."""
    problem = {**LAG, "scenario": {"input_min": 0, "input_max": 46, "input_start": 40}}
    code = build(problem, LOOPS[name][1], [70], [70], [40], sample_time=0.1)
    a, y, u = np.exp(-0.1 / 5), [70.0], [40.0] * 10
    for _ in range(800):
        u += code.step([80], y[-1:])
        y.append(70 + a * (y[-1] - 70) + 2 * (1 - a) * (u[-11] - 40))
    assert max(u) == 46
    assert max(y) < 80.2
    assert (y[-1], u[-1]) == pytest.approx((80, 45), abs=1e-3)


@pytest.mark.parametrize("name", ["pid", "transfer", "kaya", "smith_inverted"])
def test_a_start_is_bumpless_even_with_an_error(build, name):
    plant, controller, _ = LOOPS[name]
    r, y, u = ([value] * plant.shape[0] for value in (75, 70, 40))
    code = build({"plant": {"G": plant.G.text()}}, controller, r, y, u, sample_time=0.01)
    for _ in range(2):
        moves = np.diff([u, *(code.step(r, y) for _ in range(300))], axis=0)
        assert moves[0] == pytest.approx(0, abs=1e-12)
        assert 0 < abs(moves).max() < 0.02
        code.start(r, y, u)


def test_a_pi_starts_by_integral_action_alone(build):
    code = build(LAG, PID(1, 0.2), [3], [1], [10], sample_time=0.1)
    assert [code.step([3], [1])[0] for _ in range(100)] == pytest.approx(10 + 0.04 * np.arange(100), abs=1e-3)


def test_a_bad_measurement_holds_the_output_and_leaves_no_trace(build):
    code = build(LAG, LOOPS["smith"][1], [0], [0], [0], sample_time=0.1)
    expected = [code.step([1], [0.1]) for _ in range(3)]
    code.start([0], [0], [0])
    assert code.step([1], [0.1]) == expected[0]
    for r, y in ((1, np.nan), (np.inf, 0), (1, -1e300)):
        assert code.step([r], [y]) == expected[0]
        assert code.fault
    assert [code.step([1], [0.1]) for _ in range(2)] == expected[1:]
    assert not code.fault


def test_the_time_unit_changes_no_move(build):
    problem = {**LAG, "time_unit": "min", "scenario": {"rate_limit": 3}}
    code = build(problem, PID(1, 0.2), [0], [0], [0], sample_time=6, time_unit="s")
    assert code.step([0.1], [0]) == pytest.approx([0.1 * (1 + 0.2 * 0.1 / 2)])
    assert code.step([9], [0]) == pytest.approx([0.101 + 3 * 0.1])


@pytest.mark.parametrize(
    "text", ['*/ int x; /* ??/\n#error "x" \\', "'''\"\"\"\r\nimport os\x00 é\u202e {{ 1 }} ???/"]
)
def test_users_text_stays_text(build, text):
    problem = {"title": text, "time_unit": text, "plant": {**LAG["plant"], "inputs": text, "outputs": text}}
    links = [wire("r", text), wire("y", text, sign=-1), Link(text, text, "u", block("0.5/(s+1)"))]
    code = build(problem, Network(text, links), [0], [0], [0], sample_time=0.1)
    assert code.step([1], [0]) == pytest.approx([0.5 * 0.05 / 1.05])


def test_the_python_imports_nothing_and_takes_plain_numbers():
    text = export(LAG, PID(2), to="python", sample_time=0.1, name="Level").text
    assert not [node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Import | ast.ImportFrom)]
    names = {}
    exec(text, names)
    level = names["Level"](5, 5, 30)
    assert level.step(6, 5) == 32
    level.high = [31]
    assert level.step(6, 5) == 31
    with pytest.raises(ValueError, match="expected 1"):
        level.step([1, 2], [1, 2])


@pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
def test_the_c_file_is_its_own_header(tmp_path):
    (tmp_path / "level.c").write_text(export(LAG, PID(2), to="c", sample_time=0.1, name="level").text)
    (tmp_path / "main.c").write_text(
        '#define LEVEL_HEADER\n#include "level.c"\n'
        "int main(void) { level_state c; double r = 6, y = 5, u = 30;\n"
        "level_init(&c, &y, &y, &u); level_step(&c, &r, &y, &u); return (int)u; }\n"
    )
    subprocess.run([*STRICT_C, "-O2", "main.c", "level.c", "-o", "main"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "main"]).returncode == 32


def test_a_sample_time_that_destabilizes_the_loop_is_refused():
    problem = {"plant": {"G": "1/s"}}
    with pytest.raises(InputError, match=r"unstable at a sample time of 3, though stable at 1\.5"):
        export(problem, PID(1), to="c", sample_time=3)
    with pytest.raises(InputError, match="faster sampling does not help"):
        export(problem, PID(-1), to="c", sample_time=0.1)
    forced = export(problem, PID(1), to="c", sample_time=3, force=True)
    assert not forced.stable
    assert "WARNING: the loop is unstable" in forced.text


def test_lost_robustness_is_reported():
    assert "raises Ms" in export(LAG, PID(1, 0.2), to="c", sample_time=2).warnings[0]
    ranged = {"plant": {"G": "k/s", "parameters": {"k": {"nominal": 1, "min": 1, "max": 30}}}}
    assert "k = 30" in export(ranged, PID(1), to="c", sample_time=0.1).warnings[0]
    unstable = export({"plant": {"G": "1/(s-1)"}}, PID(3, 1), to="c", sample_time=0.01)
    assert "unstable while u is held at a limit" in unstable.warnings[0]
    assert (
        "only just stable"
        in export({"plant": {"G": "s/(s+1)^2"}}, PID(1, 1), to="c", sample_time=0.01).warnings[0]
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"to": "c"}, "needs a sample time"),
        ({"to": "c", "sample_time": float("nan")}, "positive number"),
        ({"to": "c", "sample_time": 1e-9}, "longer sample time"),
        ({"to": "c", "sample_time": 1, "name": "a-b"}, "cannot name"),
        ({"to": "python", "sample_time": 1, "name": "class"}, "cannot name"),
        ({"to": "c", "sample_time": 1, "form": "series"}, "only to settings"),
        ({"to": "pyton"}, "did you mean 'python'"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        export(LAG, LOOPS["imc"][1], **options)
