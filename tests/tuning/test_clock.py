"""A time limit binds the whole call. The clock here counts checkpoints, so no test depends on the machine."""

import numpy as np
import pytest

import autotune
from autotune.api.design import problem_object
from autotune.arrays import inverse, product
from autotune.clock import checked_by
from autotune.report.pages import result_page
from autotune.report.summary import headline
from autotune.result import Result
from autotune.retuning.run import retune
from autotune.tuning.run import check, tune
from autotune.tuning.scans import with_longest_scan
from autotune.tuning.watch import Watch
from tests.analysis.test_proof import CASES
from tests.support import FOPDT, problem

RANGED = problem(FOPDT, "Ms <= 1.6", plant={"uncertainty": "20%"})


class Ticking(Watch):
    """Each look at the clock takes `tick` seconds. Ctrl-C is pressed at the time `stop`."""

    def __init__(self, tick, stop=None):
        super().__init__()
        self.tick, self.now, self.stop = tick, 0.0, stop

    @property
    def seconds(self):
        self.now += self.tick
        self.interrupted = self.stop is not None and self.now > self.stop
        return self.now


@pytest.mark.parametrize("job", ["tune", "check", "retune"])
@pytest.mark.parametrize("limit", [0.01, 1, 3])
def test_every_job_ends_in_time_and_calls_nothing_unverified_feasible(job, limit):
    case, watch, pid = (
        autotune.load(RANGED, {"solver.time_limit": limit}),
        Ticking(0.01),
        autotune.PID(0.9, 0.1),
    )
    result = (
        tune(problem_object(case), watch)
        if job == "tune"
        else {"check": check, "retune": retune}[job](case, pid, watch)
    )
    assert watch.now < limit + 1
    assert not result.feasible or (result.stability == "proved" and autotune.check(RANGED, result).feasible)


@pytest.mark.parametrize(("tick", "seeded"), [(0.06, True), (1, False)])
def test_time_that_runs_out_before_verification_leaves_stability_unknown(tick, seeded):
    result = tune(problem_object(RANGED, {"solver.time_limit": 0.1}), Ticking(tick))
    assert result.controller.Ki.any() == seeded
    assert (result.status, result.stability, result.stable, result.metrics) == (
        "infeasible",
        "unknown",
        False,
        {},
    )
    assert "verification did not end (time limit)" in result.warnings[0]
    page = result_page(Result.from_dict(result.to_dict()))
    assert "time ran out" in headline(result) and "not verified" in page and "is unstable" not in page


def test_each_step_on_a_long_array_looks_at_the_clock():
    G = autotune.load("alatiqi").plant.G
    s, looks = 1j * np.linspace(0.01, 10, 50_000), []
    A = G(s)
    for step in (lambda: G(s), lambda: product(A, A), lambda: inverse(A)):
        looks.clear()
        with checked_by(lambda: looks.append(True)):
            step()
        assert looks


def test_an_interrupt_ends_the_figures_too():
    watch = Ticking(0.004, stop=3)
    result = tune(problem_object(CASES / "wood_berry_ranges.toml", {"solver.time_limit": None}), watch)
    assert watch.now < 4 and result.solver.stop == "interrupted"
    assert any("some figures were not measured" in warning for warning in result.warnings)


@pytest.mark.slow
def test_twelve_ranges_leave_time_for_the_search():
    watch = Ticking(5e-4)
    result = tune(problem_object(CASES / "wood_berry_ranges.toml"), watch)
    assert watch.now < 3 and result.solver.evaluations > 20 and result.stability == "proved"


def test_the_search_for_the_longest_scan_keeps_to_the_time_limit():
    result, watch = tune(problem_object(problem(FOPDT)), compare=False), Ticking(1.0)
    assert with_longest_scan(result, watch).longest_scan
    watch.limit_to(1.0)
    late = with_longest_scan(result, watch)
    assert late.feasible and late.longest_scan is None and "time ran out" in late.notes[-1]
