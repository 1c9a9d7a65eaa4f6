"""Time and peak memory of `autotune fit` on a long record: python studies/benchmarks/fit.py [ROWS].

The peer is the script that an engineer would write: pandas, lfilter and least_squares on a first-order
model. It is told the structure and the columns, starts within 30 % of the answer, assumes even sampling
and gives no uncertainty. Each program runs in its own process, start-up included. Needs Linux or macOS.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

GAIN, LAG, DELAY, DT = 1.8, 45.0, 13.0, 0.5
LIMIT_SECONDS, LIMIT_MB = 30, 1000
CASES = {
    "steps": "a few steps",
    "binary": "random binary input",
    "historian": "noisy input, dates, Bad cells",
    "long": "the same, a row per tag and time",
}


def write(case: str, path: str, rows: str) -> None:
    import numpy as np
    import pandas as pd
    from scipy.signal import lfilter

    n, random = int(rows) // (2 if case == "long" else 1), np.random.default_rng(0)
    if case == "steps":
        u = np.array([0.0, 10, -5, 5, 0])[np.arange(n) * 5 // n]
    else:
        u = 10.0 * np.repeat(np.r_[0, random.integers(0, 2, n // 100 + 1)], 100)[:n]
    if case in ("historian", "long"):
        u = np.round(u + random.normal(0, 0.2, n), 3)
    a = np.exp(-DT / LAG)
    y = lfilter([0, GAIN * (1 - a)], [1, -a], np.r_[np.zeros(round(DELAY / DT)), u][:n])
    frame = pd.DataFrame(
        {"time": DT * np.arange(n), "u": 40 + u, "y": (60 + y + random.normal(0, 0.3, n)).round(3)}
    )
    if case in ("historian", "long"):
        frame["time"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(frame["time"], unit="s")
        frame["y"] = frame["y"].mask(random.random(n) < 0.001)
    if case == "long":
        frame = frame.melt("time", var_name="tag").sort_values("time", kind="stable")
    frame.to_csv(path, index=False, na_rep="Bad")


def peer(path: str) -> None:
    import numpy as np
    import pandas as pd
    from scipy.optimize import least_squares
    from scipy.signal import lfilter

    frame = pd.read_csv(path, na_values="Bad")
    frame = frame.pivot(index="time", columns="tag", values="value") if "tag" in frame else frame
    u, y, t = frame["u"].to_numpy(), frame["y"].interpolate().bfill().to_numpy(), DT * np.arange(len(frame))

    def residual(p: np.ndarray) -> np.ndarray:
        a = np.exp(-DT / p[1])
        return p[3] + np.interp(t - p[2], t, lfilter([0, p[0] * (1 - a)], [1, -a], u - u[0])) - y

    gain, lag, delay, _ = least_squares(residual, [1.3 * GAIN, 0.7 * LAG, 1.3 * DELAY, y[0]]).x
    print(json.dumps({"elements": [[{"gain": gain, "lags": [lag], "delay": delay}]]}))


def measure(*arguments: str) -> tuple[float, float, float]:
    """Seconds, peak MB, and the largest relative error of a parameter."""
    began = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *arguments], stdout=subprocess.PIPE, env={**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    ) as process:
        assert process.stdout
        output = process.stdout.read()
        usage = os.wait4(process.pid, 0)[2]
    seconds = time.perf_counter() - began
    element = json.loads(output)["elements"][0][0]
    error = max(
        abs(r - 1) for r in (element["gain"] / GAIN, element["lags"][0] / LAG, element["delay"] / DELAY)
    )
    return seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6, error


def main(rows: str = "1000000") -> int:
    print(f"{int(rows):,} rows{'':18} seconds    MB  error | peer s    MB  error | time ratio")
    passed = True
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "record.csv")
        for case, title in CASES.items():
            # In a process of its own, since a child inherits its parent's peak memory.
            subprocess.run([sys.executable, __file__, "write", case, path, rows], check=True)
            ours, theirs = (
                measure("-m", "autotune.cli", "fit", path, "--json"),
                measure(__file__, "peer", path),
            )
            cells = " | ".join(f"{s:6.1f} {mb:5.0f} {error:6.2%}" for s, mb, error in (ours, theirs))
            print(f"{title:33} {cells} | {ours[0] / theirs[0]:10.1f}", flush=True)
            passed &= ours[0] < LIMIT_SECONDS and ours[1] < LIMIT_MB and ours[2] < 0.03
    return 0 if passed else 1


if __name__ == "__main__":
    if sys.argv[1:2] == ["write"]:
        write(*sys.argv[2:])
    elif sys.argv[1:2] == ["peer"]:
        peer(*sys.argv[2:])
    else:
        sys.exit(main(*sys.argv[1:]))
