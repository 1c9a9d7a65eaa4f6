"""The tables of a test on the plant: its plan, and what happened."""

from __future__ import annotations

from autotune.live.outcome import Experiment, on_leaving
from autotune.live.plan import Plan
from autotune.live.run import Run, swing
from autotune.live.setup import Setup
from autotune.live.start import FIRST_SHARE
from autotune.live.swing import HYSTERESIS
from autotune.report.summary import Section

_MOST_MOVES = 40
_KINDS = {
    "relay": f"It then reverses each time that the measurement passes its level by {HYSTERESIS:g} times the "
    "noise, with one side twice as far as the other. Every third cycle is a slow one.",
    "step": "It then steps to either side, and waits each time until the measurement settles.",
    "prbs": "It then steps to either side at pseudo-random times.",
}


def _course(setup: Setup, run: Run) -> list[list[str]]:
    log = run.log
    signals = {"measurement": log.measurement, "output": log.output, "set point": log.setpoint}
    ranges = [[name, "{:.4g} to {:.4g}".format(*ends)] for name, x in signals.items() if (ends := swing(x))]
    return [["length", setup.moment(log.time[-1] if len(log) else 0)], *ranges]


def _signals(plan: Plan) -> Section:
    rows = [
        [name.replace("setpoint", "set point"), f"{value:.6g}" if isinstance(value, float) else str(value)]
        for name, value in plan.start._asdict().items()
        if value is not None
    ]
    if not plan.connected:
        note = "There is no device. Give scenario.input_start and output_start to say where the loop rests."
        given = None not in map(plan.setup.scenario, ("input_start", "output_start"))
        return Section("Assumed at the start", ["", ""], rows, 2, () if given else (note,))
    rows.insert(1, ["noise", f"{plan.noise:.2g}, as a standard deviation"])
    return Section("Signals now", ["", ""], rows, 2)


def _test(plan: Plan) -> Section:
    setup, table = plan.setup, plan.setup.table
    band = "{:.6g} to {:.6g}".format(*(setup.limits.clip(plan.rest + side * setup.step) for side in (-1, 1)))
    within = f"within {setup.step:g} of where it rests, and within {setup.limits}" if table.levels else band
    rows = [
        ["kind", f"{table.kind}, {'on the set point, in automatic' if setup.on_setpoint else 'in manual'}"],
        [setup.moved, within],
        ["trips", f"measurement {setup.trips}" + (f", output {setup.outputs}" if setup.on_setpoint else "")],
        *([["levels", ", ".join(f"{level:g}" for level in table.levels)]] if table.levels else []),
        ["sample time", f"{setup.sample_time:g} {setup.time_unit}"],
        ["longest test", f"{table.max_duration:g} {setup.time_unit}"],
        ["ends with", f"the {setup.moved} at {plan.safe:g}"],
    ]
    notes = [
        f"The test waits for rest, and then moves the {setup.moved} by {FIRST_SHARE * setup.step:g} to "
        f"find the direction. {_KINDS[table.kind]} The moves grow only while the swing stays well inside "
        "the trips."
    ]
    if setup.table.levels and not setup.on_setpoint:
        notes.append("At the end, the output goes back in one move, from wherever the last level needs it.")
    served = setup.device.scheme in ("opc.tcp", "modbus")
    if served and not setup.device.mode:
        notes.append("Nothing checks the loop's mode, so see to that yourself, or give device.mode.")
    if served and not setup.device.heartbeat:
        notes.append(f"If this computer dies, the {setup.moved} stays where it is. See device.heartbeat.")
    return Section("Test", ["", ""], rows, 2, tuple(notes))


def plan_sections(plan: Plan) -> list[Section]:
    setup, sections = plan.setup, [_signals(plan), _test(plan)]
    if not plan.rehearsal:
        needed = "a guess in [plant]" + (" and the [controller] in service" if setup.on_setpoint else "")
        return [
            *sections,
            Section("Expected", [], [], 1, (f"With {needed}, this gives the length and the swing.",)),
        ]
    sections.append(
        Section("Expected, on the plant in this file", ["", ""], _course(setup, plan.rehearsal), 2)
    )
    if not plan.connected:
        rows = [[f"{time:.5g}", f"{value:.4g}"] for time, value in plan.moves]
        notes = [
            "The times need not be exact, if the log has the real ones. Turn back early if a trip nears."
        ]
        notes += [f"It goes on alike for {len(rows) - _MOST_MOVES} more moves."] if rows[_MOST_MOVES:] else []
        header = [f"time ({setup.time_unit})", setup.moved]
        sections.append(Section("Moves, for a test by hand", header, rows[:_MOST_MOVES], 0, tuple(notes)))
    return sections


def outcome_section(test: Experiment) -> Section:
    setup, run = test.setup, test.run
    models = [
        [f"model at {fit.level:.4g}", f"{fit.elements[0][0].expression()}, fit {fit.fit_percent[0]:.0f} %"]
        for fit in (test.fit.records if test.fit else ())
    ]
    rows = [*_course(setup, run), *models, ["record", str(run.log.path)]]
    notes = [f"It ended since {run.reason}.", on_leaving(setup, run)]
    return Section(f"Test: {setup.table.kind}, on the {setup.moved}", ["", ""], rows, 2, tuple(notes))
