"""Run the trials on a Dask cluster. Its workers need autotune, but neither the files nor the database."""

from __future__ import annotations

import re
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from autotune.errors import InputError
from autotune.study.plan.jobs import Done, Job, run_job
from autotune.study.run.workers import DEAD, Workers
from autotune.study.store import address

_ONE_AT_A_TIME = threading.Lock()


def _run(job: Job) -> Done:
    # A Dask worker may have several threads, and IPOPT's linear solver is not safe in more than one.
    with _ONE_AT_A_TIME:
        return run_job(job)


class Cluster(Workers):
    """Dask itself runs a killed worker's trial again."""

    def __init__(self, scheduler: str, tell: Callable[[str], None]) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError("--scheduler needs Dask: pip install 'process-autotune[dask]'") from None
        self._dask, self._tell = distributed, tell
        self._shown = re.sub(r"[^/]*@", "", scheduler)
        if self._shown != scheduler:
            raise InputError(f"a scheduler's address has no user or password; write {self._shown}")
        self._jobs: dict[Any, Job] = {}
        self._news = threading.Event()
        self._capacity, self._counted = 0, 0.0
        try:
            self._client = distributed.Client(scheduler, timeout=address.PATIENCE, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"the scheduler {scheduler} cannot be reached: {error}") from None
        self._count_workers()

    def _lost(self, error: BaseException) -> InputError:
        cause = (str(error).splitlines() or [""])[0][:200]
        return InputError(
            f"the cluster at {self._shown} failed ({type(error).__name__}: {cause}); "
            "check that it is up and that its workers have this release, then run the command again"
        )

    def _count_workers(self) -> None:
        """Workers may come and go. Each has a second trial waiting, to hide the network's delay."""
        try:
            workers = len(self._client.nthreads())
        except Exception as error:
            raise self._lost(error) from None
        if not workers and self._capacity != 1:
            self._tell(f"Waiting for a worker to join {self._shown}.")
        self._capacity, self._counted = max(1, 2 * workers), time.monotonic()

    @property
    def free(self) -> bool:
        return self.busy < self._capacity

    def submit(self, job: Job) -> None:
        try:
            future = self._client.submit(_run, job, pure=False)
            future.add_done_callback(lambda _: self._news.set())
        except Exception as error:
            raise self._lost(error) from None
        self._jobs[future] = job
        self.busy += 1

    def collect(self) -> list[Done]:
        self._news.wait(0.5)
        self._news.clear()
        finished = []
        for future in [future for future in self._jobs if future.done()]:
            try:
                finished.append(future.result())
            except self._dask.KilledWorker:
                finished.append(self._jobs[future].failed(DEAD))
            except (Exception, self._dask.CancelledError) as error:
                if finished:  # store these first; the next call meets the same error
                    break
                raise self._lost(error) from None
            del self._jobs[future]
            self.busy -= 1
        if not finished and time.monotonic() - self._counted > 2:
            self._count_workers()
        return finished

    def close(self) -> None:
        self._jobs.clear()
        with suppress(Exception):  # the scheduler may be gone already
            self._client.close(timeout=2)
