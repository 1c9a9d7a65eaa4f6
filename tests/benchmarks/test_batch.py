"""A few plants of Astrom and Hagglund's batch, against a brute-force search."""

import pytest

from studies.benchmarks import batch
from tests.oracle import judge


def test_the_batch_is_complete():
    assert len(batch.PLANTS) == 133


@pytest.mark.parametrize(("G", "best"), [("exp(-s)/(s+1)", 2.018), ("exp(-s)/s", 15.09)])
def test_the_search_finds_known_optima(monkeypatch, G, best):
    monkeypatch.setattr(batch, "MS", 1.59)
    found = judge({"plant": {"G": G}}, batch.brute_force(G), ["iae_load", "Ms"]).metrics
    assert found == pytest.approx({"iae_load": best, "Ms": 1.59}, rel=2e-3)


@pytest.mark.parametrize("G", ["exp(-s)/(0.1*s+1)", "exp(-0.5*s)/(s*(0.5*s+1))", "(1-1.1*s)/(s+1)**3"])
def test_the_pi_matches_the_search_and_the_pid_is_no_worse(G):
    assert batch.compare(G).faults == []
