from cmath import exp

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from autotune import Constraint, InputError, Transfer, parse
from autotune.plant.expression import Expression, parse_matrix

s = 0.3 + 0.7j
repeatable = settings(derandomize=True, deadline=None, database=None)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2e^(-3s)/(5s+1)^2", 2 * exp(-3 * s) / (5 * s + 1) ** 2),
        ("2*exp(-3*s)/(5*s+1)**2", 2 * exp(-3 * s) / (5 * s + 1) ** 2),
        ("(5s+1)(2s+1)", (5 * s + 1) * (2 * s + 1)),
        ("e^{-3s}", exp(-3 * s)),
        ("1/(2S+1)", 1 / (2 * s + 1)),
        ("−2/(s+1)", -2 / (s + 1)),
        ("exp(-s)/(s+1) - 0.5exp(-2s)/(3s+1)", exp(-s) / (s + 1) - 0.5 * exp(-2 * s) / (3 * s + 1)),
        ("0", 0),
        ("1/(1e-3s+1)", 1 / (1e-3 * s + 1)),
        ("1/(s+1)(2s+1)", 1 / ((s + 1) * (2 * s + 1))),
        ("1/(s+1)*(2s+1)", (2 * s + 1) / (s + 1)),
        ("2/(5s+1) e^(-3s)", 2 * exp(-3 * s) / (5 * s + 1)),
        ("e^-s/(2s+1)", exp(-s) / (2 * s + 1)),
        ("e^-1.5s/s(s+1)", exp(-1.5 * s) / (s * (s + 1))),
        ("-s^2/(s²+2)", -(s**2) / (s**2 + 2)),
        ("(s+1)^-2", (s + 1) ** -2),
        ("(s/2.75+0.001)/s", (s / 2.75 + 0.001) / s),
        ("2^3^2/[s+sqrt(4)]", 512 / (s + 2)),
    ],
)
def test_reads_what_people_write(text, value):
    assert complex(parse(text)(s)) == approx(value, rel=1e-12)


def test_runs_of_letters_are_products_of_parameters():
    g = Expression("Ke^(-Ls)/(Ts+1)", ["K", "L", "T"]).at({"K": 2, "L": 3, "T": 5})
    assert complex(g(s)) == approx(2 * exp(-3 * s) / (5 * s + 1))


@pytest.mark.parametrize(
    ("text", "warns"),
    [
        ("2e-3s/(5s+1)", True),
        ("1/(2e-3s+1)", False),
        ("exp(-2e-3s)", False),
        ("2exp(-3)/(10s+1)", True),
        ("2exp(-3s)/10s+1", True),
        ("(s/2+1)/s", False),
    ],
)
def test_warns_of_likely_slips(text, warns):
    assert bool(Expression(text).warnings) == warns


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("(s+1)^1000000", "order"),
        ("9^9^9", "too large"),
        ("(" * 10_000, "limit"),
        ("(" * 100 + "s" + ")" * 100, "nested"),
        ("1/(1+exp(-s))", "denominator"),
        ("1/(s-s)", "division by zero"),
        ("s^0.5", "whole number"),
        ("exp(-s^2)", "dead time"),
        ("1,5/(s+1)", "decimal comma"),
        ("k/(s+1)", "unknown name"),
        ("1/(s+1", r"expected '\)'"),
        ("", "expected a number"),
        ("__import__('os')", "unknown name"),
        ("1/(1e-200s+1)", "limits"),
    ],
)
def test_refuses_with_the_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        parse(text)


@pytest.mark.parametrize(
    ("rows", "poles"),
    [
        ([["1/s", "2/s"], ["3/s", "6/s"]], [0]),
        ([["1/s", "2/s"], ["3/s", "5/s"]], [0, 0]),
        ([["1/(s-1)", "2exp(-s)/(s-1)"], ["0", "1/(s+1)"]], [1]),
        ([["1/s^2", "1/s"]], [0, 0]),
        ([["(1-exp(-s))/s"]], []),
        ([["2s/(s(3s+1))"]], []),
    ],
)
def test_counts_the_unstable_poles_of_a_minimal_realization(rows, poles):
    assert parse_matrix(rows).unstable_poles.tolist() == approx(poles)


def test_moments_include_the_dead_time():
    assert parse("(1-0.2s)exp(-1.6s)/(s+1)^2").series(3) == approx([1, -3.8, 8.2])


times = st.floats(1e-3, 1e3)
signed = st.builds(lambda size, sign: size * sign, times, st.sampled_from([-1, 1]))
terms = st.builds(
    Transfer.lags,
    signed,
    st.lists(signed, max_size=3),
    st.just(0.0) | st.floats(0.01, 50),
    st.lists(signed, max_size=2),
)


@repeatable
@given(st.lists(terms, min_size=1, max_size=3), st.integers(-2, 1))
def test_expressions_survive_writing_and_reading(parts, power):
    g = sum(parts, parse("0")) * parse("s") ** power
    size = sum(abs(complex(part(s))) for part in parts) * abs(s) ** power
    assert complex(parse(g.text())(s)) == approx(complex(g(s)), abs=1e-12 * size)
    assert eval(g.text(), {"s": s, "exp": exp}) == approx(complex(g(s)), abs=1e-9 * size)


pieces = [*"s()()+-*/^e1290. ,{}²", "exp", "**", "1e308", "1e-9", "sqrt", "(s+1)", "e^-", "k"]


@settings(repeatable, max_examples=1500)
@given(st.lists(st.sampled_from(pieces), max_size=14).map("".join) | st.text(max_size=12))
def test_any_text_is_an_expression_or_a_clear_error(text):
    try:
        g = Expression(text, ["k"]).at({"k": 2.0})
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert np.isfinite([term.gain for term in g.terms]).all()


words = [
    "Ms",
    "iae",
    "mean",
    "(",
    ")",
    "<",
    ">",
    "=",
    "≤",
    "1.6",
    "-",
    " ",
    "%",
    "nan",
    "inf",
    ",",
    "dB",
    "1e999",
]


@settings(repeatable, max_examples=800)
@given(st.lists(st.sampled_from(words), max_size=7).map("".join) | st.text(max_size=12))
def test_any_text_is_a_rule_or_a_clear_error(text):
    try:
        rule = Constraint.parse(text)
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert np.isfinite(rule.limit)
        assert rule.holds(rule.limit) == rule.relation.endswith("=")


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        ("ms≤1.6", ("Ms", "<=", 1.6)),
        ("2 < GM", ("GM", ">", 2)),
        ("overshoot <= 5 %", ("overshoot", "<=", 5)),
        ("nominal( IAE ) < 3", ("nominal(iae)", "<", 3)),
    ],
)
def test_rules_as_people_write_them(text, parts):
    rule = Constraint.parse(text)
    assert (str(rule.quantity), rule.relation, rule.limit) == parts
