import os

import pytest

# Before NumPy loads: two test workers with a BLAS thread pool each only fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def no_default_database(monkeypatch):
    """A developer's own database must never receive test runs."""
    monkeypatch.delenv("AUTOTUNE_DB", raising=False)
