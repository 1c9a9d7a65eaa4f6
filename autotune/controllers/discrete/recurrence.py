"""Linear difference equations with delay lines, and their solution step by step."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from autotune.arrays import Array


@dataclass(frozen=True, eq=False)
class Recurrence:
    """With z = [states, taps, inputs]: y = outputs z, states += increments z, delay lines <- writes z.

    A tap (line, lag) holds what was written to that line `lag` steps ago, and lag >= 1. Storing increments
    keeps the digits that a pole near z = 1 would lose at a short sample time.
    """

    outputs: Array
    increments: Array
    writes: Array
    taps: tuple[tuple[int, int], ...]
    labels: tuple[str, ...]  # what each state belongs to

    @property
    def states(self) -> int:
        return len(self.increments)

    @property
    def first_input(self) -> int:
        """The position in z of the first input."""
        return self.states + len(self.taps)

    @cached_property
    def lengths(self) -> list[int]:
        """The number of past values that each line must keep."""
        return [max(lag for k, lag in self.taps if k == line) for line in range(len(self.writes))]


class Memory:
    """The state of a recurrence, at rest to begin with. Set `inputs`, read from `z`, then `advance`."""

    def __init__(self, system: Recurrence) -> None:
        self.z = np.zeros(system.outputs.shape[1])
        self.states, self._taps, self.inputs = np.split(self.z, [system.states, system.first_input])
        self._rows = np.vstack([system.increments, system.writes])
        self._lines = len(system.writes)
        self._ring = np.zeros(self._lines * max(system.lengths, default=0))
        self._reach = np.array([line - lag * self._lines for line, lag in system.taps], dtype=int)
        self._head = 0

    def advance(self) -> None:
        new, n = self._rows.dot(self.z), len(self.states)
        self.states += new[:n]
        if self._lines:
            self._ring[self._head : self._head + self._lines] = new[n:]
            self._head = (self._head + self._lines) % len(self._ring)
            self._taps[:] = self._ring[self._reach + self._head]  # negative positions wrap around
