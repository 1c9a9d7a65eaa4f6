"""Climb several functions on the unit cube at once, with all trial points as one array."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from itertools import accumulate, product
from typing import NamedTuple

import numpy as np

from autotune.arrays import Array

# 0 stands for a jump to the ends of an axis, where the worst plant mostly lies. Shorter steps follow.
_STEPS = (0.0, 1 / 6, 1 / 24, 1 / 96)
_MOST_ROUNDS = 24
_POLISHING, _POLISHED, _MOST_PACES = (1 / 48, 1 / 200), 3, 4  # its steps, its axes, and the steps in a row
_CATCHING_UP = 1.5  # times its step, as a share of the rise from the first point to the highest
_BEHIND = 0.25  # relative: a corner this far below the highest after one hop is given up
_GAIN = 1e-4  # relative; a smaller rise is not worth another round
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


def apart(points: Array, count: int, distance: float) -> list[int]:
    """The rows of the first few points that lie this far from each other, summed over the axes."""
    left, found = np.arange(len(points)), list[int]()
    while len(left) and len(found) < count:
        found.append(int(left[0]))
        left = left[np.abs(points[left] - points[left[0]]).sum(axis=1) > distance]
    return found


def _starts(points: Array, heights: Array, count: int) -> list[int]:
    """The highest few points that lie well apart."""
    order = np.argsort(-heights, kind="stable")
    top, usual = heights[order[[0, len(order) // 2]]]
    if not (np.isfinite(top) and top - heights.min() > _GAIN * abs(top)):
        return [int(order[0])]
    rivals = order[heights[order] >= top - _RIVAL * (top - usual)]
    return [int(rivals[k]) for k in apart(points[rivals], count, max(0.3, points.shape[1] / 5))]


def _outrun(climber: _Climber, heights: Array) -> bool:
    """Whether the shorter steps that remain are unlikely to make up what it is behind."""
    column = heights[:, climber.column]
    top, reach = column.max(), _CATCHING_UP * _STEPS[climber.stage]
    return bool(climber.stage and top - column[climber.row] > reach * (top - column[0]))


def climb(
    pool: Pool,
    heights: Callable[[Array], Array],
    starts: int,
    remaining: Callable[[list[int]], None] | None = None,
) -> list[list[int]]:
    """For each column of `heights`, which is a function of the pool's table: the rows of its local maxima.

    Before each round, `remaining` is told the columns that are still climbed. No other will be needed again.
    """
    heights_of = cache(lambda count: heights(pool.table))
    moves_of = cache(lambda row, stage: _moves(pool.points[row], stage))
    H = heights_of(len(pool.table))
    climbers = [
        _Climber(k, row, 0) for k, column in enumerate(H.T) for row in _starts(pool.points, column, starts)
    ]
    level = (H[0] == H).all(axis=0)
    ended = [c for c in climbers if level[c.column] or not np.isfinite(H[c.row, c.column])]
    climbers = [c for c in climbers if c not in ended]
    for _ in range(_MOST_ROUNDS):
        if not climbers:
            break
        if remaining:
            remaining([c.column for c in climbers])
        places = list(dict.fromkeys(c[1:] for c in climbers))
        rows = pool.add(np.vstack([moves_of(*place)[0] for place in places]))
        ends = list(accumulate((len(moves_of(*place)[1]) for place in places), initial=0))
        tried = {place: rows[a:b] for place, a, b in zip(places, ends, ends[1:], strict=False)}
        H, joint = heights_of(len(pool.table)), pool.points[[c.row for c in climbers]]
        for c, x in zip(climbers, joint, strict=True):
            (points, axes), rise = moves_of(*c[1:]), H[tried[c[1:]], c.column] - H[c.row, c.column]
            for k in rise.argsort()[len(rise) - (rise > 0).sum() :]:  # every axis takes its best move at once
                x[axes[k]] = points[k, axes[k]]
        together, H, moved = pool.add(joint), heights_of(len(pool.table)), []
        for c, row in zip(climbers, together.tolist(), strict=True):
            options, before = [c.row, row, *tried[c[1:]].tolist()], H[c.row, c.column]
            best = options[H[options, c.column].argmax()]
            moved.append(
                _Climber(c.column, best, c.stage + (not H[best, c.column] > before + _GAIN * abs(before)))
            )
        ended += [c for c in moved if c.stage == len(_STEPS) or not len(moves_of(*c[1:])[1]) or _outrun(c, H)]
        climbers = [c for c in dict.fromkeys(moved) if c not in ended]
    return [list(dict.fromkeys(c.row for c in ended + climbers if c.column == k)) for k in range(H.shape[1])]


def corner_hopping(heights: Callable[[Array, Array], Array], count: int, first: Array) -> tuple[Array, Array]:
    """Corners that are local maxima of any of `count` functions, from each of the `first`; and their heights.

    `heights` takes points, and the number of the function for each.
    """
    size, which = first.shape[1], np.repeat(np.arange(count), len(first))
    x, flips = np.tile(first, (count, 1)), np.eye(size)
    value, moving = heights(x, which), np.arange(len(x))
    for hops in range(_MOST_ROUNDS):
        near = np.abs(x[moving, None] - flips)
        rise = (
            heights(near.reshape(-1, size), np.repeat(which[moving], size)).reshape(-1, size)
            - value[moving, None]
        )
        joint, axis = np.abs(x[moving] - (rise > 0)), rise.argmax(axis=1)
        together, alone = heights(joint, which[moving]), value[moving] + rise.max(axis=1)
        rose = alone > value[moving] * (1 + _GAIN)
        x[moving[rose]] = np.where((together > alone)[:, None], joint, near[np.arange(len(near)), axis])[rose]
        value[moving[rose]] = np.fmax(together, alone)[rose]
        moving = moving[rose & (value[moving] > (1 - _BEHIND / (1 + hops)) * np.nanmax(value, initial=0))]
        if not len(moving):
            break
    return x, value


def polish(height: Callable[[Array], float], x: Array) -> Array:
    """Short steps from one point, for a height that is costly.

    A point inside few ranges moves only in those.
    """
    inside = np.flatnonzero((x > 0) & (x < 1))
    axes, top = inside[:_POLISHED] if len(inside) else np.arange(len(x)), height(x)
    for step in _POLISHING:
        for axis, side in product(axes, (-1, 1)):
            for _ in range(_MOST_PACES):
                moved = np.clip(x + side * step * (np.arange(len(x)) == axis), 0, 1)
                if not (value := height(moved)) > top:
                    break
                x, top = moved, value
        axes = axes[(x[axes] > 0) & (x[axes] < 1)]
    return x
