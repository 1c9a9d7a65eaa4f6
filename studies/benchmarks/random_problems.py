"""A tuning problem for each seed: a random plant, a method that should suit it, and a goal."""

from typing import NamedTuple

import numpy as np

KINDS = ("lags", "resonant", "inverse", "integrating", "unstable", "ill-conditioned")


class Drawn(NamedTuple):
    kind: str
    problem: dict
    planted: dict | None = None  # a controller that is known to meet the rules


class Dice:
    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.time = self.between(0.01, 1000)

    def between(self, low, high):
        """Log-uniform, to three digits."""
        return float(f"{np.exp(self.random.uniform(np.log(low), np.log(high))):.3g}")

    def times(self, low, high):
        return self.between(low * self.time, high * self.time)

    def chance(self, probability):
        return self.random.random() < probability

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]


def _gains(dice, kind, outputs, inputs):
    K = dice.random.uniform(-0.6, 0.6, (outputs, inputs)) * (dice.random.random((outputs, inputs)) > 0.15)
    np.fill_diagonal(K, dice.random.uniform(0.7, 1.5, outputs))
    if kind == "ill-conditioned":
        U, values, V = np.linalg.svd(dice.random.normal(size=K.shape), full_matrices=False)
        K = U * np.geomspace(1, 1 / dice.between(20, 300), len(values)) @ V
    return K * dice.random.choice([-1, 1], inputs) * dice.between(0.01, 100)


def _element(dice, kind, pole, varied):
    """The dynamics of one element. `pole` is the integrator or unstable factor that its row shares."""
    lag = dice.times(0.3, 3)
    above, below = [], [pole or f"({lag}*T*s+1)"]
    below += [f"({dice.times(0.01, 0.15 if pole else 1)}*s+1)" for _ in range(dice.pick(0, 0, 1, 2))]
    if kind == "resonant":
        period, damping = dice.times(0.03, 1), dice.between(0.02, 0.5)
        below.append(f"({period**2:.4g}*s**2+{2 * damping * period:.4g}*s+1)")
    if kind == "inverse":
        above.append(f"(1-{dice.times(0.05, 2)}*s)")
        below.append(f"({dice.times(0.1, 1)}*s+1)")
    if kind == "lags" and dice.chance(0.15):
        above.append(f"({dice.times(0.1, 3)}*s+1)")
    if dice.chance(0.9):
        longest = {"unstable": 0.4, "integrating": 1}.get(kind, 0.5 if pole else 4)
        above.append(f"exp(-{dice.times(0.02, longest)}*L*s)")
    text = f"{'*'.join(['k', *above])}/({'*'.join(below)})"
    for name in {"k", "T", "L"} - set(varied):
        text = text.replace("k*", "").replace("k/", "1/") if name == "k" else text.replace(f"*{name}", "")
    return text


def random_plant(dice, kind, outputs, ranged):
    inputs = outputs + (outputs < 4 and dice.chance(0.06))
    K, G = _gains(dice, kind, outputs, inputs), []
    varied = dice.pick("k", "kL", "kT", "kTL") if ranged else ""
    for i in range(outputs):
        poles = {"integrating": f"({dice.time}*s)", "unstable": f"({dice.times(1, 3)}*s-1)"}
        pole = poles.get(kind) if i == 0 or (kind == "integrating" and dice.chance(0.4)) else None
        row = []
        for j in range(inputs):
            own = kind if i == j or dice.chance(0.3) else "lags"
            # With several loops the gain error is in one input, which turns the plant's directions.
            names = varied if j == 0 else varied.replace("k", "")
            row.append(f"{K[i, j]:.4g}*{_element(dice, own, pole, names)}" if K[i, j] else "0")
        G.append(row)
    plant = {"G": G}
    if dice.chance(0.25):
        plant["Gd"] = [[f"{dice.between(0.2, 2)}/({dice.times(0.3, 3)}*s+1)"] for _ in range(outputs)]
    widths = {name: dice.between(0.05, 0.3) for name in varied if name in str(G)}
    if widths:
        plant["parameters"] = {
            name: {"nominal": 1, "min": round(1 - width, 4), "max": round(1 + width, 4)}
            for name, width in widths.items()
        }
    return plant, float(np.linalg.svd(K, compute_uv=False).min())


