"""One small problem of each structure beyond a plain loop, for the tests that every one of them must pass."""

from functools import cache

import autotune

LAG, INNER = "exp(-10*s)/(100*s+1)", {"G": "2*exp(-2*s)/(20*s+1)", "name": "jacket"}
UPSET = {"G": "2*exp(-3*s)/(10*s+1)", "Gd": "3*exp(-2*s)/(14*s+1)", "disturbances": ["feed"]}
FLOW = {"F": {"nominal": 1, "min": 0.5, "max": 2}}
GAIN = {"K": {"nominal": 1, "min": 0.9, "max": 1.1}}
BY_FLOW = {"over": "F", "points": 2}
_GOAL = {"minimize": {"iae": 1, "iae_load": 1}, "subject_to": ["Ms <= 1.8"]}
_REJECT = {"minimize": {"iae": 1, "iae_dist": 1}, "subject_to": ["Ms <= 1.8"]}

PROBLEMS = {
    "cascade": {"plant": {"G": LAG, "inner": INNER}, "method": {"form": "PI"}},
    "parallel cascade": {
        "plant": {"G": "3*exp(-14*s)/(100*s+1)", "inner": INNER | {"arrangement": "parallel"}},
        "method": {"form": "PID", "inner_form": "P"},
    },
    "feedforward": {"plant": UPSET, "method": {"form": "PI", "feedforward": ["feed"]}, "goal": _REJECT},
    "imc with feedforward": {
        "plant": UPSET,
        "method": {"name": "imc", "feedforward": ["feed"]},
        "goal": _REJECT,
    },
    "smith with feedforward": {
        "plant": UPSET,
        "method": {"name": "smith", "feedforward": ["feed"]},
        "goal": _REJECT,
    },
    "cascade with feedforward": {
        "plant": {"G": LAG, "Gd": "exp(-25*s)/(60*s+1)", "inner": INNER},
        "method": {"form": "PI", "feedforward": ["d1"]},
        "goal": _REJECT,
    },
    "schedule": {
        "plant": {"G": "2*F*exp(-3*s)/(10*s+1)", "parameters": FLOW},
        "schedule": BY_FLOW,
        "method": {"form": "PID"},
    },
    "scheduled cascade": {
        "plant": {"G": LAG, "inner": {"G": "2*F*exp(-2*s)/(20*s+1)"}, "parameters": FLOW},
        "schedule": BY_FLOW,
        "method": {"form": "PI"},
    },
    "integrating imc": {"plant": {"G": "0.2*exp(-4*s)/s"}, "method": {"name": "imc"}},
    "unstable smith": {"plant": {"G": "exp(-2*s)/(20*s-1)"}, "method": {"name": "smith"}},
    "kaya": {"plant": {"G": "0.2*K*exp(-4*s)/s", "parameters": GAIN}, "method": {"name": "mp_gm"}},
    "two loops of mp_gm": {
        "plant": {
            "G": [
                ["K*exp(-2*s)/(10*s+1)", "0.4*exp(-4*s)/(12*s+1)"],
                ["0.3*exp(-5*s)/(9*s+1)", "K*exp(-3*s)/(8*s+1)"],
            ],
            "parameters": GAIN,
        },
        "method": {"name": "mp_gm", "alpha": 9, "lambda2": 6},
        "goal": _GOAL | {"subject_to": ["Ms <= 1.8", "noise_gain <= 10", "Mp <= 1.05"]},
    },
}
PROBLEMS = {name: {"goal": _GOAL} | problem for name, problem in PROBLEMS.items()}


@cache
def tuned(name, sample_time=0):
    return autotune.tune(PROBLEMS[name], {"plant.sample_time": sample_time} if sample_time else None)
