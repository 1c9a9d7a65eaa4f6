"""Remake the manual's pictures from the examples on its pages: python docs/images/draw.py [NAME ...]."""

import re
import sys
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import autotune
from autotune import figure, simulate, tune

HERE = Path(__file__).parent
RECIPES = {"flow": "setpoint", "gas_pressure": "load", "tight_level": "load", "surge_tank": "load"}
RECIPES |= {"slow_temperature": "setpoint", "pure_dead_time": "setpoint", "wood_berry": "overview"}
RECIPES |= {"oven": "scenario"}


def listed(page: str, name: str) -> dict[str, Any]:
    """The file of that name on a page."""
    text = (HERE.parent / f"{page}.md").read_text(encoding="utf-8")
    return tomllib.loads(re.findall(rf"^# {name}\.toml\n(.*?)^```", text, re.DOTALL | re.MULTILINE)[0])


def limits_on_ms() -> Figure:
    sheet = Figure((7.2, 2.5), layout="constrained")
    ax = sheet.subplots()
    for limit in (1.2, 1.4, 1.6, 2):
        problem = {
            "plant.G": "2 exp(-3s)/(10s+1)",
            "method.form": "PI",
            "goal.subject_to": [f"Ms <= {limit}"],
        }
        result = tune({}, problem)
        trace = simulate(result, scenario={"events": [{"load": 1, "size": 1}], "duration": 80})
        ax.plot(trace.t, trace.y, label=f"Ms <= {limit}")
    ax.set(xlabel="time", ylabel="output after an upset")
    ax.grid(alpha=0.3)
    ax.legend(frameon=False)
    return sheet


def heater(**scenario: float) -> Figure:
    changes = {f"scenario.{key}": value for key, value in scenario.items()}
    return figure(simulate(autotune.load(listed("simulation", "heater"), changes)))


def calm() -> Figure:
    rules = {"goal.subject_to": ["Ms <= 1.4", "overshoot <= 5"]}
    return figure(simulate(tune(listed("tutorial", "heater"), rules)))


def retuned() -> Figure:
    case = autotune.load("wood_berry_loh", {"goal.subject_to": ["Ms <= 2"]})
    return figure(autotune.retune(case, digits=3), "setpoint")


def relay_test() -> Figure:
    record, sheet = autotune.experiment("rig", write=True).record, Figure((7.2, 3.2), layout="constrained")
    above, below = sheet.subplots(2, sharex=True, height_ratios=(3, 2))
    above.plot(record["time (s)"], record["measurement"])
    below.step(record["time (s)"], record["controller output"], "C1", where="post")
    for trip in (55, 80):
        above.axhline(trip, color="C3", linestyle="--", linewidth=1)
        above.annotate(
            "trip", (0, trip), (0, 3 if trip < 65 else -11), textcoords="offset points", color="C3"
        )
    above.set(ylabel="temperature")
    below.set(xlabel="time (s)", ylabel="steam")
    return sheet


PICTURES: dict[str, Callable[[], Figure]] = {
    "live": relay_test,
    **{name: lambda name=name, kind=kind: figure(tune(name), kind) for name, kind in RECIPES.items()},
    "cascade": lambda: figure(tune(listed("cascade", "jacket")), "load"),
    "feedforward": lambda: figure(tune(listed("feedforward", "exchanger")), "disturbance"),
    "goals": limits_on_ms,
    "ranges": lambda: figure(tune(listed("ranges", "heater")), "setpoint"),
    "retuning": retuned,
    "simulation": heater,
    "stiction": lambda: heater(stiction=0.5, duration=200),
    "study_front": lambda: figure(autotune.run_study(listed("studies", "front")), "front"),
    "study_sweep": lambda: figure(autotune.run_study(listed("studies", "delays")), "sweep"),
    "tutorial_fit": lambda: figure(autotune.fit(HERE.parents[1] / "problems/simulated_step_test.csv")),
    "tutorial_run": calm,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or PICTURES:
        PICTURES[name]().savefig(HERE / f"{name}.png", dpi=110)
