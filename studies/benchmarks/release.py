"""Time this checkout beside an earlier commit: python -m studies.benchmarks.release [NAME...].

Both sides get the same problems with their goals written out, in turns, so that a slow spell hits both alike.
`command` is a whole recorded run of `autotune tune`. Needs git, and Linux or macOS.
"""

import argparse
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import autotune

ROOT = Path(__file__).parents[2]
ONE_LOOP = "2 exp(-3s)/(10s+1)"
_TIMED = """
import json, sys, time, autotune
autotune.tune("optimal_pi")  # so that imports are not timed
for line in sys.stdin:
    start = time.perf_counter()
    result = autotune.tune(json.loads(line))
    seconds = time.perf_counter() - start
    # getrusage would count the parent's memory too, which grows as it judges the designs.
    memory = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024
    print(json.dumps([seconds, memory, result.to_dict()]), flush=True)
"""


def ranged(gains, lags, delays, share):
    """First-order entries, with a range on each of their three numbers."""
    places = [(i, j) for i in range(len(gains)) for j in range(len(gains))]
    parameters = {}
    for letter, numbers in zip("KTL", (gains, lags, delays), strict=True):
        for i, j in places:
            low, high = sorted(numbers[i][j] * (1 + side * share) for side in (-1, 1))
            parameters[f"{letter}{i}{j}"] = {"nominal": numbers[i][j], "min": low, "max": high}
    G = [[f"K{i}{j} exp(-L{i}{j} s)/(T{i}{j} s+1)" for j in range(len(gains))] for i in range(len(gains))]
    return {"G": G, "parameters": parameters}


# The first and third goals are what commit aa26ed0 chose by default. The 3x3 is Ogunnaike and Ray's column.
PROBLEMS = {
    "three_ranges": {
        "plant": ranged([[2]], [[10]], [[3]], 0.2),
        "method": {"form": "PID", "c": 1},
        "goal": {
            "minimize": {"iae": 1, "iae_load": 0.9718},
            "subject_to": ["Ms <= 1.6", "noise_gain <= 9.718"],
        },
    },
    "blending": "blending",
    "twelve_ranges": {
        "plant": ranged([[12.8, -18.9], [6.6, -19.4]], [[16.7, 21], [10.9, 14.4]], [[1, 3], [7, 3]], 0.1),
        "goal": {
            "minimize": {"iae": 1, "iae_load": 0.09918},
            "subject_to": ["Ms <= 1.6", "noise_gain <= 3.863", "mu_gain < 1"],
        },
    },
    "wood_berry": "wood_berry",
    "27_ranges": {
        "plant": ranged(
            [[0.66, -0.61, -0.0049], [1.11, -2.36, -0.012], [-34.68, 46.2, 0.87]],
            [[6.7, 8.64, 9.06], [3.25, 5, 7.09], [8.15, 10.9, 7]],
            [[2.6, 3.5, 1], [6.5, 3, 1.2], [9.2, 9.4, 1]],
            0.1,
        ),
        "goal": {"minimize": "iae", "subject_to": ["Ms <= 2"]},
    },
}
_REPEATS = {"twelve_ranges": 1, "27_ranges": 1}
_OURS_ONLY = ("27_ranges",)


def _environment(tree, folder):
    cached = {
        "PYTHONPATH": str(tree),
        "PYTHONPYCACHEPREFIX": f"{folder}/compiled",
        "PYTHONDONTWRITEBYTECODE": "",
    }
    return os.environ | cached | {"OPENBLAS_NUM_THREADS": "1"}


def _tunings(name, trees, folder):
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": folder}
    workers = [
        subprocess.Popen([sys.executable, "-c", _TIMED], env=_environment(t, folder), **options)
        for t in trees
    ]

    def tuned(worker):
        print(json.dumps(PROBLEMS[name]), file=worker.stdin, flush=True)
        return json.loads(worker.stdout.readline())

    turns = [[tuned(worker) for worker in workers] for _ in range(_REPEATS.get(name, 15))]
    for worker in workers:
        worker.communicate()
    return [[(seconds, "") for seconds, _, _ in turn] for turn in turns[:-1]] + [
        [_judged(*side) for side in turns[-1]]
    ]


def _judged(seconds, memory, result):
    """This checkout judges both designs, since a search that misses the worst plant flatters its own."""
    found = autotune.check(result["problem"] | {"goal": result["goal"]}, autotune.Result.from_dict(result))
    return seconds, f"{found.status} at {found.objective:.5g}, {memory:.0f} MB"


def _commands(trees, folder):
    def run(k, tree):
        start = time.perf_counter()
        command = [sys.executable, "-m", "autotune.cli", "tune", "--plant", ONE_LOOP, "--db", f"{k}.db"]
        subprocess.run(command, cwd=folder, env=_environment(tree, folder), capture_output=True, check=True)
        return time.perf_counter() - start, "recorded"

    return [[run(k, tree) for k, tree in enumerate(trees)] for _ in range(8)][1:]  # the first one compiles


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", default=[*PROBLEMS, "command"])
    parser.add_argument("--commit", default="aa26ed0")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", arguments.commit], cwd=ROOT, capture_output=True, check=True
        )
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(f"{folder}/earlier", filter="data")
        for name in arguments.names:
            trees = [ROOT, f"{folder}/earlier"][: 1 if name in _OURS_ONLY else 2]
            turns = _commands(trees, folder) if name == "command" else _tunings(name, trees, folder)
            sides = [
                f"{statistics.median(s for s, _ in side):.3f} s ({side[-1][1]})"
                for side in zip(*turns, strict=True)
            ]
            ratio = statistics.median(turn[-1][0] / turn[0][0] for turn in turns)
            print(
                f"{name:14} {' against '.join(sides)}" + f": {ratio:.2f} times" * (len(trees) > 1), flush=True
            )


if __name__ == "__main__":
    main()
