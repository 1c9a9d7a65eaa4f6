"""mu over 200 frequencies, from cold, against SLICOT's AB13MD on the 4 by 4 and 5 by 5 examples."""

import time

import numpy as np
from slycot import ab13md

import autotune
from autotune.analysis.mu import mu_bound
from tests.oracle import Loop
from tests.oracle.frequency import Closed

EXAMPLES = ("alatiqi", "hvac", "heat_integrated", "fermenter")


def _timed(function):
    """The result and the least of three times."""
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        value = function()
        seconds.append(time.perf_counter() - start)
    return value, min(seconds)


def _compare(example):
    """The matrices are those of robust performance under the closed-form rule's controller."""
    rule = autotune.tune(example, {"solver.name": "none"}).to_dict()
    closed = Closed(Loop(rule["problem"], rule["controller"]), np.logspace(-4, 1, 200))
    N, sizes = closed.interconnection("mu_rp")
    n, blocks, kinds = sizes[-1], np.array(sizes), np.full(len(sizes), 2)
    left = np.ascontiguousarray(N[:, :, -n:])
    right = np.concatenate([closed.G, np.broadcast_to(np.eye(n), closed.G.shape)], axis=2)
    reference, theirs = _timed(lambda: np.array([ab13md(M, blocks, kinds)[0] for M in N]))
    print(f"  {example}, {n} by {n}\n    {'ab13md':10}{theirs:8.4f} s  peak {reference.max():.6f}")
    for form, arguments in (("full", (N, sizes)), ("low rank", (left, sizes, right))):
        values, ours = _timed(lambda arguments=arguments: mu_bound(*arguments).value)
        gap = 100 * (values / reference - 1)
        print(
            f"    {form:10}{ours:8.4f} s  peak {values.max():.6f}  ratio {theirs / ours:.1f}"
            f"  differs by {gap.min():+.4f} to {gap.max():+.4f} %"
        )


def compare():
    for example in EXAMPLES:
        _compare(example)
