"""Seeded random plants, judged by the oracle: python -m studies.benchmarks.campaign --count 1000.

Outcomes that are faults of autotune, and make the exit code 1:
  crashed      an exception other than InputError, or a dead process
  hung         no answer long after the time limit
  wrong        called feasible, but unstable or past a rule by more than the oracle's own uncertainty
  misreported  not wrong, but the stability or a metric in the result is not what the oracle finds
Outcomes where the oracle proves nothing either way:
  unsure       past a rule by less than the oracle's uncertainty, or the oracle could not answer
The others are solved, infeasible and refused (with InputError). Ranges are sampled at their corners and
at random points inside, so there the oracle can refute a worst case but cannot confirm it.
"""

import argparse
import json
import math
import multiprocessing
import re
import sys
import time
import traceback
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from threadpoolctl import threadpool_limits

import autotune
from studies.benchmarks.random_problems import draw
from tests.oracle import LARGER_IS_BETTER, Undecided, judge

FAULTS = ("crashed", "hung", "wrong", "misreported")
OUTCOMES = ("solved", "infeasible", "refused", "unsure", *FAULTS)
AGREEMENT = 2e-3
_ORACLE_SECONDS = 300


class Outcome(NamedTuple):
    name: str
    detail: str = ""
    seconds: float = 0.0
    controller: dict | None = None  # a search that the clock stops cannot be repeated from its seed


def _disagreements(reported, verdict, ranged):
    for name in sorted(reported.keys() & verdict.metrics.keys()):
        ours, theirs = verdict.metrics[name], math.inf if reported[name] is None else reported[name]
        # Overshoot and undershoot are in percent of the step, which is what the agreement refers to.
        scale = 100 if name.endswith("shoot") else min(abs(ours), abs(theirs))
        worse = (theirs - ours if name in LARGER_IS_BETTER else ours - theirs) if ours != theirs else 0
        if (worse if ranged else abs(worse)) > AGREEMENT * scale + 2 * verdict.errors[name] + 1e-9:
            yield f"{name} is {ours:.6g} +- {verdict.errors[name]:.1g}, reported as {theirs:.6g}"


def assess(problem, result):
    """The outcome of a result, given as JSON data."""
    feasible, ranged = result["status"] == "feasible", "parameters" in problem["plant"]
    # The user's own rules are taken from the problem, in case one was dropped or relaxed.
    rules = problem.get("goal", result["goal"]).get("subject_to", [])
    rules = [re.fullmatch(r"(\w+) ([<>])=? (\S+)", rule) for rule in rules]
    names = {rule[1] for rule in rules} | set(
        result["goal"].get("minimize", []) if ranged else result["metrics"]
    )
    verdict = judge(problem, result["controller"], sorted(names) if result["stable"] else [])
    if result["stable"] and not verdict.stable:
        return Outcome("wrong" if feasible else "misreported", f"unstable at {verdict.where['stable']}")
    if not result["stable"]:
        if verdict.stable and not ranged:
            return Outcome("misreported", "stable, reported as unstable")
        return Outcome("wrong" if feasible else "infeasible", "unstable")
    broken, doubtful = [], []
    for rule in rules:
        value, error = verdict.metrics[rule[1]], verdict.errors[rule[1]]
        excess = (value - float(rule[3])) * (1 if rule[2] == "<" else -1)
        if excess > 0:
            text = f"{rule[0]}, but it is {value:.7g} +- {error:.1g} at {verdict.where[rule[1]] or 'nominal'}"
            (broken if excess > error else doubtful).append(text)
    if feasible and broken:
        return Outcome("wrong", "; ".join(broken))
    if differences := list(_disagreements(result["metrics"], verdict, ranged)):
        return Outcome("misreported", "; ".join(differences))
    if not feasible:
        return Outcome("infeasible", "; ".join([result["solver"]["stop"], *broken, *doubtful]))
    return Outcome("unsure", "; ".join(doubtful)) if doubtful else Outcome("solved")


def stages(seed, limit):
    """The outcome so far: once when autotune has answered, and again when the oracle has."""
    problem, start = draw(seed).problem, time.perf_counter()
    try:
        result = autotune.tune(problem, {"solver.time_limit": limit}).to_dict()
        result = json.loads(json.dumps(result, allow_nan=False))
    except autotune.InputError as error:
        yield Outcome("refused", str(error))
        return
    except Exception:
        yield Outcome("crashed", traceback.format_exc(-4))
        return
    found = {"seconds": time.perf_counter() - start, "controller": result["controller"]}
    yield Outcome("unsure", "the oracle gave no answer", **found)
    try:
        yield assess(problem, result)._replace(**found)
    except Undecided as error:
        yield Outcome("unsure", str(error), **found)


def _child(seed, limit, pipe):
    with threadpool_limits(1):
        for outcome in stages(seed, limit):
            pipe.send(tuple(outcome))


def isolated(seed, limit):
    """The outcome from a process of its own, which is the only way to survive a hang."""
    context = multiprocessing.get_context("forkserver" if sys.platform == "linux" else "spawn")
    reader, writer = context.Pipe(duplex=False)
    process = context.Process(target=_child, args=(seed, limit, writer))
    process.start()
    writer.close()
    # Verification follows the search, and the time limit does not bind it.
    patience = 2 * limit + 30
    outcome = Outcome("hung", f"no answer in {patience:g} s", patience)
    try:
        while reader.poll(patience):
            outcome, patience = Outcome(*reader.recv()), _ORACLE_SECONDS
    except EOFError:
        if outcome.name == "hung":
            outcome = Outcome("crashed", "the process died")
    process.kill()
    process.join()
    return outcome


def _print_counts(outcomes):
    counts = Counter()
    for seed, outcome in outcomes.items():
        kind, problem = draw(seed)
        plant = problem["plant"]
        groups = [problem["method"]["name"], kind, f"loops: {len(plant['G'])}"]
        groups += ["ranges" if "parameters" in plant else "no ranges"]
        groups += ["user's goal" if "goal" in problem else "default goal", "all"]
        counts.update((group, outcome.name) for group in enumerate(groups))
    print(f"\n{'':16}" + "".join(f"{name:>12}" for name in OUTCOMES))
    for group in sorted({group for group, _ in counts}):
        print(f"{group[1]:16}" + "".join(f"{counts[group, name]:12}" for name in OUTCOMES))
    seconds = sorted(outcome.seconds for outcome in outcomes.values())
    print(f"autotune's time: median {seconds[len(seconds) // 2]:.1f} s, longest {seconds[-1]:.1f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--time-limit", type=float, default=20, help="seconds of search for each plant")
    parser.add_argument("--verbose", action="store_true", help="a line for every plant")
    arguments = parser.parse_args()
    seeds, outcomes = range(arguments.first, arguments.first + arguments.count), {}
    multiprocessing.set_forkserver_preload(["autotune.api.design", "tests.oracle"])
    with ThreadPoolExecutor(arguments.workers) as pool:
        answers = pool.map(lambda seed: isolated(seed, arguments.time_limit), seeds)
        for seed, outcome in zip(seeds, answers, strict=True):
            outcomes[seed] = outcome
            notable = outcome.name in (*FAULTS, "unsure")
            if notable or arguments.verbose:
                print(f"seed {seed}: {outcome.name} in {outcome.seconds:.1f} s  {outcome.detail}", flush=True)
            if notable:
                print(f"  {json.dumps(draw(seed).problem)}\n  {json.dumps(outcome.controller)}", flush=True)
    _print_counts(outcomes)
    return int(any(outcome.name in FAULTS for outcome in outcomes.values()))


if __name__ == "__main__":
    sys.exit(main())
