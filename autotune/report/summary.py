"""A result as tables of plain text, which the terminal and the HTML report both show."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from autotune.arrays import Array
from autotune.controllers.base import Controller, stem
from autotune.controllers.block import Block
from autotune.controllers.diagram import Link
from autotune.controllers.forms import FORMULAS, from_parallel
from autotune.controllers.pid import PID, TERMS
from autotune.errors import InputError
from autotune.exporting.presets import as_typed
from autotune.exporting.settings import FEEDFORWARD, Labels, lead_lag_table, lead_lags
from autotune.plant.expression import ExpressionMatrix
from autotune.plant.matrix import TransferMatrix
from autotune.plant.units import rescaled
from autotune.problem.case import Case
from autotune.problem.goal import Constraint, Goal
from autotune.problem.quantity import Quantity
from autotune.result import Design, Result

_CHIEF = ("Ms", "GM", "PM", "crossover", "overshoot", "settling_time", "iae_load")
_IN_SPANS = ("peak_load", "peak_dist", "input_peak", "input_rate", "tv", "iae_", "ise_")  # how names begin
_ESTIMATE = "~"
_SETTINGS = (*TERMS, "Kc", "PB", "Ti", "repeats", "Td", "Td/Ti", "Tf", "N", "ff")


class Section(NamedTuple):
    """A titled table whose first `text_columns` hold words. `footnotes` follow it."""

    title: str
    header: list[str]
    rows: list[list[str]]
    text_columns: int = 1
    footnotes: tuple[str, ...] = ()
    code: str = ""  # lines to paste, which are shown as they are


def figure(value: float | None, digits: int = 4) -> str:
    """A number for people; a dash where it is undefined."""
    if value is None or math.isnan(value):
        return "-"
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e7 else f"{value + 0.0:.{digits}g}"


def cell(value: object) -> str:
    """Any entry of a study's table, for people."""
    return figure(value) if value is None or isinstance(value, float) else str(value)


def time_unit(case: Case) -> str:
    return case.time_unit or "time"


def varied(case: Case) -> str:
    """What a worst figure is taken over. Without ranges, only the usual cases of the block differ."""
    return "plant" if case.family.uncertain else "case"


def headline(result: Result) -> str:
    """The verdict in one line."""
    failing = sum(not check.met for check in result.constraints)
    if result.stability == "unknown":
        return "INFEASIBLE: time ran out before this design was verified"
    if not result.stable:
        return "INFEASIBLE: the closed loop is unstable"
    if failing:
        verb = "fails" if failing == 1 else "fail"
        return f"INFEASIBLE: stable, but {failing} of {len(result.constraints)} rules {verb}"
    if not result.feasible:
        return "INFEASIBLE: stable, but the scenario leaves the objective undefined"
    verdict = "stable, and every rule is met" if result.constraints else "stable (no rule was given)"
    return f"FEASIBLE: {verdict} ({_evidence(result)})"


def _evidence(result: Result) -> str:
    searched = ["stability"] if result.stability != "proved" else []
    searched += dict.fromkeys(check.metric for check in result.constraints if check.evidence != "proved")
    if not searched:
        return "proved"
    if result.stability != "proved":
        return "searched"
    return (
        f"searched: {', '.join(searched)}; the rest proved"
        if len(searched) <= 2
        else "stability proved; some rules searched"
    )


def _elements(matrix: TransferMatrix, rows: Sequence[str], columns: Sequence[str]) -> list[list[str]]:
    return [[f"{columns[j]} -> {rows[i]}", str(matrix[i, j])] for i, j in np.ndindex(matrix.shape)]


