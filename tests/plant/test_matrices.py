"""State-space models in any coordinates, against C (sI - A)^-1 B."""

import control
import numpy as np
import pytest
from pytest import approx
from scipy import signal

import autotune
from autotune import InputError
from autotune.plant.interop import from_matrices


def _chain(rng, poles):
    n = len(poles)
    A = np.diag(poles) + np.diag(10 ** rng.uniform(-1, 1, n - 1), 1)
    return A, np.eye(n)[:, [-1]] * 10 ** rng.uniform(-4, 4), np.eye(n)[[0]] * 10 ** rng.uniform(-4, 4)


def _companion(rng, poles):
    return signal.zpk2ss([], poles, 1)[:3]


@pytest.mark.parametrize("integrators", [0, 1, 2])
@pytest.mark.parametrize(("form", "decades"), [(_chain, 0), (_chain, 5), (_companion, 0)])
def test_round_off_and_the_units_of_the_states_leave_the_response(form, decades, integrators):
    rng, s = np.random.default_rng(integrators), 1j * np.logspace(-2, 0, 7)
    for _ in range(15):
        poles = np.append(np.zeros(integrators), -(10 ** rng.uniform(-1.5, 1.5, rng.integers(2, 4))))
        A, B, C = form(rng, poles)
        A = A + (A == 0) * rng.normal(size=A.shape) * 10 ** rng.uniform(-40, -14)
        wanted = [(C @ np.linalg.solve(point * np.eye(len(A)) - A, B)).item() for point in s]
        sizes = 10 ** rng.uniform(-decades, decades, len(A))
        A, B, C = A * sizes / sizes[:, None], B / sizes[:, None], C * sizes
        assert from_matrices(A, B, C, np.zeros((1, 1)))(s).ravel() == approx(wanted, rel=1e-4, abs=0)


@pytest.mark.parametrize("corner", [0, -1e-16, 1e-14, -1e-13, -1e-11, -1e-9])
def test_a_disturbance_through_a_rounded_integrator_is_not_lost(corner):
    # The input must rise by 1 / Ki times the ramp's slope, so the error ends at 5.
    Gd = {"A": [[corner, 1], [0, -1]], "B": [0, 1], "C": [1, 0]}
    problem = {"plant": {"G": "exp(-s)/(5s+1)", "Gd": Gd}, "goal": {"subject_to": "peak_dist <= 0.1"}}
    result = autotune.check(problem, autotune.PID(1, 0.2))
    assert not result.feasible
    assert result.metrics["peak_dist"] == approx(5, rel=2e-3)


@pytest.mark.parametrize(("B", "C"), [([1, 0], [1, 1]), ([1, 1], [1, 0])], ids=["not moved", "not shown"])
@pytest.mark.parametrize("step", [0, 0.1])
def test_a_hidden_unstable_mode_is_refused(B, C, step):
    A = np.diag(np.exp(np.array([-1, 0.5]) * step) if step else [-1, 0.5])
    table = {"A": A.tolist(), "B": B, "C": C} | ({"sample_time": step} if step else {})
    with pytest.raises(InputError, match=r"grows as exp\(0.5 t\)"):
        autotune.load({"plant": {"G": table}})
    with pytest.raises(InputError, match=r"grows as exp\(0.5 t\)"):
        autotune.from_control(control.ss(A, np.c_[B], [C], 0, step))


@pytest.mark.parametrize(
    ("A", "B", "C", "rate"),
    [
        ([[0.5, 0], [0, 0.5]], [1, 1], [1, 1], 0.5),
        ([[0.5, 0], [0, 0.51]], [1, 0], [1, 1], 0.51),
        ([[0, 0, 0], [1e6, -1, 0], [0, 0, 0.05]], [1, 0, 0], [0, 1e-6, 1], 0.05),
        ([[0.5, 0, 0], [1e6, -10, 0], [0, 0, 0.1]], [1, 0, 0], [0, 1e-6, 1], 0.1),
    ],
    ids=["twins", "near twins", "an integrator in mixed units", "another mode in mixed units"],
)
def test_a_pole_that_shows_does_not_cover_for_a_hidden_mode(A, B, C, rate):
    with pytest.raises(InputError, match=rf"grows as exp\({rate} t\)"):
        autotune.load({"plant": {"G": {"A": A, "B": B, "C": C}}})


