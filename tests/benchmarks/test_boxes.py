"""A slice of the campaign of boxes, and proof that its search catches a false claim."""

from dataclasses import replace

import pytest

import autotune
from studies.benchmarks import boxes


@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (0, 2, 3, 9, 13))]
)
def test_the_oracle_finds_nothing_worse(seed):
    found = dict(boxes.findings(seed))
    assert "proved bounds" in found or "two loops: stability proved" in found
    assert not any(found.values())


@pytest.mark.slow
def test_a_false_bound_is_caught(monkeypatch):
    def flattered(*arguments):
        result = check(*arguments)
        return replace(
            result, constraints=[replace(c, bound=c.bound and c.bound * 0.99) for c in result.constraints]
        )

    check = autotune.check
    monkeypatch.setattr(autotune, "check", flattered)
    assert boxes.FAULTS[0] in dict(boxes.findings(1))