def plant_section(case: Case) -> Section:
    """The plant as it was read."""
    plant, family, rows = case.plant, case.family, list[list[str]]()
    values = {name: r.nominal for name, r in family.parameters.items()}
    given = [case.data["plant"], *case.data["plant"].get("alternatives", [])]
    for k, (model, table) in enumerate(zip(case.written, given, strict=False)):  # Ku stands for more
        place = f"at {table['at']:g}: " if "at" in table else (f"{model.name}: " if k else "")
        series = plant.inner and family.models[0].outer
        paths: list[tuple[ExpressionMatrix | None, Sequence[str], Sequence[str]]] = [
            (model.G, case.outputs, plant.inner.outputs if plant.inner and series else case.inputs),
            (model.Gd, case.outputs, case.disturbances),
        ]
        if plant.inner and model.inner:
            paths += [
                (model.inner.G, plant.inner.outputs, case.inputs),
                (model.inner.Gd, plant.inner.outputs, case.disturbances),
            ]
        for G, targets, sources in paths[:: 2 if k else 1]:
            rows += (
                [[place + path, text] for path, text in _elements(G.at(values), targets, sources)]
                if G
                else []
            )
    for name, (nominal, low, high) in family.parameters.items():
        if not any(model.ends and model.over == name for model in family.models):
            rows.append([name, f"{nominal:g}" + (f", from {low:g} to {high:g}" if low < high else "")])
    for part in filter(None, (plant, plant.inner)):
        if part.measurement_filter:
            rows.append(
                [
                    "measurement filter" + (f" of {part.outputs[0]}" if plant.inner else ""),
                    str(part.measurement_filter),
                ]
            )
    if plant.sample_time:
        rows.append(["sample time", f"{plant.sample_time:g} {case.time_unit}"])
    noise = [
        pair
        for part in (plant, plant.inner)
        if part
        for pair in zip(part.outputs, part.noise or (), strict=False)
    ]
    if noise:
        rows.append(["noise", ", ".join(f"{name} {size:g}" for name, size in noise)])
    if plant.input_span or plant.output_span or plant.disturbance_span:
        names = [
            *(plant.inner.outputs if plant.inner else ()),
            *case.outputs,
            *case.inputs,
            *case.disturbances,
        ]
        inner = plant.inner.spans[0] if plant.inner else np.zeros(0)
        spans = zip(names, np.concatenate([inner, *plant.spans, plant.disturbance_span or []]), strict=False)
        rows.append(["spans", ", ".join(f"{name} {span:g}" for name, span in spans)])
    return Section("Plant" + (f" (time in {case.time_unit})" if case.time_unit else ""), ["", ""], rows, 2)


def _compared(result: Result) -> Mapping[str, Design]:
    if result.seed is None or result.solver.stop == "closed-form rule":
        return {"result": result, **result.baselines}
    before, after = ("before", "after") if result.method == "retune" else ("seed", "optimum")
    return {before: result.seed, after if result.feasible else "nearest": result, **result.baselines}


def metric_text(design: Design, name: str, digits: int = 4) -> str:
    text = figure(design.metrics.get(name), digits)
    return _ESTIMATE + text if name in design.estimated else text


def on_estimates(rows: Sequence[Sequence[str]]) -> tuple[str, ...]:
    """The footnote for a table, if it marks any figure as an estimate."""
    if not any(cell.startswith(_ESTIMATE) for row in rows for cell in row):
        return ()
    return (
        f"{_ESTIMATE} marks an estimate from a quick search, so another plant or block may be worse. "
        "`autotune check` searches every figure in full.",
    )


def metrics_section(result: Result, everything: bool = True) -> Section:
    """The metrics, with the seed and any baselines beside the result. Those of the objective always show."""
    wanted = {*_CHIEF, *result.goal.get("minimize", ()), *result.goal.get("maximize", ())}
    designs = _compared(result)
    unstable = "-" if result.stability == "unknown" else "NO"
    rows = [["stable", *("yes" if design.stable else unstable for design in designs.values())]]
    if rules := [replace(Constraint.parse(check.rule), limit=check.limit) for check in result.constraints]:
        figures = [
            [design.metrics.get(check.metric, math.nan) for check in result.constraints]
            for design in designs.values()
        ]
        known = [
            not (design.stable and np.isnan(row).any())
            for design, row in zip(designs.values(), figures, strict=True)
        ]
        met = ["yes" if all(map(Constraint.holds, rules, row)) else "NO" for row in figures]
        rows.append(
            ["meets the rules", *(word if sure else "-" for word, sure in zip(met, known, strict=True))]
        )
    for name in dict.fromkeys(name for design in (result, *designs.values()) for name in design.metrics):
        if (quantity := Quantity.parse(name)).at is not None or not (everything or name in wanted):
            continue
        unit = quantity.metric.unit.replace("time", time_unit(result.case))
        rows.append(
            [name + (f" ({unit})" if unit else ""), *(metric_text(d, name) for d in designs.values())]
        )
    return Section("Metrics", ["", *designs], rows, footnotes=on_estimates(rows))


