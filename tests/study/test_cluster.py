"""A real Dask scheduler on loopback, with two worker processes."""

import os
import signal

import pytest
from pandas.testing import assert_frame_equal

from autotune import InputError
from autotune.api.studies import load_study, run_study
from autotune.files.studies import read_study
from autotune.study.run import running
from autotune.study.store import address
from tests.study.support import figures, sweep

distributed = pytest.importorskip("distributed", reason="Dask is not installed: it is the extra `dask`")
pytestmark = pytest.mark.slow
STUDY = sweep([-1, *range(1, 14)])
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}


def test_a_cluster_gives_the_serial_results_even_if_a_worker_is_killed(tmp_path):
    file, db = read_study(STUDY), str(tmp_path / "a.db")
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=2, local_directory=tmp_path, **LOOPBACK
    ) as cluster:
        with distributed.Client(cluster) as client:
            pids = list(client.run(os.getpid).values())

        def kill_one(progress):
            if len(progress.done) == 6:
                os.kill(pids.pop(), getattr(signal, "SIGKILL", signal.SIGTERM))

        running.run_study(
            "s", file.data, file.plan, db, 1, cluster.scheduler_address, progress=running.Progress(kill_one)
        )
    assert len(pids) == 1 and os.getpid() not in pids
    assert_frame_equal(figures(load_study("s", db)), figures(run_study(STUDY)))


def test_a_scheduler_that_goes_away_is_named_and_fails_no_trial(tmp_path, monkeypatch):
    monkeypatch.setattr(address, "PATIENCE", 1.0)
    file, db = read_study(STUDY), str(tmp_path / "a.db")
    with distributed.LocalCluster(n_workers=0, **LOOPBACK) as cluster:
        where, told = cluster.scheduler_address, []

        def close(message):
            told.append(message)
            cluster.close()

        with pytest.raises(InputError, match="run the command again"):
            running.run_study("s", file.data, file.plan, db, 1, where, progress=running.Progress(tell=close))
    assert "Waiting for a worker" in told[0]
    assert load_study("s", db).trials.empty
    with pytest.raises(InputError, match="cannot be reached"):
        run_study(STUDY, scheduler=where)
