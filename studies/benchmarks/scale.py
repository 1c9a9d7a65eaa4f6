"""How studies scale: python studies/benchmarks/scale.py [POINTS].

It times a sweep of POINTS / 10 tunings (POINTS is 10,000 by default) on one worker and on two, and then
sweeps of POINTS / 10 and of POINTS evaluations. Each is a whole command, from start-up to its tables, on
a new SQLite file. Run it on an idle machine with two cores or more. Needs Linux or macOS.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

STUDY = """
[problem]
plant.G = "exp(-s)/(T s + 1)"
method = {{ name = "imc_pid", form = "PI" }}
goal = {{ minimize = "iae_load", subject_to = ["Ms <= 2"] }}
solver = "{solver}"

[sweep]
plant.parameters.T = {{ from = 0.5, to = 20, points = {points}, log = true }}
"""


def measure(points: int, solver: str, workers: int) -> tuple[float, float]:
    """Seconds, and the peak memory in MB of the largest process."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "sweep.toml").write_text(STUDY.format(points=points, solver=solver))
        command = [sys.executable, "-m", "autotune.cli", "study", "run", "sweep.toml", "--db", "sweep.db"]
        with open(Path(folder, "log"), "w") as log:
            started = time.perf_counter()
            process = subprocess.Popen(
                [*command, "--workers", str(workers)], cwd=folder, stdout=log, stderr=log
            )
            _, status, usage = os.wait4(process.pid, 0)
            seconds = time.perf_counter() - started
        said = Path(folder, "log").read_text()
        if status or f"{points} of {points} trials" not in said:
            sys.exit(f"the sweep did not finish:\n{said[-2000:]}")
        stored = Path(folder, "sweep.db").stat().st_size / 1e6
    memory = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    kind = "evaluations" if solver == "none" else "tunings"
    print(
        f"{points:6} {kind:11} on {workers}: {seconds:7.1f} s {memory:5.0f} MB, database {stored:.1f} MB",
        flush=True,
    )
    return seconds, memory


def main() -> None:
    points = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000
    (one, _), (two, _) = (measure(points // 10, "auto", workers) for workers in (1, 2))
    short, long = (measure(count, "none", 1) for count in (points // 10, points))
    print(f"Two workers are {one / two:.2f} times as fast as one (wanted: 1.7 or more).")
    print(f"Ten times the points take {long[0] / short[0]:.1f} times the time (wanted: about 10 or less)")
    print(f"and {long[1] / short[1]:.2f} times the memory (wanted: 2 or less).")


if __name__ == "__main__":
    main()
