"""A cascade from one test, and a schedule from tests at several levels."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import autotune
from autotune.report.pages import fit_page
from tests.fitting.test_fit import STEPS, T, noisy, simulate

JACKET = simulate([2], [6, 1], 1.4, STEPS)


def _cascade_test(outer):
    return pd.DataFrame(
        {"time": T, "valve": 40 + STEPS, "jacket": noisy(JACKET), "batch": noisy(outer, seed=1)}
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arrangement", "path"), [("series", ([3], [180, 36, 1], 7.4)), ("parallel", ([1.5], [30, 1], 6))]
)
def test_one_test_gives_both_models_of_a_cascade(arrangement, path):
    found = autotune.fit(_cascade_test(simulate(*path, STEPS)), inner="jacket", arrangement=arrangement)
    assert dict(found.inner.elements[0][0].values) == approx({"K": 2, "T": 6, "L": 1.4}, rel=0.03)
    assert dict(found.elements[0][0].values) == approx({"K": 1.5, "T": 30, "L": 6}, rel=0.03)
    result = autotune.tune(found.problem(), {"method.form": "PI"})
    assert result.feasible and result.controller.kind == "cascade"
    page = fit_page(found)
    assert "valve -&gt; jacket" in page and page.count("<svg") == 2 * fit_page(found.inner).count("<svg")


def _level(gain, at, seed):
    y = noisy(simulate([gain], [20, 1], 6.4, STEPS), seed=seed)
    return pd.DataFrame({"time": T, "valve": STEPS, "outlet": y, "flow": np.full(len(T), at)})


def test_records_at_several_levels_give_a_schedule():
    records = [_level(gain, at, k) for k, (gain, at) in enumerate([(1, 80), (4, 20), (2, 40), (2.2, 40.5)])]
    found = autotune.fit(records, inputs="valve", outputs="outlet", schedule="flow", model="fopdt")
    case = autotune.load(found.problem())
    assert case.points == approx([20, 40.25, 80])
    gains = [case.frozen_at(at).plant.G[0, 0].series(1)[0] for at in case.points]
    assert gains == approx([4, 2.1, 1], rel=0.02)
    assert autotune.tune(case, {"solver.name": "none"}).controller.over == "flow"


def test_one_level_makes_no_schedule():
    with pytest.raises(autotune.InputError, match="two or more levels"):
        autotune.fit([_level(1, 5, 0), _level(1, 5, 1)], inputs="valve", outputs="outlet", schedule="flow")