@pytest.mark.parametrize("seed", range(12))
def test_equal_unstable_units_need_an_input_and_an_output_each(seed):
    """By Hautus's test, in random coordinates and units."""
    rng = np.random.default_rng(seed)
    T = np.linalg.qr(rng.normal(size=(4, 4)))[0] * 10 ** rng.uniform(-3, 3, 4)
    A = np.linalg.solve(T, np.diag([0.5, 0.5, -1, -3]) @ T)
    B, C = np.linalg.solve(T, rng.normal(size=(4, 2))), rng.normal(size=(2, 4)) @ T
    assert from_matrices(A, B, C, np.zeros((2, 2))).unstable_poles == approx([0.5, 0.5])
    for b, c in ((B[:, :1], C), (B, C[:1])):
        with pytest.raises(InputError, match=r"grows as exp\(0.5 t\)"):
            from_matrices(A, b, c, np.zeros((len(c), b.shape[1])))


@pytest.mark.parametrize("step", [0.003, 0.03, 0.3])
@pytest.mark.parametrize("late", [0, 5])
def test_fast_sampling_leaves_one_unstable_mode_as_one(step, late):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        T = np.linalg.qr(rng.normal(size=(4, 4)))[0]
        A, B, C = T.T @ np.diag([0.2, -0.5, -1, -3]) @ T, rng.normal(size=(4, 2)), rng.normal(size=(2, 4))
        wait = control.ss(control.tf(1, [1] + [0] * late, step))
        held = control.c2d(control.ss(A, B, C, 0), step) * control.append(wait, wait)
        G = from_matrices(held.A, held.B, held.C, held.D, step)
        assert G.unstable_poles == approx([0.2])
        exact = C @ np.linalg.solve(1j * np.eye(4) - A, B) * np.exp(-1j * late * step)
        assert G(np.array([1j]))[0] == approx(exact, rel=1e-7)


def test_a_response_that_is_lost_in_round_off_is_refused():
    held = control.c2d(control.ss(control.tf(1, np.poly([0, 0, -0.3, -0.5, -0.8, -0.8, -1, -2]))), 0.005)
    for seed in range(12):
        T = np.linalg.qr(np.random.default_rng(seed).normal(size=(8, 8)))[0]
        with pytest.raises(InputError, match="loses too many digits"):
            from_matrices(T.T @ held.A @ T, T.T @ held.B, held.C @ T, held.D, 0.005)


def test_a_mode_may_be_hidden_from_a_disturbance_or_only_integrate():
    shared = {"A": [[-1, 0], [0, 0.5]], "C": [1, 1]}
    plant = autotune.load({"plant": {"G": shared | {"B": [1, 1]}, "Gd": shared | {"B": [1, 0]}}}).plant
    assert plant.G.unstable_poles == approx([0.5]) and plant.Gd.stable
    speed = {"A": [[0, 1], [0, -2]], "B": [0, 2], "C": [0, 1]}  # of a motor, whose angle is not measured
    assert autotune.load({"plant": {"G": speed}}).plant.G(np.array([2j])).item() == approx(1 / (1 + 1j))


@pytest.mark.parametrize("count", [2, 3])
def test_integrators_in_dense_coordinates_hide_no_mode(count):
    rng, one = np.random.default_rng(count), np.eye(count)
    for _ in range(8):
        Q = np.linalg.qr(rng.normal(size=one.shape))[0]
        system = control.ss(Q.T @ np.eye(count, k=1) @ Q, Q.T @ one[:, -1:], one[:1] @ Q, 0)
        G = autotune.load(autotune.from_control(system)).plant.G
        assert G(np.array([0.5j])).item() == approx(0.5j**-count, rel=1e-6)
