"""Seeded boxes of 3 to 12 parameters. A third are resonant, and one in seven has two loops."""

import numpy as np


def _one_loop(rng, count, resonant):
    values = {
        "K": rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 1),
        "L": rng.uniform(0.5, 4),
        "T": rng.uniform(2, 20),
    }
    above, below = ["K", "exp(-L*s)"], ["(T*s+1)"]
    if resonant:
        damping = 10 ** rng.uniform(-2.2, -0.8)
        # The resonant peak, beside the lag's roll-off, comes to between a tenth and the whole of the gain.
        values["W"] = max(1 / (2 * damping * values["T"] * rng.uniform(0.1, 1)), 1.0)
        if count == 3:
            below, values = [f"({values.pop('T'):.4g}*s+1)"], values
        if count > 4:
            values["Z"] = damping
        above.append("W**2")
        below.append(f"(s**2+2*{'Z' if count > 4 else f'{damping:.4g}'}*W*s+W**2)")
    while len(values) < count:
        name, kind = f"P{len(values)}", rng.random()
        values[name] = 10 ** rng.uniform(-1, 0.7)
        if kind < 0.25 and len(above) - 2 - resonant < len(below) - 1 - resonant:
            above.append(f"(1{rng.choice(['+', '-'])}{name}*s)")
        elif kind < 0.35:  # one parameter in two places, as a flow is in a gain and a dead time
            values[name] = 1.0
            above += [f"{name}**0.5", f"exp(-0.3*s/{name})"]
        else:
            below.append(f"({name}*s+1)")
    return [["*".join(above) + "/(" + "*".join(below) + ")"]], values


def _two_loops(rng, count, resonant):
    values = {}
    for place in "abcd":
        size = rng.uniform(1, 3) * (rng.choice([-1, 1]) * rng.uniform(0.1, 0.5) if place in "bc" else 1)
        values |= {f"K{place}": size, f"T{place}": rng.uniform(5, 25), f"L{place}": rng.uniform(1, 5)}
    G = [f"K{place}*exp(-L{place}*s)/(T{place}*s+1)" for place in "abcd"]
    G[0] += "*W**2/(s**2+0.1*W*s+W**2)" * resonant
    for name in rng.permutation(list(values))[count - resonant :]:
        number = f"({values.pop(name):.4g})"
        G = [text.replace(name, number) for text in G]
    return [G[:2], G[2:]], values | ({"W": rng.uniform(1.5, 3)} if resonant else {})


def draw(seed):
    """The box, and the problem whose design for the nominal plant is judged on it."""
    rng = np.random.default_rng([12, seed])
    count, resonant, several = int(rng.integers(3, 13)), seed % 3 == 0, seed % 7 == 6
    G, values = (_two_loops if several else _one_loop)(rng, count, resonant)
    widest = rng.uniform(0.05, 0.3)
    values = {name: float(f"{value:.4g}") for name, value in values.items()}
    ranges = {}
    for name, value in values.items():
        low, high = sorted(value * (1 + widest * rng.uniform(0.3, 1) * np.array([-1, 1])))
        ranges[name] = {"nominal": value, "min": float(low), "max": float(high)}
    method = {"name": "imc_pid", "form": str(rng.choice(["PI", "PID"]))}
    if not several and rng.random() < 0.3:
        method = {"name": str(rng.choice(["imc", "smith"]))}
    goal = {"subject_to": [f"Ms <= {rng.uniform(1.25, 1.8):.2f}"]}
    nominal = {"plant": {"G": G, "parameters": values}, "method": method, "goal": goal}
    return {"plant": {"G": G, "parameters": ranges}}, nominal
