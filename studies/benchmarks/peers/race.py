"""autotune's side of a comparison, and the table that shows both sides."""

import statistics
import time

import autotune
from tests.oracle import judge

_RUNS = 9


def timed(example):
    start = time.perf_counter()
    autotune.tune(example)
    return time.perf_counter() - start


def tuned(example):
    """The result as JSON data, and the median time of several runs. The peers run for far longer than all."""
    return autotune.tune(example).to_dict(), statistics.median(timed(example) for _ in range(_RUNS))


def show(side, seconds, problem, controller, names, remark):
    """The oracle judges both sides, since a peer's own figures rest on its grid and its approximations."""
    verdict = judge(problem, controller, names)
    figures = (
        "  ".join(f"{name} {verdict.metrics[name]:.5g}" for name in names) if verdict.stable else "unstable"
    )
    print(f"  {side:10}{seconds:9.3f} s  {figures}  ({remark})", flush=True)
