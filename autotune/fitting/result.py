"""What a fit gives back: a model per record, and the box of parameters that holds them all."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from autotune.arrays import Array
from autotune.fitting.element import Element, rounded

Elements = Sequence[Sequence[Element]]  # rows are outputs

_SAME_LEVEL = 0.1  # of the range of the levels: records that lie closer make one operating point


class Missed(NamedTuple):
    """The share by which what a model lacks could raise Ms, and the errors behind that, as in `Trust`."""

    rise: float = 0.0
    gain: float = 0.0
    delay: float = 0.0


class Spread(NamedTuple):
    """The values that the records give one parameter."""

    nominal: float
    min: float
    max: float


@dataclass(frozen=True, eq=False)
class RecordFit:
    """The model of one record. Arrays have a row per time and a column per signal.

    `measured` is NaN where a value is missing, and `used` is False where a sample did not count.
    """

    name: str
    time_name: str
    input_names: Sequence[str]
    output_names: Sequence[str]
    time: Array
    inputs: Array
    measured: Array
    fitted: Array
    used: Array
    elements: Elements
    fit_percent: Sequence[float]
    notes: Sequence[str]
    warnings: Sequence[str]
    level: float | None = None  # the mean of the variable that a schedule will read
    noise: Sequence[float] = ()  # the standard deviation of each output from one sample to the next
    unaided: bool = True  # False where an initial state or a shift of level explains part of an output
    missed: Missed = field(default_factory=Missed)
    spectrum: bool = False  # then `time` holds frequencies, and the curves are complex

    def to_dict(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "columns": {
                "time": self.time_name or None,
                "inputs": list(self.input_names),
                "outputs": list(self.output_names),
            },
            "rows": len(self.time),
            **({} if self.level is None else {"at": self.level}),
            "rows_used": self.used.sum(axis=0).tolist(),
            **({"noise": [rounded(size) for size in self.noise]} if self.noise else {}),
            **_model(self.elements, self.fit_percent),
        }


def _model(elements: Elements, fit_percent: Sequence[float]) -> dict[str, Any]:
    return {
        "G": [[element.expression() for element in row] for row in elements],
        "fit_percent": [round(fit, 2) for fit in fit_percent],
        "elements": [[element.to_dict() for element in row] for row in elements],
    }


def _box(versions: Sequence[Element]) -> tuple[Element, dict[str, Spread]]:
    """The element in the middle of these versions, and the range of each value that differs among them."""
    if len(versions) == 1:
        return versions[0], {}
    if any("zeta" in element.values for element in versions):
        versions = [element.oscillatory() for element in versions]
    ranges = {}
    fullest = max(versions, key=lambda element: len(element.values))
    for key in fullest.values:
        values = [rounded(element.values[key]) for element in versions if key in element.values]
        ranges[key] = Spread(rounded((min(values) + max(values)) / 2), min(values), max(values))
    middle = Element({key: r.nominal for key, r in ranges.items()}, fullest.integrating)
    return middle, {key: r for key, r in ranges.items() if r.min < r.max}


def _with_errors(
    middle: Element, ranges: Mapping[str, Spread], versions: Sequence[Element], matters: float
) -> dict[str, Spread]:
    """The ranges, with room for each version's own error in gain and dead time, where that matters."""
    found, trusted = dict(ranges), [(e, e.trust) for e in versions if e.trust]
    gains = [e.gain * (1 + side * t.gain) for e, t in trusted for side in (-1, 1) if t.gain > matters]
    delays = [
        max(e.delay + side * t.delay, 0.0)
        for e, t in trusted
        for side in (-1, 1)
        if t.delay > matters * max(e.delay, 1 / t.bandwidth)
    ]
    for key, ends in (("K", gains), ("L", delays)):
        if ends:
            nominal, *known = ranges.get(key, [rounded(middle.values[key])] * 3)
            found[key] = Spread(nominal, min(*known, rounded(min(ends))), max(*known, rounded(max(ends))))
    return found