def points_section(result: Result) -> Section | None:
    """For a schedule: the objective's figures at each point. The other metrics are the worst of all."""
    designs = {name: design for name, design in _compared(result).items() if name != "seed"}
    placed = [quantity for quantity in map(Quantity.parse, result.metrics) if quantity.at is not None]
    kinds, values = (
        dict.fromkeys(q._replace(at=None) for q in placed),
        sorted({q.at for q in placed if q.at is not None}),
    )
    rows = [
        [
            f"{value:g}",
            str(kind),
            *(metric_text(d, str(kind._replace(at=value))) for d in designs.values()),
        ]
        for kind in kinds
        for value in values
    ]
    header = [result.case.family.over, "", *designs]
    return Section("At each point", header, rows, 2, on_estimates(rows)) if rows else None


def rules_section(result: Result) -> Section:
    """The goal, and each rule with its slack."""
    signed = result.goal.get("minimize", {}) | {k: -w for k, w in result.goal.get("maximize", {}).items()}
    title = "Goal: " + (Goal.of(signed).objective_text() if signed else "meet the rules")
    rows, worst = [], []
    for check in result.constraints:
        slack = f"{100 * check.slack:.2f} %" if check.limit and math.isfinite(check.slack) else "-"
        state = "FAILS" if not check.met else "active" if check.active else "met"
        state = "-" if result.stability == "unknown" else state
        rows.append([check.rule, figure(check.value, 5), slack, state, check.evidence * check.met])
        # Which block is the worst matters only where it limits the design.
        shown = {
            k: v for k, v in (check.worst_plant or {}).items() if state != "met" or not k.startswith("block.")
        }
        if shown:
            plant = (f"{k} = {v if isinstance(v, str) else figure(v)}" for k, v in shown.items())
            worst.append(f"Worst {varied(result.case)} for {check.rule}: {', '.join(plant)}")
    names = dict.fromkeys(Constraint.parse(check.rule).quantity.name for check in result.constraints)
    model, scaled = result.case.plant, ", ".join(name for name in names if name.startswith(_IN_SPANS))
    if scaled and (model.input_span or model.output_span or model.disturbance_span):
        worst.append(f"In {scaled}, each signal and each step is a fraction of its span, where it has one.")
    return Section(title, ["rule", "value", "slack", "", "evidence"], rows, footnotes=tuple(worst))


