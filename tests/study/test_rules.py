import math

import numpy as np
import pytest

from autotune import InputError
from autotune.api.studies import run_study
from autotune.study.findings.frames import tabulate
from autotune.study.findings.rulefit import fitted_rule
from autotune.study.plan.definition import FitTable
from autotune.study.plan.formula import Formula
from autotune.study.store.records import Trial
from tests.study.support import sweep


def fit(table, law, count=24):
    """The fit to trials whose iae is law(T, x)."""
    points = np.random.default_rng(1).uniform(1, 9, (count, 2)).tolist()
    trials = [
        Trial(
            k,
            "feasible",
            {"case": "ab"[k % 2]},
            {"plant.parameters.T": T},
            0,
            {"x": x},
            {},
            {"iae": law(T, x)},
        )
        for k, (T, x) in enumerate(points)
    ]
    trials.append(
        Trial(count, "infeasible", {"case": "a"}, {"plant.parameters.T": 1}, 0, {"x": 1}, {}, {"iae": 1e3})
    )
    return fitted_rule(FitTable.read(table), tabulate(trials))


def test_a_first_order_loop_gives_ln_9_and_ln_50():
    fits = [{"formula": "rise_time = a * lambda"}, {"formula": "lambda = (settling_time - c) / b"}]
    study = run_study(sweep([2, 3, 4, 6, 8, 10, 12, 15], fit=fits))
    rise, settling = (table.frame.iloc[0] for table in study.tables[1:])
    assert (rise["a"], settling["b"]) == pytest.approx((math.log(9), math.log(50)), rel=1e-3)
    assert settling["c"] == pytest.approx(1, abs=0.02)  # the dead time
    assert (rise["range"], rise["fitted"], rise["left out"]) == ("lambda 2 to 15", 6, 2)
    assert rise["worst error %"] < 0.2


def test_a_nonlinear_rule_is_recovered_for_each_group_from_feasible_trials():
    table = fit(
        {"formula": "iae = a * x^b * exp(c * T) + d", "by": "case"}, lambda T, x: 3 * x**0.7 / 1.2**T - 0.1
    )
    assert list(table.frame["case"]) == ["a", "b"]
    np.testing.assert_allclose(table.frame[list("abcd")], [[3, 0.7, -math.log(1.2), -0.1]] * 2, rtol=1e-5)
    assert table.frame["rule"][0] == "iae = 3 * x^0.7 * exp((-0.18232) * T) - 0.1"


def test_the_error_comes_from_trials_that_the_fit_never_saw():
    law = iter([1.0, 2.0, 4.0, 8.0])
    row = fit({"formula": "iae = a"}, lambda T, x: next(law), count=4).frame.iloc[0]
    y = np.array([1.0, 2.0, 4.0, 8.0])
    fits = [(1 / np.delete(y, k)).sum() / (1 / np.delete(y, k) ** 2).sum() for k in range(4)]
    k = int(np.argmin(np.abs(np.array(fits) - row["a"])))
    assert (row["a"], row["rms error %"]) == pytest.approx((fits[k], 100 * abs(fits[k] / y[k] - 1)))


def test_doubtful_fits_say_so():
    assert "do not determine" in fit({"formula": "iae = a * b * x"}, lambda T, x: x).notes[-1]
    assert (
        fit({"formula": "iae = a * x + b"}, lambda T, x: x, 3).frame["rule"][0].startswith("needs 5 feasible")
    )
    with pytest.raises(InputError, match="did you mean 'iae'"):
        fit({"formula": "x = a * iea"}, lambda T, x: x)


@pytest.mark.parametrize(
    "text",
    [
        "a * x",
        "y = __import__('os').getcwd()",
        "y = a x",
        "y = x.real()",
        "y = [x]",
        "y = exp",
        "y = 'x'",
        "y = 1j",
        "y = " + "(" * 250 + "x",
        "y = " + "x + " * 100 + "x",
    ],
)
def test_a_formula_is_arithmetic_and_nothing_else(text):
    with pytest.raises(InputError, match="formula"):
        Formula(text)


def test_formulas_follow_the_usual_precedence():
    assert Formula("y = -2^2 + 1e-1 * mean(iae) / plant.T")({"mean(iae)": 30, "plant.T": 3}) == pytest.approx(
        -3
    )
    assert Formula("y = 9^9^9")({}) == math.inf
