"""A problem for each seed, for each structure beyond one controller in one loop."""

from studies.benchmarks.random_problems import Dice, Drawn


def _lags(dice, time, *, gain=None):
    """One or two lags of about this size, with a dead time; now and then with an inverse response."""
    gain = gain or dice.between(0.1, 20) * dice.pick(1, 1, -1)
    delay = dice.between(0.05 * time, 0.7 * time)
    text = f"{gain}*exp(-{delay}*s)/({dice.between(time, 3 * time)}*s+1)"
    if dice.chance(0.4):
        text += f"/({dice.between(0.05 * time, time)}*s+1)"
        text += f"*(1-{dice.between(0.05 * time, 0.5 * time)}*s)" * dice.chance(0.25)
    return text


def _not_stable(dice, time):
    gain, delay = dice.between(0.1, 20) * dice.pick(1, 1, -1), dice.between(0.03 * time, 0.4 * time)
    pole = dice.pick(f"({time}*s)", f"({time}*s)", f"({time}*s-1)")
    return f"{gain}*exp(-{delay}*s)/{pole}" + f"/({dice.between(0.02 * time, 0.2 * time)}*s+1)" * dice.chance(
        0.4
    )


def _with_ranges(dice, G, name="K"):
    share = dice.between(0.05, 0.2)
    return f"{name}*{G}", {name: {"nominal": 1.0, "min": 1 - share, "max": 1 + share}}


def _finished(dice, kind, plant, method, time, objective, ranged=0.15, sampled=0.25):
    if dice.chance(ranged):
        plant["G"][0][0], ranges = _with_ranges(dice, plant["G"][0][0])
        plant["parameters"] = plant.get("parameters", {}) | ranges
    if dice.chance(sampled):
        plant["sample_time"] = dice.between(0.02 * time, 0.1 * time)
    goal = {"minimize": objective, "subject_to": [f"Ms <= {dice.pick(1.6, 1.8, 2.2)}"]}
    return Drawn(kind, {"plant": plant, "method": method} | ({"goal": goal} if dice.chance(0.5) else {}))


def cascade(seed):
    dice = Dice([seed, 2])
    time, kind = (
        dice.between(0.1, 100),
        ("series", "parallel", "series", "integrating", "unstable inside")[seed % 5],
    )
    inner = _not_stable(dice, time) if kind == "unstable inside" else _lags(dice, time)
    slower = dice.between(2, 10) * time
    outer = (
        f"{dice.between(0.1, 5)}*exp(-{dice.between(0.1 * time, time)}*s)/({slower}*s)"
        if kind == "integrating"
        else _lags(dice, slower)
    )
    plant = {
        "G": [[outer]],
        "inner": {"G": inner, "arrangement": "parallel" if kind == "parallel" else "series"},
    }
    forms = {"form": dice.pick("PI", "PI", "PID"), "inner_form": dice.pick("PI", "PI", "P", "PID")}
    return _finished(dice, kind, plant, {"name": "cascade"} | forms, time, {"iae": 1, "iae_load": 1})


def feedforward(seed):
    dice = Dice([seed, 3])
    time, name = dice.between(0.1, 100), ("imc_pid", "imc", "smith", "imc_pid", "cascade")[seed % 5]
    plant = {"G": [[_lags(dice, time)]], "Gd": [[_lags(dice, time) for _ in range(dice.pick(1, 1, 2))]]}
    plant |= {"inner": {"G": _lags(dice, time / 4)}} if name == "cascade" else {}
    return _finished(
        dice, name, plant, {"name": name, "feedforward": ["d1"]}, time, {"iae": 1, "iae_dist": 1}
    )


def schedule(seed):
    dice = Dice([seed, 4])
    time, kind = dice.between(0.1, 100), ("gain", "flow", "delay", "cascade")[seed % 4]
    lag, delay, gain = dice.between(time, 5 * time), dice.between(0.2 * time, time), dice.between(0.1, 20)
    G = {
        "flow": f"{gain}/F*exp(-{delay}/F*s)/({lag}/F*s+1)",
        "delay": f"{gain}*exp(-{delay}*F*s)/({lag}*s+1)",
    }
    plant = {"G": [[G.get(kind, f"{gain}*F*exp(-{delay}*s)/({lag}*s+1)")]]}
    plant["parameters"] = {"F": {"nominal": 1.0, "min": dice.between(0.3, 0.7), "max": dice.between(1.3, 3)}}
    plant |= {"inner": {"G": _lags(dice, time / 4)}} if kind == "cascade" else {}
    method = {"name": "imc_pid", "form": dice.pick("PI", "PI", "PID")}
    drawn = _finished(dice, kind, plant, method, time / 2, {"iae": 1, "iae_load": 1}, sampled=0.15)
    return drawn._replace(problem=drawn.problem | {"schedule": {"over": "F", "points": dice.pick(2, 3, 4)}})


def unstable(seed):
    dice = Dice([seed, 5])
    time, name = dice.between(0.1, 100), ("imc", "smith", "mp_gm")[seed % 3]
    method = {"name": name} | ({} if name == "mp_gm" else {"freedom": dice.pick("lambda", "gains")})
    plant, ranged = {"G": [[_not_stable(dice, time)]]}, 1 if name == "mp_gm" else 0.15
    return _finished(dice, "not stable", plant, method, time / 3, {"iae": 1, "iae_load": 1}, ranged)


def mp_gm_loops(seed):
    dice = Dice([seed, 6])
    time, coupling = dice.between(0.1, 100), dice.between(0.05, 0.6)
    gains = [
        [dice.between(0.5, 2) * (1 if i == j else coupling * dice.pick(1, -1)) for j in (0, 1)]
        for i in (0, 1)
    ]
    G = [[_lags(dice, time, gain=round(gain, 3)) for gain in row] for row in gains]
    G[1][1], ranges = _with_ranges(dice, G[1][1], "K2")
    method = {"name": "mp_gm", "decoupler": dice.pick("ideal", "ideal", "simplified", "static", "none")}
    return _finished(
        dice,
        "two loops",
        {"G": G, "parameters": ranges},
        method,
        time,
        {"iae": 1, "iae_load": 1},
        ranged=1,
        sampled=0,
    )


FAMILIES = {family.__name__: family for family in (cascade, feedforward, schedule, unstable, mp_gm_loops)}
