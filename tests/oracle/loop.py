"""One plant under one controller, both read from JSON data."""

from functools import cached_property

import numpy as np
from scipy.signal import butter

from tests.oracle.diagram import Diagram, diagonal
from tests.oracle.expressions import Sum, Term, read, read_matrix, response
from tests.oracle.stability import closed_loop_poles


class Loop:
    """`values` replaces nominal parameters. Responses are in units of the spans."""

    def __init__(self, problem, controller, values=None):
        plant = problem["plant"]
        values = {name: nominal(given) for name, given in plant.get("parameters", {}).items()} | (
            values or {}
        )
        hold = Sum([Term(1.0, delay=plant.get("sample_time", 0) / 2)])
        self.G = [[element * hold for element in row] for row in read_matrix(plant["G"], values)]
        self.outputs, self.inputs = len(self.G), len(self.G[0])
        self.Gd = read_matrix(plant["Gd"], values) if "Gd" in plant else None
        if self.Gd and len(self.Gd) != self.outputs:
            self.Gd = [[element] for element in self.Gd[0]]
        self.H = _filter(plant.get("measurement_filter"))
        self.input_span = np.ones(self.inputs) * plant.get("input_span", 1)
        self.output_span = np.ones(self.outputs) * plant.get("output_span", 1)
        self.weights = problem.get("weights", {})
        self.blocks = [(b["from"], b["to"], read_matrix(b["G"])) for b in controller.get("blocks", [])]
        self.pid = _Pid(controller) if "Kp" in controller else None
        self.pid_ends = ("sp", "pv", "op") if self.blocks else ("r", "y", "u")

    def realized(self, disturbed=False):
        """The plant reads the signal "in" (u plus the load, then the disturbances) and writes "out"."""
        diagram = Diagram()
        plant = [g + d for g, d in zip(self.G, self.Gd, strict=True)] if disturbed else self.G
        diagram.link("u", "in", np.eye(self.inputs))
        diagram.block("in", "out", plant)
        diagram.link("out", "y", diagonal([self.H] * self.outputs))
        for block in self.blocks:
            diagram.block(*block)
        if self.pid:
            self.pid.draw(diagram, *self.pid_ends)
        return diagram.system()

    @cached_property
    def system(self):
        return self.realized()

    @cached_property
    def _spectrum(self):
        rates = [abs(p) for row in self.G for g in row for term in g.terms for p in term.poles if p]
        return closed_loop_poles(self.system, min([*rates, *(1 / self.system.delays)], default=np.inf))

    @property
    def poles(self):
        return self._spectrum[0]

    @property
    def stable(self):
        return self._spectrum[1]

    def plant_response(self, s):
        return response(self.G, s) * self.input_span / self.output_span[:, None]

    def controller_response(self, s):
        """Kr and Ky of u = Kr r - Ky y."""
        if self.blocks:
            Kr, minus_Ky = np.split(self._solve(self._paths(s), ["r", "y"], "u"), 2, axis=2)
        else:
            Kr, minus_Ky = self.pid.paths(s)
        scale = self.output_span / self.input_span[:, None]
        return Kr * scale, -minus_Ky * scale

    def mismatch_response(self, s):
        """The loop broken where the measurement and the model's output have been subtracted."""
        paths = [(a, "return" if b == "mismatch" else b, gain) for a, b, gain in self._paths(s)]
        paths.append(("u", "y", response(self.G, s) * self.H(s)[:, None, None]))
        return -self._solve(paths, ["mismatch"], "return")

    def _paths(self, s):
        paths = [(source, target, response(matrix, s)) for source, target, matrix in self.blocks]
        if self.pid:
            paths += zip(("sp", "pv"), ("op", "op"), self.pid.paths(s), strict=True)
        return paths

    @staticmethod
    def _solve(paths, sources, target):
        sizes = {a: gain.shape[2] for a, _, gain in paths} | {b: gain.shape[1] for _, b, gain in paths}
        names = [*sources, *(name for name in sizes if name not in sources)]
        ends = np.cumsum([sizes[name] for name in names])
        place = {name: slice(end - sizes[name], end) for name, end in zip(names, ends, strict=True)}
        graph = np.zeros((len(paths[0][2]), ends[-1], ends[-1]), complex)
        for a, b, gain in paths:
            graph[:, place[b], place[a]] += gain
        given = ends[len(sources) - 1]
        signals = np.linalg.solve(
            np.eye(ends[-1] - given) - graph[:, given:, given:], graph[:, given:, :given]
        )
        return signals[:, place[target].start - given : place[target].stop - given]


class _Pid:
    def __init__(self, data):
        self.Kp = np.array(data["Kp"], float, ndmin=2)
        self.Ki, self.Kd = (np.array(data.get(key, 0 * self.Kp), float, ndmin=2) for key in ("Ki", "Kd"))
        self.Tf, self.b, self.c = data.get("Tf", 0.0), data.get("b", 1.0), data.get("c", 1.0)

    def paths(self, s):
        """From the set point and from the measurement to the output."""
        s = s[:, None, None]
        I, D = self.Ki / s, self.Kd * s / (self.Tf * s + 1)
        return self.b * self.Kp + I + self.c * D, -(self.Kp + I + D)

    def draw(self, diagram, set_point, measurement, output):
        def term(name, weight, before, dynamics, after):
            diagram.link(set_point, f"{name} in", weight * before)
            diagram.link(measurement, f"{name} in", -before)
            diagram.link(f"{name} in", f"{name} out", diagonal([Sum([dynamics])] * len(before)))
            diagram.link(f"{name} out", output, after)

        one = np.eye(self.Kp.shape[1])
        term("P", self.b, one, Term(1.0), self.Kp)
        # Integrators beyond the rank of Ki would be hidden modes at zero.
        if rank := np.linalg.matrix_rank(self.Ki):
            basis = one if rank == len(one) else np.linalg.svd(self.Ki)[2][:rank]
            term("I", 1, basis, Term(1.0, (), (0.0,)), self.Ki @ basis.T)
        if self.Kd.any():
            # An ideal derivative has no state-space form, so it gets a filter too fast to matter.
            Tf = self.Tf or 1e-6 * np.abs(self.Kd).max() / (np.abs(self.Kp).max() or 1)
            term("D", self.c, one, Term(1 / Tf, (0.0,), (-1 / Tf,)), self.Kd)


def nominal(parameter):
    if not isinstance(parameter, dict):
        return parameter
    return parameter["nominal"] if "nominal" in parameter else (parameter["min"] + parameter["max"]) / 2


def _filter(given):
    if isinstance(given, dict) and "butterworth" in given:
        _, poles, gain = butter(given["butterworth"], given["cutoff"], analog=True, output="zpk")
        return Sum([Term(gain, (), tuple(poles))])
    return read(given["G"] if isinstance(given, dict) else given or 1)