@dataclass(frozen=True, eq=False)
class Fit:
    """A plant fitted to one or more records. With several, `elements` is the middle of their ranges."""

    records: Sequence[RecordFit]
    time_unit: str = ""
    doubts: Sequence[str] = ()  # warnings about the records taken together
    inner: Fit | None = None  # from the input to a cascade's inner measurement
    series: bool = False  # then this fit runs from that measurement, and otherwise from the input
    over: str = ""  # the variable of a schedule, of which each record has its `level`
    suffix: str = ""  # for the names of the ranges, where a problem has others beside them
    matters: float = 0.05  # the least error in gain, or in radians of phase, that gets a range

    @property
    def input_names(self) -> Sequence[str]:
        return self.records[0].input_names

    @property
    def output_names(self) -> Sequence[str]:
        return self.records[0].output_names

    @cached_property
    def _boxes(self) -> list[list[tuple[Element, dict[str, Spread]]]]:
        return [
            [_box([record.elements[i][j] for record in self.records]) for j in range(len(self.input_names))]
            for i in range(len(self.output_names))
        ]

    def _name(self, key: str, i: int, j: int) -> str:
        return key if len(self.input_names) == len(self.output_names) == 1 else f"{key}_{i + 1}_{j + 1}"

    @property
    def elements(self) -> Elements:
        return [[element for element, _ in row] for row in self._boxes]

    @property
    def G(self) -> list[list[str]]:
        """The nominal plant as expressions."""
        return [[element.expression() for element in row] for row in self.elements]

    @property
    def parameters(self) -> dict[str, Spread]:
        """The range of every value that differs between the records."""
        return {
            self._name(key, i, j): r
            for i, row in enumerate(self._boxes)
            for j, (_, ranges) in enumerate(row)
            for key, r in ranges.items()
        }

    @property
    def fit_percent(self) -> list[float]:
        """100 (1 - |y - fit| / |y - mean y|) for each output; of several records, the lowest."""
        return list(np.min([record.fit_percent for record in self.records], axis=0).tolist())

    def _labelled(self, record: RecordFit, messages: Sequence[str]) -> list[str]:
        return [f"{record.name}: {text}" if self.records[1:] else text for text in messages]

    @property
    def notes(self) -> list[str]:
        """What was assumed."""
        own = (text for record in self.records for text in self._labelled(record, record.notes))
        return list(dict.fromkeys([*(self.inner.notes if self.inner else ()), *own]))

    @property
    def warnings(self) -> list[str]:
        own = (text for record in self.records for text in self._labelled(record, record.warnings))
        return list(dict.fromkeys([*(self.inner.warnings if self.inner else ()), *own, *self.doubts]))

    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON data."""
        return {
            "format": 1,
            **_model(self.elements, self.fit_percent),
            "inputs": list(self.input_names),
            "outputs": list(self.output_names),
            "time_unit": self.time_unit or None,
            "parameters": {name: r._asdict() for name, r in self.parameters.items()},
            "bandwidth": rounded(self.bandwidth),
            "records": [record.to_dict() for record in self.records],
            **({"inner": self.inner.to_dict()} if self.inner else {}),
            "notes": self.notes,
            "warnings": self.warnings,
        }

    @property
    def levels(self) -> list[tuple[float, Fit]]:
        """For a schedule: each operating point, and the fit of the records that were taken there."""
        levels = np.array([record.level for record in self.records], dtype=float)
        order = np.argsort(levels)
        groups = np.split(
            order,
            1 + np.flatnonzero(np.diff(levels[order]) > _SAME_LEVEL * np.ptp(levels) / len(levels) ** 0.5),
        )

        def some(fit: Fit, group: Array) -> Fit:
            return replace(
                fit, records=[fit.records[k] for k in group], inner=fit.inner and some(fit.inner, group)
            )

        return [(rounded(levels[group].mean()), some(self, group)) for group in groups]

    def _model(self, suffix: str, parameters: dict[str, Any]) -> dict[str, Any]:
        """G and any inner one. Their ranges are added to `parameters`."""

        def entry(i: int, j: int) -> str:
            middle, ranges = self._boxes[i][j]
            versions = [record.elements[i][j] for record in self.records]
            ranges = _with_errors(middle, ranges, versions, self.matters)
            names = {key: self._name(key, i, j) + suffix + self.suffix for key in ranges}
            parameters.update({names[key]: spread._asdict() for key, spread in ranges.items()})
            return middle.expression(names)

        G = [[entry(i, j) for j in range(len(row))] for i, row in enumerate(self._boxes)]
        inner = {"inner": self.inner._model(f"_inner{suffix}", parameters)} if self.inner else {}
        return {"G": G[0][0] if len(G) == len(G[0]) == 1 else G, **inner}

    @property
    def bandwidth(self) -> float:
        """The highest crossover that every record vouches for, in each output's best-known element."""
        rows = (row for record in self.records for row in record.elements)
        return min(max((e.trust.bandwidth for e in row if e.trust), default=np.inf) for row in rows)

    @property
    def ranges_title(self) -> str:
        own = f"over {len(self.records)} records" if self.records[1:] else "for the errors of the fit"
        return f"Ranges {own}, as --out writes them"

    def _measurement(self) -> dict[str, Any]:
        """The keys of a problem file that say what the records vouch for in this fit's own loop."""
        sizes = [
            float(f"{size:.3g}")
            for size in np.max([r.noise for r in self.records if r.noise] or [[]], axis=0)
        ]
        noise = {"noise": sizes if sizes[1:] else sizes[0]} if sizes else {}
        return noise | {"bandwidth": float(f"{self.bandwidth:.3g}")}

    def problem(self) -> dict[str, Any]:
        """The content of a problem file for this plant."""
        parameters: dict[str, Any] = {}
        points = enumerate(self.levels if self.over else (), start=1)
        models: list[dict[str, Any]] = [
            {"at": level} | fit._model(f"_at{k}", parameters) for k, (level, fit) in points
        ]
        plant, *others = models or [self._model("", parameters)]
        plant |= {"inputs": list((self.inner or self).input_names), "outputs": list(self.output_names)}
        plant |= self._measurement()
        if self.inner:
            plant["inner"] |= self.inner._measurement() | {
                "name": self.inner.output_names[0],
                "arrangement": "series" if self.series else "parallel",
            }
        plant |= {
            key: value for key, value in (("parameters", parameters), ("alternatives", others)) if value
        }
        source = self.records[0].name if len(self.records) == 1 else f"{len(self.records)} records"
        unit = {"time_unit": self.time_unit} if self.time_unit else {}
        schedule = {"schedule": {"over": self.over}} if self.over else {}
        doubts = {"warnings": self.warnings} if self.warnings else {}
        return {"title": f"Fitted to {source}", **unit, **doubts, "plant": plant, **schedule}
