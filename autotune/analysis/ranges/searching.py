"""Search one operating point's box for the plants that may be worst. It is no proof."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from autotune.analysis.batch import Batch, instability
from autotune.analysis.loop import Loop
from autotune.analysis.metrics.base import Metric, Screen
from autotune.analysis.ranges.climbing import Pool, climb
from autotune.analysis.ranges.points import latin, points_at, shares_of, some_corners, values_at
from autotune.arrays import Array
from autotune.clock import checkpoint
from autotune.plant.model import Family, Point
from autotune.plant.stacked import stacked

_CHUNK = 40_000  # complex numbers in one array, which then stays in the processor's cache
_AFFORDED = 400_000  # complex numbers for all the corners
_SOME_CORNERS = 32  # where that is not enough
_STARTS, _RESONANT_STARTS = 2, 4
_INSIDE, _RESONANT_INSIDE = 6, 96  # points, since a resonance makes hills all over the box


class Suspect(NamedTuple):
    point: Point
    badness: float  # on the coarse grids


def _search(
    family: Family, anchor: Point, nominal: Loop, screens: Sequence[Screen], known: Collection[Point]
) -> list[list[Suspect]]:
    """The local maxima of each screen, the worst first. The screens work on the same points s."""
    cost = screens[0].points * max(nominal.plant.shape) ** 2
    size, resonant, widths = (
        len(family.free(anchor.alternative)),
        bool(len(nominal.survey.resonances)),
        list[int](),
    )

    def figures(shares: Array) -> Array:
        tables = []
        for part in np.array_split(shares, min(len(shares), 1 + len(shares) * cost // _CHUNK)):
            checkpoint()
            batch = Batch(
                nominal,
                stacked(family, anchor.alternative, values_at(family, anchor.alternative, part)),
                len(part),
            )
            columns = [screen.figures(batch).reshape(len(part), -1) for screen in screens]
            widths[:] = [own.shape[1] for own in columns]
            tables.append(np.hstack(columns))
            batch.forget()
        return np.vstack(tables)

    def heights(table: Array) -> list[Array]:
        parts = np.split(table, np.cumsum(widths)[:-1], axis=1)
        return [
            np.where(np.isnan(H := screen.heights(own)), np.inf, H)
            for screen, own in zip(screens, parts, strict=True)
        ]

    first = [
        shares_of(family, point) for point in (anchor, *known) if point.alternative == anchor.alternative
    ]
    ends = some_corners(size, 2**size if 2**size * cost <= _AFFORDED else _SOME_CORNERS)
    pool = Pool(figures, np.vstack([*first, ends, latin(_RESONANT_INSIDE if resonant else _INSIDE, size)]))
    tops = iter(
        climb(pool, lambda table: np.hstack(heights(table)), _RESONANT_STARTS if resonant else _STARTS)
    )
    found = []
    for H in heights(pool.table):
        rows = {int(H[:, 0].argmax()), *(row for _ in H.T for row in next(tops))}
        order = sorted(rows, key=lambda row, H=H: (-H[row, 0], row))  # type: ignore[misc]
        points = points_at(family, anchor.alternative, pool.points[order])
        found.append(
            [
                Suspect(anchor if not row else point, float(H[row, 0]))
                for row, point in zip(order, points, strict=True)
            ]
        )
    return found


def suspects(
    family: Family,
    anchor: Point,
    nominal: Loop,
    metrics: Sequence[Metric],
    known: Collection[Point],
    stability: bool,
) -> dict[Metric | None, list[Suspect]]:
    """For each metric that can be ranked, and under None for `stability`.

    `nominal` is the loop at `anchor`. The search also starts from the `known` plants.
    """
    screens: dict[Metric | None, Screen | None] = {
        metric: metric.screen(nominal, metrics) for metric in metrics
    }
    if stability:
        screens[None] = Screen.in_frequency(nominal, instability)
    groups: dict[object, dict[Metric | None, Screen]] = {}
    for key, screen in screens.items():
        if screen:
            groups.setdefault(screen.shared, {})[key] = screen
    found: dict[Metric | None, list[Suspect]] = {}
    for group in groups.values():
        found |= zip(group, _search(family, anchor, nominal, list(group.values()), known), strict=True)
    return found