def _pid_sections(pid: PID, case: Case, whole: bool) -> list[Section]:
    unit, terms = time_unit(case), TERMS[: 2 + bool(pid.Kd.any())]
    inputs = case.inputs if whole else [f"loop {k + 1}" for k in range(pid.shape[0])]
    used = [(i, j) for i, j in np.ndindex(pid.shape) if any(getattr(pid, term)[i, j] for term in TERMS)]
    paths = [f"{case.outputs[j]} -> {inputs[i]}" for i, j in used]
    shared = []
    if len(terms) == 3:
        ratios = dict.fromkeys(figure(abs(pid.Tf * pid.Kp[at] / pid.Kd[at]), 3) for at in used if pid.Kd[at])
        shared.append(
            f"Tf = {figure(pid.Tf, 5)} {case.time_unit}".strip() + f", so Tf/Td = {', '.join(ratios)}"
        )
    if pid.b != 1 or (pid.c != 1 and len(terms) == 3):
        on_measurement = ": the derivative acts on the measurement" if pid.c == 0 else ""
        shared.append(
            f"set-point weights b = {figure(pid.b)} on P"
            + (f", c = {figure(pid.c)} on D{on_measurement}" if len(terms) == 3 else "")
        )
    if case.plant.input_span or case.plant.output_span:
        shared.append("Gains are in engineering units. `autotune export` gives them in percent of span.")
    formulas = FORMULAS if len(terms) == 3 else {"parallel": "Kp + Ki/s", "standard": "Kc (1 + 1/(Ti s))"}
    header = ["", "Kp", f"Ki (1/{unit})", f"Kd ({unit})"][: 1 + len(terms)]
    rows = [
        [path, *(figure(getattr(pid, term)[at], 5) for term in terms)]
        for path, at in zip(paths, used, strict=True)
    ]
    sections = [
        Section(f"Settings, parallel form: {formulas['parallel']}", header, rows, footnotes=tuple(shared))
    ]
    # Integral and derivative times only mean something to a loop that has a block of its own.
    for form in list(formulas)[1:] if len(used) <= max(pid.shape) else ():
        rows, notes = [], []
        for path, at in zip(paths, used, strict=True):
            try:
                settings = from_parallel(form, pid.Kp.item(at), pid.Ki.item(at), pid.Kd.item(at), pid.Tf)
                rows.append([path, *(figure(value, 5) for value in settings[: len(terms)])])
            except InputError as error:
                notes.append(f"{path}: {error}")
        header = ["", "Kc", f"Ti ({unit})", f"Td ({unit})"][: 1 + len(terms)]
        sections.append(
            Section(f"Settings, {form} form: {formulas[form]}", header, rows, footnotes=tuple(notes))
        )
    return sections


def _in_one_form(sections: Sequence[Section], case: Case) -> Section:
    """The form of the controller in service, or else the standard one, wherever it holds every gain."""
    table = case.in_service
    form = table.terms(case.plant, None).form if table and not table.K else "standard"
    parallel = sections[0]
    whole = (one for one in sections if len(one.rows) == len(parallel.rows))
    own = next((one for one in whole if one.title.startswith(f"Settings, {form}")), parallel)
    return own._replace(footnotes=parallel.footnotes)


def _by_name(link: Link, case: Case) -> Link:
    """A link that joins just one channel of a signal goes by the plant's name for that channel."""
    names = {"r": [f"{name}_setpoint" for name in case.outputs], "y": case.outputs, "u": case.inputs}
    used = [at for at in np.ndindex(link.block.shape) if link.block[at]]
    if len(used) != 1:
        return link

    def end(signal: str, k: int, size: int) -> str:
        if signal == "inner" and case.plant.inner:
            return case.plant.inner.outputs[k]
        return signal if size == 1 else names[signal][k] if signal in names else f"{signal}[{k + 1}]"

    target, source = map(end, (link.target, link.source), used[0], link.block.shape)
    return Link(link.name, source, target, TransferMatrix([[link.block[used[0]]]]))


def _wiring(network: Controller, links: Sequence[Link]) -> str:
    """How the blocks are joined. Their table leaves out the plain wires."""
    sums: dict[str, list[str]] = {}
    for name, source, target, block in links:
        wire = {1.0: "", -1.0: "-"}.get(block.multiple_of_identity or 0, f"{block.text()} ") + source
        sums.setdefault(target, []).append(f"{name} {source}" if name else wire)
    equations = [f"{target} = {' + '.join(terms).replace('+ -', '- ')}" for target, terms in sums.items()]
    if network.pids:
        equations.append("the PID has the set point sp, the measurement pv and the output op")
    inner = ", the other measurements inner" if any(link.source == "inner" for link in links) else ""
    return f"With set point r, measurement y{inner} and plant input u: {'; '.join(equations)}."


def _terms_in_percent(case: Case) -> Block | None:
    """Those of the controller in service, if its gain is not in engineering units."""
    table = case.in_service
    terms = table.terms(case.plant, None) if table and not table.K else None
    return replace(terms, time_unit=case.time_unit) if terms and terms.gain != "units" else None