def random_method(dice, name, loops, stable):
    method = {"name": name}
    if name in ("gimc", "imc_pid", "smith") and dice.chance(0.7):
        method["form"] = dice.pick("PI", "PI", "PID")
    if name == "gimc" and dice.chance(0.4):
        method["freedom"] = dice.pick("lambda", "terms", "columns")
    if name in ("imc", "imc_pid", "smith") and dice.chance(0.4):
        method["freedom"] = dice.pick("lambda", "gains")
    if name in ("imc", "imc_pid") and dice.chance(0.25):
        method["filter"] = "load"
    if name in ("imc", "imc_pid", "smith") and loops > 1 and stable and dice.chance(0.6):
        method["decoupler"] = dice.pick("none", "static", "simplified", "ideal")
    if name in ("imc", "mp_gm") and dice.chance(0.25):
        method["internal_model"] = "reduced"
    if name == "mp_gm":
        method["structure"] = dice.pick("feedback", "feedback", "standard", "kaya")
    if name in ("gimc", "imc_pid") and dice.chance(0.15):
        method["b"] = dice.pick(0, 0.5, "tune")
    return method


def random_goal(dice, problem, least_gain, hard):
    """`hard` plants get looser limits, so that most goals can be met."""
    Ms = f"Ms <= {dice.between(1.8, 3) if hard else dice.between(1.3, 2)}"
    noise = f"noise_gain <= {dice.between(3, 30) / least_gain:.3g}"
    overshoot = f"overshoot <= {dice.between(20, 70) if hard else dice.between(1, 20)}"
    choices = [
        [Ms],
        [Ms, noise],
        [Ms, f"Mt <= {dice.between(1.4, 2.5) if hard else dice.between(1.05, 1.5)}"],
        [f"GM >= {dice.between(2, 4)}", f"PM >= {dice.between(30, 60)}", noise],
        [f"disk_margin >= {dice.between(0.4, 0.9)}", noise],
        [Ms, f"delay_margin >= {dice.times(0.1, 1)}"],
        [Ms, overshoot],
        [overshoot, noise, f"undershoot <= {dice.between(5, 40)}"],
        [Ms, f"settling_time <= {dice.times(8, 60)}"],
        [Ms, f"rise_time <= {dice.times(2, 20)}", noise],
        [Ms, f"tv <= {dice.between(2, 10) * len(problem['plant']['G']) / least_gain:.3g}"],
        [f"Mp <= {dice.between(1.05, 1.5)}", noise, "mu_gain < 1"],
    ]
    rules = dice.pick(*choices)
    if "weights" in problem:
        rules = [*rules, dice.pick("mu_rp < 1", "mu_rp < 1", "mu_rs < 0.7")]
    costs = ["iae_load", "ise_load", {"iae": 1, "iae_load": 1}] + ["iae", "iae", "ise", "itae"] * (not hard)
    return {"minimize": dice.pick(*costs, *["iae_dist"] * ("Gd" in problem["plant"])), "subject_to": rules}


def draw(seed):
    dice = Dice(seed)
    kind = KINDS[seed % len(KINDS)]
    stable = kind not in ("integrating", "unstable")
    name = dice.pick("gimc", "gimc", "imc_pid", "imc", "mp_gm", "smith") if stable else "imc_pid"
    loops = dice.pick(2, 2, 3, 4) if kind == "ill-conditioned" else dice.pick(1, 1, 1, 1, 2, 2, 3, 4)
    if name == "mp_gm":
        name, loops = ("gimc", loops) if kind == "ill-conditioned" else (name, 1)
    plant, least_gain = random_plant(dice, kind, loops, name == "mp_gm" or dice.chance(0.25))
    problem = {"plant": plant, "method": random_method(dice, name, loops, stable)}
    if dice.chance(0.2):
        problem["weights"] = {
            "wu": f"({dice.times(0.1, 1)}*s+{dice.between(0.05, 0.2)})/({dice.times(0.1, 0.5)}*s+1)",
            "wp": f"(s/{dice.between(2.5, 4)}+{1 / dice.times(20, 200):.3g})/s",
            "uncertainty": dice.pick("input", "input", "output"),
            "blocks": dice.pick("diagonal", "diagonal", "full"),
        }
    if dice.chance(0.6):
        problem["goal"] = random_goal(dice, problem, least_gain, not stable)
    problem["solver"] = {"name": dice.pick(*["auto"] * 16, "casadi", "scipy", "none", "optuna"), "trials": 60}
    return Drawn(kind, problem)
