"""PID settings as a DCS takes them: positive numbers and an action, in its own form and units."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from autotune.controllers.base import Controller
from autotune.controllers.forms import FORMULAS, from_parallel
from autotune.controllers.network import Network, pid_of
from autotune.controllers.pid import PID
from autotune.errors import InputError
from autotune.exporting.units import rescaled, time_factor
from autotune.files.spreadsheets import csv_text
from autotune.plant.model import Plant
from autotune.problem.schema import spelled

GAINS = {
    "units": "gains in engineering units",
    "span": "gains in % of span per % of span",
    "band": "PB = 100 / gain, in % of span",
}


class Labels(NamedTuple):
    """The user's words for a problem."""

    title: str
    inputs: Sequence[str]
    outputs: Sequence[str]
    time_unit: str


class Element(NamedTuple):
    """One PID block. A reverse-acting block lowers its output as its measurement rises."""

    input: str
    output: str
    action: str
    values: dict[str, float]


@dataclass(frozen=True)
class Sheet:
    """Every setting of a controller. `blocks` are what must be built around the PID, if anything."""

    title: str
    form: str
    gain: str
    time_unit: str
    elements: list[Element]
    b: float
    c: float
    blocks: list[dict[str, Any]]
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """JSON data. A Ti of None means no integral action."""
        settings = [
            {"input": e.input, "output": e.output, "action": e.action}
            | {name: value if math.isfinite(value) else None for name, value in e.values.items()}
            for e in self.elements
        ]
        return {
            "title": self.title,
            "form": self.form,
            "formula": FORMULAS[self.form],
            "gain": self.gain,
            "time_unit": self.time_unit,
            "settings": settings,
            "b": self.b,
            "c": self.c,
            "blocks": self.blocks,
            "warnings": list(self.warnings),
        }

    def to_csv(self) -> str:
        """A row per PID block, complete in itself; then the blocks around the PID, if any."""
        names = list(self.elements[0].values)
        facts = {
            "b": self.b,
            "c": self.c,
            "time unit": self.time_unit,
            "formula": FORMULAS[self.form],
            "gain": GAINS[self.gain],
        }
        rows: list[list[object]] = [[*e[:3], *e.values.values(), *facts.values()] for e in self.elements]
        if self.blocks:
            rows += [[], ["block", "from", "to", "row", "entries"]]
            for block in self.blocks:
                ends = [block["name"], block["from"], block["to"]]
                rows += [[*ends, k, *row] for k, row in enumerate(block["G"], start=1)]
        return csv_text(["input", "output", "action", *names, *facts], rows)


def sheet(
    controller: Controller, plant: Plant, labels: Labels, form: str, gain: str | None, time_unit: str | None
) -> Sheet:
    """The settings in `form`. By default, gains are per span if the plant has both spans."""
    pid = pid_of(controller)
    if pid is None:
        raise InputError(
            f"this {controller.kind} controller has no PID settings; export it as code, or tune with imc_pid"
        )
    if not pid.coefficients[:-3].any():
        raise InputError("every gain of this controller is zero")
    form = spelled("form", form, FORMULAS)
    spanned = bool(plant.input_span and plant.output_span) and pid.shape == controller.shape
    gain = spelled("kind of gain", gain or ("span" if spanned else "units"), GAINS)
    if gain != "units" and not spanned:
        raise InputError("a proportional band or a gain per span needs input_span and output_span in [plant]")
    factor = time_factor(labels.time_unit, time_unit)
    scale = 1.0 if gain == "units" else plant.spans[0] / plant.spans[1][:, None]
    pid = pid.replace(
        Kp=pid.Kp * scale, Ki=pid.Ki * scale / factor, Kd=pid.Kd * scale * factor, Tf=pid.Tf * factor
    )

    inputs, outputs = labels.inputs, labels.outputs
    if pid.shape != controller.shape:
        inputs, outputs = (
            [f"{name} {k + 1}" for k in range(n)] for name, n in zip(("op", "pv"), pid.shape, strict=True)
        )
    elements = []
    for i, j in np.argwhere(abs(pid.Kp) + abs(pid.Ki) + abs(pid.Kd)):
        try:
            elements.append(Element(inputs[i], outputs[j], *_values(pid, i, j, form, gain == "band")))
        except InputError as error:
            raise InputError(
                f"{inputs[i]} from {outputs[j]}: {error}; the parallel form always exists"
            ) from None
    blocks = [
        {"name": name, "from": source, "to": target, "G": block.map(lambda g: rescaled(g, factor)).text(6)}
        for name, source, target, block in (controller.links if isinstance(controller, Network) else ())
    ]
    warnings = _warnings(pid, elements, form)
    if blocks:
        warnings.append(
            "these settings hold only inside the blocks listed with them, not in a plain PID loop"
        )
    unit = time_unit or labels.time_unit
    return Sheet(labels.title, form, gain, unit, elements, pid.b, pid.c, blocks, tuple(warnings))


def _values(pid: PID, i: int, j: int, form: str, band: bool) -> tuple[str, dict[str, float]]:
    Kp, Ki, Kd = (float(K[i, j]) for K in (pid.Kp, pid.Ki, pid.Kd))
    Tf = pid.Tf if Kd else 0.0
    if form == "parallel":
        sign = math.copysign(1, Kp or Ki or Kd)
        values = {"Kp": sign * Kp + 0.0, "Ki": sign * Ki + 0.0, "Kd": sign * Kd + 0.0}
    else:
        Kc, Ti, Td = from_parallel(form, Kp, Ki, Kd, Tf)
        sign, values = math.copysign(1, Kc), {"Kc": abs(Kc), "Ti": Ti, "Td": Td}
    if band:
        proportional = values.pop(next(iter(values)))
        values = {"PB": 100 / proportional if proportional else math.inf, **values}
    return "reverse" if sign > 0 else "direct", values | {"Tf": Tf}


def _warnings(pid: PID, elements: list[Element], form: str) -> list[str]:
    warnings = []
    negative = [f"{e.input} from {e.output}" for e in elements if min(e.values.values()) < 0]
    if negative:
        more = f" and {len(negative) - 3} more" if negative[3:] else ""
        warnings.append(
            f"a negative setting ({', '.join(negative[:3])}{more}) may be refused by a DCS; "
            "build that term as its own block with the opposite action"
        )
    if len({e.input for e in elements}) < len(elements):
        warnings.append("several blocks drive one input: add their outputs, and apply the limits to the sum")
    if pid.Kd.any() and not pid.Tf:
        warnings.append(
            "the derivative has no filter, and a DCS will add its own; check the loop with that Tf"
        )
    if form == "series" and pid.Kd.any() and (pid.b, pid.c) != (1, 1):
        warnings.append(
            "b and c weight the parallel terms, so a series block will follow set points differently"
        )
    return warnings
