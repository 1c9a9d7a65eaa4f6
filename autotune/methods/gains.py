"""The widest level of freedom, shared by the PID methods: every gain is a variable."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from pydantic import BeforeValidator

from autotune.analysis.loop import Sample
from autotune.arrays import Array, hermitian, log_grid
from autotune.controllers.base import Controller
from autotune.controllers.network import pid_of, with_pid
from autotune.controllers.pid import PID, TERMS
from autotune.plant.interaction import time_scale
from autotune.plant.model import Plant
from autotune.problem.schema import NonNegative, Table, to_number
from autotune.problem.space import Space, Values, Variable

TUNED = -1.0  # stands for a set-point weight that is a variable


def _weight(value: object) -> float:
    if isinstance(value, str) and value.strip().lower() in ("tune", "tuned"):
        return TUNED
    if (number := to_number(value)) < 0:
        raise ValueError('expected a weight of 0 or more, or "tune"')
    return number


_Weight = Annotated[float, BeforeValidator(_weight)]


class PidOptions(Table):
    form: Literal["PI", "PID"] | None = None
    Tf: NonNegative | None = None
    b: _Weight = 1.0
    c: _Weight = 1.0

    def weight_variables(self, derivative: bool, values: Values | None = None) -> list[Variable]:
        """b and c, where they are to be tuned."""
        names = [name for name in ("b", "c")[: 1 + derivative] if getattr(self, name) == TUNED]
        return [Variable(name, (values or {}).get(name, 1.0), 0, 1, 0.5, inherent=True) for name in names]

    def pid(self, Kp: Array, Ki: Array, Kd: Array | None, Td: float, values: Values) -> PID:
        """The PID with these gains. The rules give no derivative filter, so it starts at Td/10."""
        Tf = 0.0 if Kd is None else values.get("Tf", Td / 10) if self.Tf is None else self.Tf
        b, c = (values.get(name, abs(getattr(self, name))) for name in "bc")
        return PID(Kp, Ki, Kd, Tf, b, c)

    def pid_of_loops(
        self, places: Array, terms: Sequence[tuple[float, float, float]], derivative: bool, values: Values
    ) -> PID:
        """The PID with each loop's Kp, Ki and Kd in its column of `places`."""
        Kp, Ki, Kd = np.array(terms).T
        # A truncated series can ask for a negative integral or derivative time, which no PID block takes.
        Kp = np.where(Kp * Ki > 0, Kp, 0)
        Kd = np.where(Kd * Ki > 1e-9 * Kp**2, Kd, 0)  # nor may round-off become a derivative
        times = (Kd / np.where(Kp, Kp, np.sign(Ki) * np.sqrt(Kd * Ki) + (Kd == 0)))[Kd != 0]
        return self.pid(
            places * Kp, places * Ki, places * Kd if derivative else None, min(times, default=0), values
        )

    def filter_variables(self, derivative: bool, Tf: float, Td: float) -> list[Variable]:
        """Tf, where it is to be tuned. It stays above Td/100."""
        if not derivative or self.Tf is not None:
            return []
        return [Variable("Tf", Tf, min(Tf, Td / 100), max(Tf, 100 * Td))]


def gain_name(term: str, index: tuple[int, ...], shape: tuple[int, int]) -> str:
    return term if shape == (1, 1) else f"{term}_{index[0] + 1}_{index[1] + 1}"


