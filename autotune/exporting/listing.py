"""The arithmetic of one sample, as expressions that read the same in Python and in C.

z holds the states, the delayed values, r and y from their start, and what the limits cut off. p holds a
schedule's settings for this sample, and w values that are worked out on the way.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from autotune.arrays import Array
from autotune.controllers.discrete.realize import Discrete
from autotune.controllers.discrete.scheduled import COLUMNS, Tables
from autotune.errors import InputError

Sum = list[str]  # terms, each with its sign


@dataclass
class Listing:
    sample_time: float
    inputs: int
    outputs: int
    reads: int  # the length of y
    increments: list[tuple[str, Sum]]  # of each state, with what it belongs to
    wanted: list[Sum]
    applied: list[Sum]
    taps: tuple[tuple[int, int], ...] = ()
    lengths: list[int] = field(default_factory=list)
    writes: list[Sum] = field(default_factory=list)
    work: list[Sum] = field(default_factory=list)
    values: list[float] = field(default_factory=list)  # of a schedule's variable, which is the last of y
    table: list[list[float]] = field(default_factory=list)  # p at each of those
    legend: list[str] = field(default_factory=list)  # what each entry of p is

    @property
    def r(self) -> int:
        """The place of the first set point in z."""
        return len(self.increments) + len(self.taps)


def _product(row: Array) -> Sum:
    """Of a row with z. Each coefficient reads back exactly."""
    return [
        ("- " if row[k] < 0 else "+ ")
        + (f"z[{k}]" if abs(row[k]) == 1 else f"{abs(float(row[k]))!r} * z[{k}]")
        for k in np.flatnonzero(row)
    ]


def of_recurrence(discrete: Discrete) -> Listing:
    system, (inputs, outputs) = discrete.system, discrete.shape
    if not all(np.isfinite(rows).all() for rows in (system.outputs, system.increments, system.writes)):
        raise InputError("a coefficient overflows at this sample time")
    results, increments, writes = (
        list(map(_product, rows)) for rows in (system.outputs, system.increments, system.writes)
    )
    states = list(zip(system.labels, increments, strict=True))
    sizes = inputs, outputs, discrete.reads
    return Listing(
        discrete.sample_time,
        *sizes,
        states,
        results[:inputs],
        results[inputs:],
        system.taps,
        system.lengths,
        writes,
    )


class _Schedule:
    """Writes out what `RunningSchedule` computes, with the fading start of every exported controller."""

    def __init__(self, tables: Tables) -> None:
        self._tables, self._T, self._places = tables, repr(tables.sample_time), dict[tuple[int, ...], int]()
        self._count, self._rows, self._columns = tables.settings.shape[1:4]
        self._roles = ["outer ", "inner "] if self._count > 1 else [""]
        self._derivatives = np.argwhere(tables.settings[..., 2].any(axis=0)).tolist()
        self._r = self._columns + self._count * (2 * self._columns + self._rows) + 2 * len(self._derivatives)
        self._states: list[tuple[str, Sum]] = []
        self._work: list[Sum] = []

    def _p(self, name: str, k: int, i: int, j: int) -> str:
        return f"p[{self._places.setdefault((k, i, j, COLUMNS.index(name)), len(self._places))}]"

    def _state(self, label: str) -> tuple[str, Sum]:
        """Its name, and the list of what is added to it."""
        self._states.append((label, []))
        return f"z[{len(self._states) - 1}]", self._states[-1][1]

    def _let(self, *terms: str) -> str:
        self._work.append(list(terms))
        return f"w[{len(self._work) - 1}]"

    def _change(self, label: str, now: str) -> str:
        """Of a signal since the last sample."""
        before, increment = self._state(label)
        increment.append(f"+ {(change := self._let(f'+ {now}', f'- {before}'))}")
        return change

    def _pid(self, k: int, sp: list[str], pv: list[str]) -> tuple[list[str], list[Sum]]:
        """The outputs of one PID, and the increments of their sums."""
        role, T, outputs, sums = self._roles[k], self._T, [], []
        raised, risen = (
            [self._change(f"{role}last {name}", x) for x in own]
            for name, own in (("set point", sp), ("measurement", pv))
        )
        for i in range(self._rows):
            moves, unbiased, errors = list[str](), list[str](), list[str]()
            for j in np.flatnonzero(self._tables.settings[:, k, i, :, :3].any(axis=(0, 2))).tolist():
                Kp, Ki, b = (self._p(name, k, i, j) for name in ("Kp", "Ki", "b"))
                moves.append(f"+ {Kp} * ({b} * {raised[j]} - {risen[j]})")
                unbiased.append(f"+ {Kp} * ({b} * {sp[j]} - {pv[j]})")
                errors.append(f"+ {T} * {Ki} * ({sp[j]} - {pv[j]})")
                if [k, i, j] in self._derivatives:
                    Kd, Tf, c = (self._p(name, k, i, j) for name in ("Kd", "Tf", "c"))
                    lag, increment = self._state(f"{role}derivative filter")
                    step = self._let(f"+ {c} * {raised[j]}", f"- {risen[j]}")
                    slope = self._let(f"+ ({lag} + {step}) / ({Tf} + {T} / 2.0)")
                    increment += [f"+ {step}", f"- {T} * {slope}"]
                    moves.append(f"+ {Kd} * {self._change(f'{role}last derivative', slope)}")
                    unbiased.append(f"+ {Kd} * {slope}")
            (total, increment), move, integral = (
                self._state(f"{role}sum, row {i + 1}"),
                self._let(*moves),
                self._let(*errors),
            )
            increment += [f"+ {move}", f"+ {integral}"]
            if self._tables.forgetting and not k:
                increment.append(
                    f"+ {self._tables.forgetting!r} * {self._let(*unbiased, f'- {total}', f'- {move}')}"
                )
            outputs.append(self._let(f"+ {total}", f"+ {move}", f"+ {integral} / 2.0"))
            sums.append(increment)
        return outputs, sums

    def listing(self) -> Listing:
        n, signals, sums = self._columns, list[str](), list[list[Sum]]()
        for j in range(n):
            start, increment = self._state("start")
            increment.append(f"- {self._p('fading', 0, 0, j)} * {start}")
            signals.append(self._let(f"+ z[{self._r + j}]", f"- {start}"))
        for k in range(self._count):
            signals, own = self._pid(k, signals, [f"z[{self._r + n * (k + 1) + j}]" for j in range(n)])
            sums.append(own)
        cuts = [f"z[{self._r + n * (self._count + 1) + 1 + i}]" for i in range(self._rows)]
        for k, i in np.ndindex(self._count, self._rows):
            passed = ""
            if k < self._count - 1:
                gains = self._tables.settings[:, -1, 0, 0, 0]
                passed = (
                    f" / {self._p('Kp', 1, 0, 0)}"
                    if gains.any()
                    else f" / ({self._T} * {self._p('Ki', 1, 0, 0)})"
                )
            sums[k][i].append(f"+ {self._p('tracking', k, i, 0)} * {cuts[i]}{passed}")
        return Listing(
            self._tables.sample_time,
            self._rows,
            n,
            n * self._count + 1,
            self._states,
            [[f"+ {u}"] for u in signals],
            [[f"+ {u}", f"+ {cut}"] for u, cut in zip(signals, cuts, strict=True)],
            work=self._work,
            values=self._tables.values.tolist(),
            table=[[float(point[place]) for place in self._places] for point in self._tables.settings],
            legend=[
                self._roles[k] + COLUMNS[column] + f"[{i + 1},{j + 1}]" * (self._rows * n > 1)
                for k, i, j, column in self._places
            ],
        )


def of_schedule(tables: Tables) -> Listing:
    gains = tables.settings[:, -1, 0, 0, 0]
    if tables.settings.shape[1] > 1 and gains.any() and not (gains * gains[0] > 0).all():
        raise InputError(
            "the inner gain passes through zero between the points, where the cascade has no control"
        )
    return _Schedule(tables).listing()