def typed_weight(pid: PID, case: Case) -> Array:
    """The set-point weight b as the settings show it. That of a series block differs from the PID's own."""
    given = case.block or _terms_in_percent(case)
    return np.asarray(as_typed(pid, given.holding(pid), case).b if given else pid.b)


def settings_sections(controller: Controller, case: Case, every_form: bool = True) -> list[Section]:
    """What to type in or build, with the form and the unit of every setting."""
    whole, controller = controller, controller.without_feedforward
    pids, sections = list(controller.pids.values()), list[Section]()
    given = case.block or _terms_in_percent(case)
    if any(pid.used.any() for pid in pids) and (given or pids[1:] or not pids[0].uniform):
        form = (controller.interpolated or Block("parallel")).form if controller.over else "standard"
        plain = Block(form, time_unit=case.time_unit)
        block = (given or plain).holding(controller)
        for typed in as_typed(controller, block, case).parts:
            notes = (*typed.remarks(), *(f"Note: {text}." for text in typed.warnings))
            name = f" for {typed.system.name}" if typed.system.fields else ""
            title = f"Settings{name}, {typed.form} form: {FORMULAS[typed.form]}"
            sections.append(Section(title, *typed.table(), typed.text_columns, notes, typed.paste))
    elif pids:
        sections = _pid_sections(pids[0], case, whole=pids[0] is controller or pids[0].shape == (1, 1))
        sections = sections if every_form else [_in_one_form(sections, case)]
    if whole.disturbances:
        notes = (
            f"Each adds {FEEDFORWARD}.",
            *(["The internal model carries Gd and the feedforward too."] if whole.expected else []),
        )
        block = case.block or Block(time_unit=case.time_unit)
        sections.append(
            Section(
                "Feedforward",
                *lead_lag_table(lead_lags(whole, block, Labels.of(case)), block.time_unit, whole.over),
                2,
                notes,
            )
        )
    if links := [_by_name(link, case) for link in controller.diagram.links]:
        factor, unit = (given.time_factor, given.time_unit) if given else (1.0, case.time_unit)
        rows = [
            [
                name + (f"[{i + 1},{j + 1}]" if block.shape != (1, 1) else ""),
                f"{source} -> {target}",
                str(rescaled(block[i, j], factor)),
            ]
            for name, source, target, block in links
            for i, j in np.ndindex(block.shape)
            if name and block[i, j]
        ]
        sections.append(
            Section(
                f"Blocks of the {controller.kind} structure" + (f" (time in {unit})" if unit else ""),
                ["", "signals", ""],
                rows,
                3,
                (_wiring(controller, links),),
            )
        )
    return sections


def variables_section(result: Result) -> Section | None:
    """The design variables, unless the settings already show them."""
    seed = result.seed.variables if result.seed else {}
    if result.method == "retune":
        rows = [
            [
                name,
                figure(seed[name], 5),
                figure(
                    abs(new) if (result.case.block and stem(name) != "ff") or name.startswith("PB") else new,
                    5,
                ),
                f"{100 * (abs(new / seed[name]) - 1):+.1f} %"
                + (", action reversed" if new / seed[name] < 0 else "")
                if seed[name]
                else "-",
            ]
            for name, new in result.variables.items()
        ]
        return Section("Changes", ["", "before", "after", "change"], rows)
    shown = _SETTINGS if result.controller.pids else ("ff",)
    names = [name for name in {**seed, **result.variables} if stem(name) not in shown]
    designs = {
        k: design
        for k, design in _compared(result).items()
        if design.variables.keys() & names or design is result
    }
    rows = [[name, *(figure(d.variables.get(name), 5) for d in designs.values())] for name in names]
    return Section("Variables", ["", *designs], rows) if rows else None


def solver_line(result: Result) -> str:
    solver = result.solver
    work = f" after {solver.evaluations} evaluations" if solver.evaluations else ""
    return f"Method {result.method}, solver {solver.name}: {solver.stop}{work}, {solver.seconds:.2f} s."
