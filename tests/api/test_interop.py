import sys

import control
import numpy as np
import pytest

from autotune import PID, InputError, check, export, load, retune
from autotune.api.interop import from_control, to_control
from tests.discrete_loops import LOOPS

S = np.array([0.003j, 0.05j, 0.4j])
SYSTEM = control.tf([[[2], [1, -3]], [[0], [4, 1]]], [[[5, 1], [1, 0.4, 4]], [[1], [2, 1, 0]]])


def values(system, s=S):
    return np.moveaxis(system(s, squeeze=False), -1, 0)


@pytest.mark.parametrize("convert", [control.tf, control.ss])
@pytest.mark.parametrize("delay", [0.0, [1, 2], [[1, 2], [3, 0.5]]])
def test_a_system_comes_in_with_its_dead_times(convert, delay):
    G = load(from_control(convert(SYSTEM), delay)).plant.G
    assert G(S) == pytest.approx(values(SYSTEM) * np.exp(-S[:, None, None] * np.array(delay)), rel=1e-7)
    assert G.unstable_poles.tolist() == [0]


@pytest.mark.parametrize("seed", range(20))
def test_any_state_space_model_comes_in(seed):
    np.random.seed(seed)
    system = control.rss(1 + seed % 7, 2, 2, strictly_proper=seed % 2 == 0)
    assert load(from_control(system)).plant.G(S) == pytest.approx(values(system), rel=1e-5, abs=1e-9)


def test_names_and_disturbances_come_along():
    case = load(from_control(control.tf(2, [5, 1], inputs="valve"), 1, Gd=control.tf(1, [3, 1]), Gd_delay=4))
    assert (case.inputs, case.outputs, case.plant.Gd[0, 0].delay) == (["valve"], ["y"], 4)


@pytest.mark.parametrize("name", LOOPS)
def test_every_controller_goes_out(name):
    controller = LOOPS[name][1]
    for part, expected in zip(("Kr", "Ky"), controller.response(S), strict=True):
        assert values(to_control(controller, part, pade=6)) == pytest.approx(expected, rel=1e-6, abs=1e-9)


def test_the_plant_goes_out_with_the_pade_order_asked_for():
    problem = {"plant": {"G": "2 exp(-s)/(5s+1)"}}
    assert values(to_control(problem, "G", pade=1)).ravel() == pytest.approx(
        2 * (2 - S) / (2 + S) / (5 * S + 1)
    )
    with pytest.raises(InputError, match="cannot represent the dead time"):
        to_control(problem, "G")
    with pytest.raises(InputError, match="cannot represent the dead time"):
        to_control(LOOPS["smith"][1])


@pytest.mark.parametrize(
    ("system", "delay", "cause"),
    [
        (control.tf(1, [1, 1], True), 0, "does not state its sample time"),
        (control.tf([1, 0], 1), 0, "improper"),
        (SYSTEM, [1, 2, 3], "2 by 2 matrix"),
        (SYSTEM, -1, "not negative"),
        ("1/s", 0, "not str"),
    ],
)
def test_a_bad_system_is_named(system, delay, cause):
    with pytest.raises(InputError, match=cause):
        from_control(system, delay)


def test_a_missing_library_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(InputError, match="pip install control"):
        to_control(PID(1))


@pytest.mark.parametrize("call", [check, retune, export])
@pytest.mark.parametrize("given", [{"Kp": 1}, control.tf([1, 1], [1, 0])])
def test_another_kind_of_controller_is_named(call, given):
    with pytest.raises(InputError, match=f"a controller or a result, not {type(given).__name__}"):
        call({"plant": {"G": "exp(-s)/(s+1)"}}, controller=given)
