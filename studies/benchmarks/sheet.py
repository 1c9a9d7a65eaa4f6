"""Time a whole command that retunes a sheet of loops: python -m studies.benchmarks.sheet --count 1000.

Beside it stands a plain loop over `autotune.retune` on one core, which records nothing, timed on a tenth of
the rows. The exit code is 1 above 0.12 s a loop, or if a loop is not feasible.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import autotune


def loops(count):
    """From sluggish to unstable. A quarter have a derivative, and half a sample time."""
    rng = np.random.default_rng(0)
    K, T = (10 ** rng.uniform(*ends, count) for ends in ((-0.5, 1), (0.5, 3)))
    L = T * 10 ** rng.uniform(-1.5, 0.2, count)
    table = {"gain": K, "lag": T, "dead time": L, "Kc": T / K / L * 10 ** rng.uniform(-0.8, 0.25, count)}
    table |= {
        "Ti": np.minimum(T, 8 * L) * rng.uniform(0.4, 2, count),
        "Td": L / 4 * (rng.random(count) < 0.25),
    }
    table["sample time"] = L / 10 * (rng.random(count) < 0.5)
    return pd.DataFrame(table).map(lambda x: float(f"{x:.3g}")).rename_axis("tag")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--count", type=int, default=1000)
    table = loops(parser.parse_args().count)
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder, "loops.csv"))
        command = [
            "retune",
            "loops.csv",
            "--workers",
            "2",
            "--digits",
            "3",
            "--out",
            "new.csv",
            "--report",
            "risk.html",
        ]
        start = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-m", "autotune.cli", *command], cwd=folder, capture_output=True, text=True
        )
        seconds = time.perf_counter() - start
    print(" ".join(done.stdout.rpartition("\n\n")[2].split()) or done.stderr)
    start = time.perf_counter()
    for K, T, L, Kc, Ti, Td, step in (some := table[::10]).to_numpy().tolist():
        plant, block = (
            {"G": f"{K} exp(-{L}s)/({T}s+1)", "sample_time": step},
            {"form": "standard", "filter_ratio": 0.1},
        )
        autotune.retune(
            {"plant": plant, "block": block, "controller": {"Kc": Kc, "Ti": Ti, "Td": Td}}, digits=3
        )
    plain = (time.perf_counter() - start) * len(table) / len(some)
    print(f"the command: {seconds:.0f} s; the plain loop: {plain:.0f} s; {plain / seconds:.2f} times as fast")
    return int(done.returncode or seconds > 0.12 * len(table))


if __name__ == "__main__":
    sys.exit(main())