@dataclass(frozen=True, eq=False)
class Gains:
    """The gains of `start`'s PID that `mask` leaves free. With `same_sign`, P and D act as I does."""

    plant: Plant
    start: Controller
    mask: Array
    derivative: bool
    options: PidOptions
    same_sign: bool = False

    @cached_property
    def _pid(self) -> PID:
        pid = pid_of(self.start)
        assert pid is not None
        return pid

    @cached_property
    def _entries(self) -> list[tuple[int, int, int]]:
        return [(t, int(i), int(j)) for t in range(2 + self.derivative) for i, j in np.argwhere(self.mask)]

    def _sample(self, controller: Controller) -> Sample:
        return Sample(self.plant, controller, 1j * log_grid(1e-4, 1e3, 6) / sum(time_scale(self.plant.seen)))

    def _variables(self, controller: Controller) -> tuple[list[Variable], float]:
        """Each gain, scaled by its loop's crossover; and the time 1 / (fastest crossover)."""
        pid, sample = pid_of(controller), self._sample(controller)
        assert pid is not None
        own = np.abs(np.diagonal(sample.S, axis1=1, axis2=2))
        crossover = sample.s.imag[np.argmax(own > 0.7 * np.minimum(1, own.max(axis=0)), axis=0)]
        size = np.maximum(np.abs(pid.Kp), np.abs(pid.Ki) / crossover)
        size = np.where(size > 0, size, size.max(axis=1, keepdims=True))
        size = np.where(size > 0, size, size.max())
        variables = []
        for t, i, j in self._entries:
            name, seed = gain_name(TERMS[t], (i, j), pid.shape), float(getattr(pid, TERMS[t])[i, j])
            scale = float(size[i, j] * (0.5, 0.5 * crossover[j], 0.25 / crossover[j])[t])
            scale, sign = max(scale, abs(seed) / 2), np.sign(pid.Ki[i, j])
            if t == 1 and seed and not self._coupled:
                variables.append(Variable.around(name, seed, 1e5))
            elif self.same_sign and sign and seed * sign >= 0:
                # A trace of P is kept, because the standard and series forms do not exist without it.
                low, high = sorted(sign * scale * np.array([0.005 * (t == 0), 2000]))
                variables.append(Variable(name, float(np.clip(seed, low, high)), low, high, scale))
            else:
                variables.append(Variable(name, seed, -2000 * scale, 2000 * scale, scale))
        return variables, float(1 / crossover.max())

    @property
    def _coupled(self) -> bool:
        return bool(self.mask.sum(axis=0).max() > 1 or self.mask.sum(axis=1).max() > 1)

    def _whitening(self, pid: Controller) -> Array:
        """Directions in the gains that each change S by one unit, integrated over log frequency.

        They undo the plant's conditioning, and the overlap of the P, I and D terms.
        """
        assert isinstance(pid, PID)
        sample = self._sample(pid)
        t, i, j = np.array(self._entries).T
        outputs, inputs = self.plant.spans
        terms = pid.basis(sample.s)[:, t] * outputs[j] / inputs[i]
        left, right = hermitian(sample.SG) @ sample.SG, np.conj(sample.S @ hermitian(sample.S))
        gram = np.zeros((len(t), len(t)))
        for k, term in enumerate(terms):
            gram += (np.outer(np.conj(term), term) * left[k][np.ix_(i, i)] * right[k][np.ix_(j, j)]).real
        size = np.sqrt(np.diagonal(gram) * np.log(10) / 6)
        size = np.where(size > 0, size, 1)
        values, vectors = np.linalg.eigh(gram * np.log(10) / 6 / np.outer(size, size))
        floor = 1e-3 if self.plant.shape[0] < self.plant.shape[1] else 1e-9  # spare inputs do nothing to S
        return np.asarray((vectors / np.sqrt(np.abs(values) + floor)) @ vectors.T / size[:, None])

    def space(self) -> Space:
        pid = self._pid
        gains, time = self._variables(self.start)
        Td = 10 * pid.Tf or time / 3
        others = self.options.filter_variables(self.derivative, pid.Tf or Td / 10, min(Td, time))
        others += self.options.weight_variables(self.derivative, {"b": pid.b, "c": pid.c})
        return self._space([*gains, *others], self.start)

    def _space(self, variables: Sequence[Variable], at: Controller) -> Space:
        pid, count = self._pid, len(self._entries)
        places = [int(np.ravel_multi_index(entry, (3, *pid.shape))) for entry in self._entries]
        places += [3 * pid.Kp.size + ("Tf", "b", "c").index(v.name) for v in variables[count:]]

        def build(values: Values) -> Controller:
            coefficients = pid.coefficients.copy()
            coefficients[places] = [values[variable.name] for variable in variables]
            return with_pid(self.start, PID.from_coefficients(pid.shape, coefficients))

        def rescale(values: Values) -> Space:
            controller = build(values)
            fresh = self._variables(controller)[0] + list(variables[count:])
            moved = [
                replace(old, seed=values[old.name], scale=old.scale and (new.scale or old.scale))
                if not self._coupled or k >= count
                else new
                for k, (old, new) in enumerate(zip(variables, fresh, strict=True))
            ]
            return self._space(moved, controller)

        basis = ([v.name for v in variables[:count]], self._whitening(at)) if self._coupled else None
        return Space(
            variables,
            build,
            rescale=rescale,
            basis=basis,
            pid_jacobian=np.eye(len(pid.coefficients))[:, places],
        )
