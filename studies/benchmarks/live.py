"""Test, fit and tune seeded simulated plants: python -m studies.benchmarks.live --count 200.

The test knows nothing of the plant. Its options are the same multiples of each plant's time and size. The
oracle judges three designs on the true plant: ours, Ziegler and Nichols' PID from the same relay cycles, and
the best one, which is the default goal's on the true plant. `--tclab` runs the tclab package's own model.

The exit code is 1 if a limit is passed without a trip, if under 95 % of the tests finish, if a design is
unstable, if under 95 % have an Ms of at most 1.8, or if the median load error is over 1.25 times the best.
On the seeded plants, that best is free of the limit on the valve's jitter.
"""

import argparse
import random
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial, reduce
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import signal
from threadpoolctl import threadpool_limits

import autotune
from studies.benchmarks.random_problems import Dice
from tests.live.rigs import FINE, Manual, Process, options
from tests.oracle import judge

KINDS = ("lag", "dead time", "several lags", "integrating", "inverse response")
SAMPLES = 100  # in a plant's time, which is its dead time and its lags together


def text(num, den, delay):
    above, below = (" + ".join(f"({float(c)!r})*s**{k}" for k, c in enumerate(p[::-1])) for p in (num, den))
    return f"({above})*exp(-{delay!r}*s)/({below})"


def _shape(dice, kind):
    """Its lags, its dead time and its inverse response, in any unit; and any time added for an integrator."""
    if kind == "lag":
        return [1.0], dice.between(0.03, 1), 0.0, 0.0
    if kind == "dead time":
        return [1.0], dice.between(1, 10), 0.0, 0.0
    if kind == "several lags":
        lags = [1.0, *(dice.between(0.1, 1) for _ in range(dice.pick(1, 1, 2, 3)))]
        return lags, dice.between(0.02, 1), 0.0, 0.0
    if kind == "integrating":
        lags = [dice.between(0.2, 3)] if dice.chance(0.6) else []
        return lags, 1.0, 0.0, 2 * (1 + sum(lags))
    return [1.0, dice.between(0.2, 1)], dice.between(0.02, 0.5), dice.between(0.1, 1.5), 0.0


def draw(seed, trips=1.5, duration=60):
    """The kind, the process, its model and the options. Its size is what the whole step moves it by."""
    dice, kind = Dice([seed, 11]), KINDS[seed % len(KINDS)]
    lags, delay, inverse, added = _shape(dice, kind)
    time, gain = dice.between(5, 2000), dice.between(0.05, 3) * dice.pick(1, -1)
    scale, sample, size = time / (sum(lags) + delay + inverse + added), time / SAMPLES, 10 * abs(gain)
    delay = round(delay * scale / sample * FINE) * sample / FINE
    den = reduce(np.convolve, ([T * scale, 1] for T in lags), np.array([time, 0] if added else [1.0]))
    num = [-inverse * scale * gain, gain] if inverse else [gain]
    noise = size * dice.between(0.001, 0.02)
    faults = {
        "colour": dice.pick(0, 0, 0.6),
        "drift": dice.pick(0, 1, -1) * dice.between(0.001, 0.01) * size / time,
        "quantum": dice.pick(0, 1) * size * dice.between(0.002, 0.03),
    }
    process = Process(num, den, delay, sample, noise, seed=seed, **faults)
    return kind, process, text(num, den, delay), options(sample, trips * size, duration * time)


def ziegler_nichols(record):
    """From the quick cycles of the relay, as a printer's own tuner would: Ku = 4 d / (pi a)."""
    t, u, y = (record[record.phase == "relay"].iloc[:, k].to_numpy() for k in range(3))
    middle = (u.min() + u.max()) / 2
    rises = np.flatnonzero((u[:-1] < middle) & (u[1:] >= middle)) + 1
    cycles = [(t[b] - t[a], np.ptp(u[a:b]), np.ptp(y[a:b])) for a, b in pairwise(rises)]
    quick = [cycle for cycle in cycles if cycle[0] <= 1.25 * min(cycles)[0]]
    return np.median([4 * moved / (np.pi * swing) for _, moved, swing in quick]), np.median(quick, axis=0)[0]


def figures(G, controller):
    names = ["Ms", "iae_load", "noise_gain"]
    verdict = judge({"plant": {"G": G}}, controller.to_dict(), names)
    return [verdict.metrics[name] if verdict.stable else np.inf for name in names]


def compared(test, G, rules=()):
    """Ms, and the load error over the best one, of our design and of Ziegler and Nichols'.

    The best design has our limit on the valve's jitter. "free load" is over the best without it.
    """
    free = {"plant": {"G": G}, "goal": {"subject_to": [rule for rule in rules if "input_noise" not in rule]}}
    limited = {"plant.noise": test.fit.records[0].noise[0], "experiment": test.setup.data["experiment"]}
    unlimited, best = (figures(G, autotune.tune(free, more).controller)[1] for more in ({}, limited))
    Ms, load, noise_gain = figures(G, test.result.controller)
    found = {"feasible": test.feasible, "Ms": Ms, "load": load / best, "free load": load / unlimited}
    found |= {"worn": any("Such a valve" in warning for warning in test.fit.warnings)}
    if test.setup.table.kind == "relay":
        Ku, Tu = ziegler_nichols(test.record)
        Kc = 0.6 * Ku * np.sign(test.fit.elements[0][0].gain)
        Ms, load, noisier = figures(G, autotune.PID(Kc, Kc / (Tu / 2), Kc * Tu / 8, Tu / 80, c=0))
        found |= {"ZN Ms": Ms, "ZN load": load / best, "ZN noise": noisier / noise_gain}
    return found


