"""autotune's side of a comparison, and the table that shows both sides."""

import time

import autotune
from tests.oracle import judge


def tuned(example):
    """The result as JSON data and its time. A first run, untimed, loads what is imported on first use."""
    autotune.tune(example)
    start = time.perf_counter()
    result = autotune.tune(example)
    return result.to_dict(), time.perf_counter() - start


def show(side, seconds, problem, controller, names, remark):
    """The oracle judges both sides, since a peer's own figures rest on its grid and its approximations."""
    verdict = judge(problem, controller, names)
    figures = (
        "  ".join(f"{name} {verdict.metrics[name]:.5g}" for name in names) if verdict.stable else "unstable"
    )
    print(f"  {side:10}{seconds:9.3f} s  {figures}  ({remark})", flush=True)
