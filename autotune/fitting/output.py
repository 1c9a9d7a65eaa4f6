"""Fit one output of one record, leaving out the samples that would mislead."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from autotune.arrays import Array
from autotune.errors import InputError
from autotune.fitting.closed_loop import prediction_error_fit, refine_jointly
from autotune.fitting.faults import blind_spells, interpolated, spikes, within, without_glitches
from autotune.fitting.identifiability import STEP_TEST, reacts, responds
from autotune.fitting.readings import require_known_start, with_level_shift
from autotune.fitting.record import MIN_SAMPLES, Record, is_continuous, require_samples
from autotune.fitting.regression import Data, Trial, leverage, refine
from autotune.fitting.response import RESONANT, UNSTABLE, Held
from autotune.fitting.search import (
    SEARCH_POINTS,
    Choices,
    differ,
    drifts_before_move,
    earns,
    gains_stay_visible,
    is_open,
    polish,
    search,
    with_resonance,
)
from autotune.fitting.valve import with_valve_fault

_UNDISTURBED, _QUIET = 95, 85  # percent of fit: where feedback biases a model hardly, and only a little
_HELD = 6  # moves of the input
_UNSTABLE_FALL = 0.3  # of the error


@dataclass(eq=False)
class OutputFit:
    """The work on output `i`. `inputs` has no missing values, and is a deviation from before the record."""

    record: Record
    inputs: Array
    i: int
    choices: Choices
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.name = self.record.output_names[self.i]
        self.t = self.record.time - self.record.time[0]
        self.y = self.record.outputs[:, self.i]
        self.drifting = self.record.own_test
        self.shifts: Sequence[float] = ()
        self.alternative: Trial | None = None
        self.asked = self.choices  # before the record shows whether the plant is unstable
        self.trusted = np.isfinite(self.y)
        require_samples(self.t[self.trusted], f"the output {self.name}")
        self.spiky = np.zeros(len(self.t), dtype=bool)
        self.spiky[self.trusted] = spikes(self.y[self.trusted])
        if not np.ptp(self.y[self.used]):
            raise InputError(f"the output {self.name} never moves; check the column, or {STEP_TEST}")
        self.level = float(np.mean(self.y[self.used]))

    @property
    def used(self) -> Array:
        return np.asarray(self.trusted & ~self.spiky)

    def _data(self, inputs: Sequence[Held]) -> Data:
        return Data(self.t[self.used], self.y[self.used] - self.level, inputs, self.drifting, self.shifts)

    def fitted(self, trial: Trial) -> Array:
        """The simulated output at every row, with the mean of the measured one."""
        curve = trial.predict(self.t)
        return np.asarray(curve + np.mean((self.y - curve)[self.used]))

    def _search(self, inputs: Sequence[Held]) -> Trial:
        data = self._data(inputs)
        trial, self.alternative = search(data, self.choices, self.record.before is not None)
        if trial.at_rest or len(inputs) > 1 or not reacts(data, 0):
            return trial
        # A free initial state can hide an early set-point step, and what is left describes the controller.
        resting = search(data, self.choices, True).trial
        agree = 0.5 < trial.coefficients[0] / (resting.coefficients[0] or 1.0) < 2
        return trial if agree or resting.fit_percent < 80 else resting

    def _if_unstable(self, trial: Trial) -> Trial:
        """Only a loop can hold an unstable plant, so its input has many moves."""
        data = trial.data
        if (
            not is_open(self.choices)
            or len(data.inputs[0].moves) < _HELD
            or (trial.at_rest and trial.independent > len(data.t) / 2)
        ):
            return trial
        found = search(data, [UNSTABLE], True).trial
        if not (earns(trial, found, _UNSTABLE_FALL, 1.0) and found.shapes[0].lag < data.span):
            return trial
        self.choices, self.alternative = [UNSTABLE], None
        return found

    def _with_shift(self, trial: Trial) -> Trial:
        """A jump of the output's level can pass for the late answer to some move of the input."""
        explained = trial.fit_percent > 90 and trial.independent > len(trial.residual) / 2
        if explained or len(self.choices) > 1 or not (data := with_level_shift(trial.data)):
            return trial
        found, alternative = search(data, self.choices, self.record.before is not None)
        when = self.record.moment(self.record.time[0] + data.shifts[0])
        if earns(trial, found, 0.3, 1.0) and responds(found):
            self.shifts, self.alternative = data.shifts, alternative
            self.warnings.append(
                f"{self.name} jumps at {when}, whatever the input does; "
                "that shift was fitted beside the model"
            )
            return found
        if not earns(found, trial, 0.3, 1.0) and (
            is_continuous(data.inputs[0].levels) or (responds(found) and differ(trial, found))
        ):
            raise InputError(
                f"a shift in the level of {self.name} at {when} explains the record as well as any model "
                f"does. Check the columns, fit the part before or after it with --end or --start, "
                f"or {STEP_TEST}"
            )
        return trial

    def _settle_start(self, trial: Trial) -> None:
        """Say so, if the other reading of the start fits about as well."""
        if self.record.before is None and not (self.record.follows_setpoint or self.record.own_test):
            require_known_start(trial, self.name, self.record.input_names[0])
        if not (self.alternative and differ(trial, self.alternative)):
            return
        resting, moving = (trial, self.alternative) if trial.at_rest else (self.alternative, trial)
        message = (
            f"{self.name} fits {resting.fit_percent:.1f} % with a gain of {resting.coefficients[0]:.3g} "
            "if the plant began at rest, "
            f"and {moving.fit_percent:.1f} % with {moving.coefficients[0]:.3g} if it did not. "
            "If it did, say so with --input-before; otherwise wait until it is steady, and repeat the test"
        )
        if resting.coefficients[0] * moving.coefficients[0] < 0 and gains_stay_visible(moving):
            raise InputError(message)
        self.warnings.append(message)

    def _with_drift(self, trial: Trial) -> Trial:
        """Let the offset drift, if that explains much and the record can tell it from a slow lag."""
        data = replace(trial.data, drifting=True)
        choices = [[form for form in forms if not form.integrating] for forms in self.choices]
        visible = all(len(u.moves) > 1 for u in data.inputs) or drifts_before_move(data)
        exact = trial.at_rest and trial.independent > len(data.t) / 3
        if exact or not visible or not all(choices) or any(reacts(data, j) for j in range(len(choices))):
            return trial
        integrates = any(shape.form.integrating for shape in trial.shapes)
        if len(choices) > 1 or len(data.t) > SEARCH_POINTS:  # a search is costly, so look first
            glance = refine(data, trial.shapes, trial.at_rest, 1 if len(data.t) > SEARCH_POINTS else 20)
            if integrates or not earns(trial, glance, 0.3, 1.0):
                return trial
        found, alternative = search(data, choices, self.record.before is not None)
        # Several elements can trade their gains against a drift, so there it must leave only noise.
        if len(choices) > 1 and found.independent < len(data.t) / 10:
            return trial
        if any(shape.lag > data.span / 4 for shape in found.shapes) or not earns(trial, found, 0.4, 1.0):
            return trial
        self.drifting, self.alternative = True, alternative
        self.warnings.append(
            f"{self.name} drifts by {found.coefficients[-2] * data.span:.3g} over the record, whatever the "
            "input does; a steady drift was fitted beside the model"
        )
        return found

    def _in_automatic(self, trial: Trial) -> Trial:
        """The controller answers every disturbance, so a model of the disturbance is fitted too."""
        self.alternative = None
        resting = trial if trial.at_rest else search(trial.data, self.choices, True).trial
        if resting.fit_percent >= _UNDISTURBED or resting.independent > len(resting.residual) / 2:
            return resting
        if not (share := interpolated(resting.data.y)):
            return self._predicted(resting, self.record.before is not None)
        # A value between two stored ones depends on the later, so it gives no true error of prediction.
        if trial.at_rest and trial.fit_percent >= _QUIET:
            return trial
        raise InputError(
            f"{share:.0%} of the values of {self.name} lie on straight lines, as a historian's compression "
            "leaves them. The rest cannot tell the response to the set point from the disturbances, which "
            f"the controller answers too. Log the test without compression, or {STEP_TEST}"
        )

    def _with_valve(self, trial: Trial) -> Trial:
        if not (found := with_valve_fault(trial)):
            return trial
        self.warnings.append(
            f"{self.record.input_names[0]} {found[1]}, which was fitted beside the model. "
            "Such a valve can make the loop cycle, whatever its settings"
        )
        return self._search(found[0].data.inputs)

    def _with_resonance(self, trial: Trial) -> Trial:
        if not is_open(self.choices) or not (found := with_resonance(trial)):
            return trial
        self.choices, self.alternative = [[found.shapes[0].form]], None
        return found

    def _predicted(self, plain: Trial, known_at_rest: bool) -> Trial:
        """Disturbances in a loop can pass for a resonance, so that must earn its place again."""
        found = prediction_error_fit(plain, self.asked, known_at_rest)
        if self.choices == self.asked or plain.shapes[0].form not in RESONANT:
            return found
        resonant = prediction_error_fit(plain, self.choices, known_at_rest)
        return resonant if earns(found, resonant, 0.0) else found

    def _with_disturbances(self, trial: Trial) -> Trial:
        """A relay answers every disturbance too, and so does any test that turns back before a trip."""
        if trial.fit_percent >= _UNDISTURBED or trial.independent > len(trial.residual) / 2:
            return trial
        self.alternative = None
        resting = trial if trial.at_rest else search(trial.data, self.choices, True).trial
        return self._predicted(resting, False)

    def _can_spare(self, rows: Array) -> bool:
        left = self.used & ~rows
        return len(np.unique(self.t[left])) >= 2 * MIN_SAMPLES and bool(np.ptp(self.y[left]))

    def run(self) -> Trial:
        trial = self._if_unstable(self._with_true_inputs())
        if not (self.record.follows_setpoint or self.record.own_test):
            trial = self._with_shift(trial)
        for doubtful in (self._settling, self._in_dead_time, self._after_gaps):
            if (rows := doubtful(trial)) is not None:
                self.trusted &= ~rows
                trial = self._search(trial.data.inputs)
        trial = self._with_valve(trial)
        if self.record.own_test:
            trial = self._with_disturbances(self._with_resonance(trial))
        elif self.record.follows_setpoint:
            trial = self._in_automatic(self._with_resonance(trial))
        else:
            trial = self._with_resonance(self._with_drift(trial))
        trial = self._with_true_spikes(trial)
        self._settle_start(trial)
        return trial

    def _with_true_inputs(self) -> Trial:
        """An input's spike is a real pulse if the output answers it, and a bad reading if not."""
        clean = np.column_stack([without_glitches(u) for u in self.inputs.T])
        trial = self._search([Held.of(self.t, u) for u in clean.T])
        glitches = (clean != self.inputs).any(axis=1)
        if not glitches.any():
            return trial
        raw = [Held.of(self.t, u) for u in self.inputs.T]
        if polish(self._data(raw), trial.shapes, trial.at_rest).error <= 1.02 * trial.error:
            return self._search(raw)
        self.warnings.append(f"{self._count(glitches)} in the input left no trace in {self.name}: ignored")
        return trial

    def _settling(self, trial: Trial) -> Array | None:
        """The first half of a long lead-in, if it shows the tail of a move that was not recorded."""
        data = trial.data
        middle = (data.t[0] + data.first_move) / 2
        slow = any(s.form.integrating or 4 * s.memory > middle - data.t[0] for s in trial.shapes)
        rows = self.t < middle
        if trial.at_rest or slow or not drifts_before_move(data) or not self._can_spare(rows):
            return None
        self.warnings.append(
            f"{self.name} is not at rest at the start, but still settling from an earlier move; "
            f"it was fitted from {self.record.moment(self.record.time[0] + middle)} on"
        )
        return np.asarray(rows)

    def _in_dead_time(self, trial: Trial) -> Array | None:
        """The first samples, if they answer moves from before the record that no initial state explains."""
        data = trial.data
        until = data.t[0] + min(1.2 * max(shape.scale for shape in trial.shapes), data.span / 8)
        early, rows = data.t < until, self.t < until
        if trial.at_rest or early.sum() < 5 or not self._can_spare(rows):
            return None
        if np.mean(trial.residual[early] ** 2) < 3 * np.mean(trial.residual[~early] ** 2):
            return None
        self.warnings.append(
            f"{self.name} is not at rest at the start, but answers moves from before the record; "
            f"it was fitted from {self.record.moment(self.record.time[0] + until)} on"
        )
        return np.asarray(rows)

    def _after_gaps(self, trial: Trial) -> Array | None:
        """The samples that depend on what an input did while it was not recorded."""
        spells = np.vstack([blind_spells(self.t, u) for u in self.record.inputs.T])
        if not len(spells) or self.record.known_input:
            return None
        start, length = spells[0, 0] + self.record.time[0], np.max(spells[:, 1] - spells[:, 0])
        gap = f"the input is unknown in a gap after {self.record.moment(start)}"
        gap += f" and in {len(spells) - 1} more" if len(spells) > 1 else ""
        spells[:, 1] += 4 * max(shape.memory for shape in trial.shapes)
        rows = within(self.t, spells)
        spared = all(np.sum(~within(u.moves, spells)) >= len(u.moves) / 3 for u in trial.data.inputs)
        if spared and self._can_spare(rows) and not any(s.form.integrating for s in trial.shapes):
            self.warnings.append(f"{gap}; {self.name} was left out until that had died away")
            return rows
        self.warnings.append(
            f"{gap}; it was taken to hold its last value, so the dead time of {self.name} "
            f"may be wrong by up to {length:.3g} {self.record.time_unit}".strip()
        )
        return None

    def _with_true_spikes(self, trial: Trial) -> Trial:
        """Take back the suspected spikes that the model explains, such as the peak after a pulse."""
        marked = self.spiky & self.trusted
        if not marked.any():
            return trial
        misses = np.abs(self.y - self.fitted(trial))
        self.spiky = marked & (misses > max(4 * np.std(trial.misfit), 0.03 * np.ptp(trial.data.y)))
        if self.spiky.any():
            self._require_spare_spikes(trial)
            self.warnings.append(f"{self._count(self.spiky)} in {self.name}: left out of the fit")
        if (self.spiky == marked).all():
            return trial
        data = replace(self._data(trial.data.inputs), whitener=trial.data.whitener)
        found = polish(data, trial.shapes, trial.at_rest)
        return found if data.whitener is None else refine_jointly(found)

    def _require_spare_spikes(self, trial: Trial) -> None:
        """A value is only a spike if the others say what it should have been."""
        if leverage(trial, self.t[self.spiky]) < 1:
            return
        whole = replace(trial.data, t=self.t[self.trusted], y=self.y[self.trusted] - self.level)
        other = search(replace(whole, whitener=None, adjustments=()), self.choices, trial.at_rest).trial
        if differ(trial, other):
            raise InputError(
                f"{self.name} has {self._count(self.spiky)}, but that may be the response itself: "
                f"the gain is {other.coefficients[0]:.3g} with every row, and {trial.coefficients[0]:.3g} "
                "without. Sample faster, and begin the record while the plant is at rest. "
                "If those values are false, delete them"
            )

    def _count(self, rows: Array) -> str:
        first = self.record.moment(self.record.time[np.argmax(rows)])
        return f"a spike at {first}" if rows.sum() == 1 else f"{rows.sum()} spikes from {first} on"