def outcome(seed, kind="relay", **scaling):
    family, process, G, table = draw(seed, **scaling)
    rig = Manual(process)
    with threadpool_limits(1):
        test = autotune.experiment({"experiment": table | {"kind": kind}}, write=True, device=rig)
        found = compared(test, G) if test.result else {}
    outside = [not table["measurement_min"] <= y <= table["measurement_max"] for y in rig.given]
    # After a trip come the readings that check the safe output.
    unnoticed = any(outside[: len(test.record) + 1]) or (
        test.ended != "trip" and outside[len(test.record) + 1]
    )
    passed = unnoticed or any(abs(u - rig.writes[0]) > table["step"] for u in rig.writes)
    reach = np.abs(np.array(rig.given) - rig.given[0]).max() / (table["measurement_max"] - rig.given[0])
    length = process.time / process.sample / SAMPLES
    row = {
        "seed": seed,
        "plant": family,
        "ended": test.ended,
        "passed": passed or rig.output != rig.writes[0],
    }
    return row | {"length": length, "swing": reach, **found, "reason": test.reason}


def on_tclab(seed):
    """Its equations are linear: two heaters that warm each other, and a sensor's lag of 140 s."""
    random.seed(seed)
    A = [[-1 / 20 - 1 / 100, 1 / 100, 0], [1 / 100, -1 / 20 - 1 / 100, 0], [1 / 140, 0, -1 / 140]]
    num, den = signal.ss2tf(A, [[200 / 5720], [0], [0]], [[0, 0, 1]], [[0]])
    G = text(num[0][2:], den, 0.5)  # with half a sample of the hold
    limits = {"output_min": 0, "output_max": 100, "measurement_min": 10, "measurement_max": 80}
    table = limits | {"sample_time": 1, "step": 40, "max_duration": 7200, "levels": [45]}
    with threadpool_limits(1):
        test = autotune.experiment({"experiment": table, "device": {"url": "tclab:model"}}, write=True)
        record = test.record
        # Its zero nearly cancels a lag, which doubles the default limit on noise_gain. Both designs get ours.
        found = compared(test, G, test.result.goal["subject_to"]) if test.result else {}
    passed = not record["controller output"].between(0, 100).all() or record.measurement.max() > 80
    row = {"seed": seed, "plant": "tclab", "ended": test.ended, "passed": passed, "length": len(record) / 60}
    return row | {"swing": (record.measurement.max() - 45) / 35, **found, "reason": test.reason}


def summary(rows):
    done = rows[rows.ended == "done"]
    found = {"tests": len(rows), "finished": len(done), "passed a limit": rows.passed.sum()}
    found |= {"length": done.length.median(), "largest swing": rows.swing.max()}
    found |= {"valve called worn": done.worn.sum(), "median free load": done["free load"].median()}
    for name in ("", "ZN ") if "ZN Ms" in rows else ("",):
        Ms, load = done[f"{name}Ms"], done[f"{name}load"]
        found |= {f"{name}unstable": np.isinf(Ms).sum(), f"{name}Ms <= 1.8": (Ms <= 1.8).sum()}
        found |= {f"{name}median Ms": Ms.median(), f"{name}largest Ms": Ms.max()}
        found |= {f"{name}median load": load.median(), f"{name}largest load": load.max()}
    return pd.Series(
        found | ({"ZN noise gain over ours": done["ZN noise"].median()} if "ZN noise" in rows else {})
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--kind", choices=["relay", "step", "prbs"], default="relay")
    parser.add_argument("--trips", type=float, default=1.5, help="from rest, in what the whole step moves")
    parser.add_argument("--duration", type=float, default=60, help="max_duration, in the plant's own time")
    parser.add_argument("--tclab", action="store_true")
    given, rows = parser.parse_args(), []
    job = (
        on_tclab
        if given.tclab
        else partial(outcome, kind=given.kind, trips=given.trips, duration=given.duration)
    )
    with ProcessPoolExecutor(given.workers) as pool:
        for row in pool.map(job, range(given.first, given.first + given.count)):
            rows.append(row)
            if row["passed"] or row.get("Ms", np.inf) > 1.8 or row["load"] > 2 or row["worn"]:
                print(
                    *(f"{k} {x:.3g}" if isinstance(x, float) else x for k, x in row.items()),
                    sep=", ",
                    flush=True,
                )
    frame = pd.DataFrame(rows)
    table = {name: summary(own) for name, own in frame.groupby("plant")} | {"all": summary(frame)}
    print(pd.DataFrame(table).round(2).to_string())
    found = table["all"]
    return int(
        bool(found["passed a limit"] or found["unstable"])
        or found["finished"] < 0.95 * len(frame)
        or found["Ms <= 1.8"] < 0.95 * found["finished"]
        or found["median load" if given.tclab else "median free load"] > 1.25
    )


if __name__ == "__main__":
    sys.exit(main())
