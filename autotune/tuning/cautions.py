"""What is reckless about a stable design, whether or not a rule forbids it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from autotune.analysis.integrity import weak_inputs
from autotune.analysis.loop import Loop
from autotune.analysis.metrics import METRICS
from autotune.analysis.ranges.ways import same_ways
from autotune.controllers.block import Block
from autotune.controllers.systems import GENERIC
from autotune.methods.feedforward import MAX_RATIO
from autotune.plant.algorithm import USUAL_RATIOS
from autotune.plant.interaction import shares_a_mode, steady_gain, time_scale
from autotune.problem.defaults import (
    SETTING_MARGIN,
    VALVE_JITTER,
    VALVE_NOISE_GAIN,
    fair_noise_gains,
    jitter_span,
)
from autotune.problem.quantity import Quantity
from autotune.problem.speed import speed_of, trusted_crossover
from autotune.problem.tracing import traced
from autotune.simulation.recording import first_plan, recording
from autotune.tuning.verdict import Verdict

MOST_MS = 2.0  # the usual upper end: it guarantees a gain margin of only 2 and a phase margin of 29 degrees
_BEYOND_DEFAULT = 2  # a design may be this many times past a default limit before that is worth a warning
_FAR_BEYOND = 10  # the same where the limit is a guess from the model alone
_SHORT_TI = 0.01  # of a fair closed-loop time. Even a pure dead time is best served by about 0.3


def _figure(verdict: Verdict, name: str) -> float:
    finding = verdict.findings.get(Quantity(name))
    return finding.value if finding else np.nan


def _robustness(verdict: Verdict) -> Iterator[str]:
    case = verdict.case
    if (Ms := _figure(verdict, "Ms")) > MOST_MS:
        yield (
            f"Ms is {Ms:.4g}, over {MOST_MS:g}: the loop will ring, and a small change in the plant "
            "can make it unstable"
        )
    if (margin := _figure(verdict, "setting_margin")) < SETTING_MARGIN:
        yield (
            f"setting_margin is {margin:.3g}: a change of {100 * margin:.2g} % in one setting makes "
            "the loop unstable"
        )
    if _figure(verdict, "integrity") == 0:
        worst = verdict.worst_plant(Quantity("integrity"))
        loop = Loop(verdict.family.at(worst), verdict.controller)
        weak = verdict.watch.in_time(lambda: [case.inputs[k] for k in weak_inputs(loop)]) or ["one input"]
        yield (
            f"no integrity: if {' or '.join(weak)} saturates or is put in manual, the rest of the "
            "loop is unstable"
        )


def _effort(verdict: Verdict) -> Iterator[str]:
    case, plant = verdict.case, verdict.case.plant
    crossover, fastest = _figure(verdict, "crossover"), verdict.controller.reads_inner and plant.inner_parts
    if crossover > 0 and crossover > _BEYOND_DEFAULT * (
        trusted := max(map(trusted_crossover, fastest or [plant]))
    ):
        model, remedy = (
            ("plant.bandwidth", "test the plant at higher frequencies")
            if plant.bandwidth < np.inf
            else ("a model without dead time", "add the plant's small lags and dead time")
        )
        yield (
            f"the crossover is {crossover:.3g}, but {model} vouches only for "
            f"about {trusted:.3g}; {remedy}, or give a rule on crossover"
        )
    gain = _figure(verdict, "noise_gain")
    known = not plant.spanned and all(speed_of(case, one) for one in (plant, *plant.inner_parts))
    if known and gain > _FAR_BEYOND * (fair := max(fair_noise_gains(case, integrates=True))):
        yield (
            f"noise_gain is {gain:.3g}, where about {fair:.3g} is usual for this plant, so noise on the "
            "measurement will shake the input; give a rule on noise_gain"
        )
    if plant.spanned and gain > _BEYOND_DEFAULT * VALVE_NOISE_GAIN:
        yield (
            f"noise_gain is {gain:.3g} % of the input's span per % of the measurement's, which will "
            "wear a valve"
        )
    span = jitter_span(case)
    if span and (jitter := _figure(verdict, "input_noise") / span) > _BEYOND_DEFAULT * VALVE_JITTER:
        yield f"input_noise is {100 * jitter:.3g} % of span, which will wear a valve"


def _feedforward(verdict: Verdict) -> Iterator[str]:
    controller = verdict.controller
    for row in (row for block in controller.lead_lags.values() for row in block.elements):
        for name, (_, lead, lag, _) in zip(controller.disturbances, row, strict=True):
            if lead > _BEYOND_DEFAULT * MAX_RATIO * lag:
                yield f"the feedforward amplifies the noise on {name} by lead / lag = {lead / lag:.3g}"


def _action(verdict: Verdict) -> Iterator[str]:
    case = verdict.case
    loop = Loop(case.plant, verdict.controller)
    loop = loop.inner or loop  # a wrong outer action is plainly unstable
    plant, pid = loop.plant, loop.design.plain_pid
    if pid and pid.used.any() and not (pid.Ki.any() or np.any(pid.b * pid.Kp)):
        yield "without integral action and with P on the measurement, the set point has no lasting effect"
    if not pid or pid.used.sum(axis=0).max() > 1 or plant.G.unstable_poles.any():
        return
    if shares_a_mode(plant.G):  # once one loop holds that mode, the others meet another sign
        return
    gain = steady_gain(plant.G).T
    for i, j in np.argwhere((pid.Ki * gain < 0) | (pid.Kp * gain < 0)):
        yield (
            f"reversed action from {plant.outputs[j]} to {case.inputs[i]}: its gain has the "
            "opposite sign to the plant's, so on its own it first drives the measurement the wrong way"
        )


def _typing(verdict: Verdict) -> Iterator[str]:
    case = verdict.case
    for stage, pid in verdict.controller.pids.items() if case.block else ():
        block = (case.block or Block()).at(stage)
        plant = (stage.role == "inner" and case.plant.inner) or case.plant
        typed = 4 if block.types_filter else 3
        if block.rounds and not block.keeps(*block.holding(pid).numbers(pid)[..., :typed].ravel()):
            yield "these settings have more digits than the block keeps, and were judged with all of them"
        time = time_scale(plant.seen, 1 / (_figure(verdict, "crossover") or np.inf))[0]
        least_Ti = max(plant.sample_time / 2, _SHORT_TI * time)
        if block.needs_gain and (np.abs(pid.Kp) < least_Ti * np.abs(pid.Ki)).any():
            yield (
                "the integral time is so short that this is nearly an integral-only controller; "
                "if the block refuses it, put a bound on Ti"
            )


def _other_blocks(verdict: Verdict) -> Iterator[str]:
    """Where no rule holds Ms in every usual block, the worst of them."""
    case, Ms = verdict.case, Quantity("Ms")
    if Ms.metric in verdict.covered or not (case.usual.unsaid and _figure(verdict, "Ms") <= MOST_MS):
        return
    family = case.covered
    points = (
        family.in_way(verdict.worst_plant(Ms), way) for way in {*same_ways(family, verdict.controller)} - {0}
    )
    loops = {family.models[p.alternative].way.chosen: Loop(family.at(p), verdict.controller) for p in points}
    figures = {way: Ms.metric.read(loop).value if loop.stable else np.inf for way, loop in loops.items()}
    if figures and (worst := max(figures.values())) > MOST_MS:
        fault = f"Ms would be {worst:.3g}" if worst < np.inf else "the loop would be unstable"
        keys = ", ".join(f"{key} = {value}" for key, value in max(figures, key=figures.__getitem__))
        yield f"{fault} in a block with {keys}; describe yours in [block]"


def _scenario(verdict: Verdict) -> Iterator[str]:
    """What the figures of a scenario leave out: the time after its end, and its noise and faulty valves."""
    figures = [q for q in verdict.goal.quantities if q.metric.simulated and not np.isnan(verdict.value(q))]
    if not figures:
        return
    case, controller = verdict.case, verdict.controller
    loop = Loop(verdict.family.at(verdict.worst_plant(figures[0])), controller)
    scenario, run = case.script.scenario(loop), recording(case.script, loop, first_plan(case.script, loop))
    if not (run.at_rest() or any(q.metric.follows_setpoint for q in figures)):
        yield (
            f"the scenario ends before its outputs settle, so {figures[0]} covers only a part of the "
            "response; lengthen scenario.duration"
        )
    rules = [rule for rule in verdict.goal.constraints if rule.quantity.name == "scenario(overshoot)"]
    if rules and (scenario.noisy or scenario.faulty_valve):
        responses = traced(case, controller, model=case.model, plant=loop.plant).responses
        if (most := max(one["overshoot"] or 0.0 for one in responses)) > rules[0].limit:
            yield (
                f"with the scenario's {'faulty valve' if scenario.faulty_valve else 'noise'}, which its "
                f"figures leave out, the output passes its set point by {most:.3g} %"
            )


def on_design(verdict: Verdict) -> list[str]:
    """For a verdict that has its essential figures."""
    checks = (_robustness, _effort, _feedforward, _action, _typing, _other_blocks, _scenario)
    return list(dict.fromkeys(warning for check in checks if verdict.stable for warning in check(verdict)))


def _fault(verdict: Verdict, block: Block) -> str | None:
    """The first thing that goes wrong in `block`, on the plants that are worst without it."""
    case, controller = verdict.case, block.installed(verdict.controller)
    rules = [r for r in verdict.goal.constraints if r not in verdict.broken and r.quantity.scope != "mean"]
    loops = {
        point: Loop(verdict.family.at(point), controller, case.weights) for point in verdict.worst_plants
    }
    if not all(loop.stable for loop in loops.values()):
        return "the loop is unstable"
    for rule in rules:
        value = rule.quantity.metric.read(loops[verdict.worst_plant(rule.quantity)]).value
        if not rule.holds(value):
            return f"{rule.text} fails at {value:.4g}"
    Ms = max(METRICS["Ms"].read(loop).value for loop in loops.values())
    return f"Ms is {Ms:.3g}" if Ms > max(MOST_MS, _figure(verdict, "Ms")) else None


def on_filter(verdict: Verdict) -> list[str]:
    """What would happen to a freely tuned derivative filter in a block that ties it to Td."""
    pids, block = verdict.controller.pids.values(), verdict.case.tuned_for or Block()
    typed = block.types_filter and block.system is GENERIC
    if not (verdict.stable and typed and any(pid.Kd.any() for pid in pids)):
        return []
    faults = {ratio: _fault(verdict, replace(block, filter_ratio=ratio)) for ratio in USUAL_RATIOS}
    found = [f"at Tf/Td = {ratio:g}, {fault}" for ratio, fault in faults.items() if fault]
    warning = (
        "these settings need their own derivative filter Tf, and most blocks tie it to Td: "
        f"{'; '.join(found)}. Give your block's filter_ratio in [block]"
    )
    return [warning] if found else []
