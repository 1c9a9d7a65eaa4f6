"""Climb towards the highest values of several functions on the unit cube, with all trial points as one array."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from autotune.arrays import Array

# 0 stands for a jump to the ends of an axis, where the worst plant mostly lies. Shorter steps follow.
_STEPS = (0.0, 1 / 6, 1 / 24, 1 / 96)
_MOST_ROUNDS = 24
_GAIN = 2e-5  # relative; a smaller rise is not worth another round
_RIVAL = 0.5  # of the way from the highest starting value down to their median: a lower start is not climbed


class Pool:
    """The points tried so far, and a row of figures for each."""

    def __init__(self, figures: Callable[[Array], Array], first: Array) -> None:
        self._figures, self._index = figures, dict[bytes, int]()
        self.points, self.table = first[:0], np.zeros((0, 0))
        self.add(first)

    def add(self, points: Array) -> Array:
        """The row of each point."""
        points, known = points.round(12) + 0.0, len(self._index)
        rows = np.array(
            [self._index.setdefault(point.tobytes(), len(self._index)) for point in points], dtype=int
        )
        if len(self._index) > known:
            unique, first = np.unique(rows, return_index=True)
            new = points[first[unique >= known]]
            table = self._figures(new)
            self.points, self.table = (
                np.vstack([self.points, new]),
                np.vstack([self.table, table]) if known else table,
            )
        return rows


class _Climber(NamedTuple):
    column: int
    row: int
    stage: int


def _moves(x: Array, stage: int) -> tuple[Array, Array]:
    """Points that differ from x along one axis, and that axis."""
    step, inside = _STEPS[stage], (x > 0) & (x < 1)
    if step:  # from the end of a range, one step inwards is enough to look for a rise
        places = np.clip(x + step * np.array([[-1], [1], [-3], [3]])[: 4 if stage == 1 else 2], 0, 1)
        places[(0 if stage > 1 else 2) :, ~inside] = x[~inside]
    else:
        places = np.array([0 * x, 0 * x + 1])
    which, axes = np.nonzero(places != x)
    points = np.tile(x, (len(axes), 1))
    points[np.arange(len(axes)), axes] = places[which, axes]
    return points, axes


def _starts(points: Array, heights: Array, count: int) -> list[int]:
    """The highest few points that lie well apart."""
    order = np.argsort(-heights, kind="stable")
    top, usual = heights[order[[0, len(order) // 2]]]
    if not (np.isfinite(top) and top - heights.min() > _GAIN * abs(top)):
        return [int(order[0])]
    left, found = order[heights[order] >= top - _RIVAL * (top - usual)], list[int]()
    while len(left) and len(found) < count:
        found.append(int(left[0]))
        left = left[np.abs(points[left] - points[left[0]]).sum(axis=1) > max(0.3, points.shape[1] / 5)]
    return found


def climb(pool: Pool, heights: Callable[[Array], Array], starts: int) -> list[list[int]]:
    """For each column of `heights`, which is a function of the pool's table: the rows of its local maxima."""
    H = heights(pool.table)
    climbers = [
        _Climber(k, row, 0) for k, column in enumerate(H.T) for row in _starts(pool.points, column, starts)
    ]
    ended = [c for c in climbers if not np.isfinite(H[c.row, c.column]) or np.ptp(H[:, c.column]) == 0]
    climbers = [c for c in climbers if c not in ended]
    for _ in range(_MOST_ROUNDS):
        if not climbers:
            break
        moves = [_moves(pool.points[c.row], c.stage) for c in climbers]
        rows = np.split(
            pool.add(np.vstack([points for points, _ in moves])), np.cumsum([len(axes) for _, axes in moves])
        )
        H, joint = heights(pool.table), pool.points[[c.row for c in climbers]]
        for c, (points, axes), tried, x in zip(climbers, moves, rows, joint, strict=False):
            rise = H[tried, c.column] - H[c.row, c.column]
            better = np.argsort(rise)[np.sort(rise) > 0]  # every axis takes its best move at once
            x[axes[better]] = points[better, axes[better]]
        together, H, moved = pool.add(joint), heights(pool.table), []
        for c, tried, row in zip(climbers, rows, together, strict=False):
            options = np.append(tried, row)
            best, before = int(options[H[options, c.column].argmax()]), H[c.row, c.column]
            rose = H[best, c.column] > before + _GAIN * abs(before)
            moved.append(
                _Climber(c.column, best if H[best, c.column] > before else c.row, c.stage + (not rose))
            )
        ended += [c for c in moved if c.stage == len(_STEPS)]
        climbers = [c for c in dict.fromkeys(moved) if c.stage < len(_STEPS)]
    return [list(dict.fromkeys(c.row for c in ended + climbers if c.column == k)) for k in range(H.shape[1])]
