"""Read a text file, a workbook or a pandas frame as named columns of raw cells."""

from __future__ import annotations

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from autotune.arrays import Array
from autotune.errors import InputError, located, unknown
from autotune.files.text import decode, read_bytes
from autotune.records.cells import decimal_mark, is_date, is_stamp, numbers, tidy
from autotune.records.layout import SPACES, Layout, find_layout

MAX_BYTES = 2**29
HEAD_LINES = 600


@dataclass(eq=False)
class Column:
    """`number` counts from 1, and `name` is empty if the header gives none."""

    number: int
    name: str
    cells: pd.Series
    mark: str | None

    @property
    def label(self) -> str:
        return self.name or f"column {self.number}"

    @cached_property
    def sample(self) -> list[str]:
        """Some of the cells that are not empty, from the whole length."""
        cells = self.cells.dropna()
        return [text for cell in cells.iloc[:: 1 + len(cells) // 100] if (text := tidy(str(cell)))]

    @cached_property
    def has_clock(self) -> bool:
        return 2 * sum(map(is_stamp, self.sample)) > len(self.sample)

    @cached_property
    def has_date_only(self) -> bool:
        midnight = [re.sub(r"[ T]00:00:00$", "", cell) for cell in self.sample]
        return 2 * sum(map(is_date, midnight)) > len(midnight) and not any(
            is_stamp(cell) for cell in midnight
        )

    @cached_property
    def numbers(self) -> tuple[Array, str]:
        """The values, and the unit that is written in the cells."""
        with located(self.label):
            return numbers(self.cells, self.mark)


@dataclass(eq=False)
class Table:
    """`lines` gives the line of each row in its file; a frame has none."""

    columns: Sequence[Column]
    lines: Array | None = None
    warnings: list[str] = field(default_factory=list)

    def where(self, row: int) -> str:
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"


def _cells(content: bytes, layout: Layout, as_text: bool) -> pd.DataFrame:
    width = max(len(layout.names), *map(len, layout.rows))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            return pd.read_csv(
                io.BytesIO(content),
                sep=layout.separator,
                header=None,
                names=range(width),
                dtype=object if as_text else None,
                skip_blank_lines=False,
                skipinitialspace=layout.separator != SPACES,
                keep_default_na=False,
                na_values=[""],
            )
    except pd.errors.ParserError as error:
        if found := re.search(r"line (\d+), saw (\d+)", str(error)):
            line = int(found[1]) + layout.first
            raise InputError(f"line {line} has {found[2]} cells, but the table has {width} columns") from None
        raise InputError("a quotation mark is never closed") from None


def _mend_ragged(frame: pd.DataFrame, layout: Layout, lines: Array) -> list[str]:
    """Cells that have slipped sideways would be read as their neighbours."""
    width = Counter(map(len, layout.rows)).most_common(1)[0][0]
    width = max(width, len(layout.names))
    extra = frame.iloc[:, width:].apply(
        lambda cells: cells.astype(str).str.fullmatch(r"[-+.\d]+") & cells.notna()
    )
    if extra.size and (long := extra.any(axis=1).to_numpy() & (numbers(frame[0], ".")[0] > -np.inf)).any():
        raise InputError(f"line {lines[np.argmax(long)]} has more cells than the table's {width} columns")
    short = frame[width - 1].isna().to_numpy()
    if layout.separator != SPACES or not short.any():
        return []
    for k in range(1, width):
        frame[k] = frame[k].mask(short)
    return [f"rows with too few cells were not read ({short.sum()}, first on line {lines[np.argmax(short)]})"]


def _from_text(text: str, decimal: str | None, found: list[str]) -> Table:
    *head, rest = text[: 2**23].split("\n", HEAD_LINES)
    if len(head) < HEAD_LINES:
        head.append(rest)
    if not text or text.isspace():
        raise InputError("the file is empty")
    layout = find_layout(head)
    mark = decimal or decimal_mark(cell for row in layout.rows for cell in row)
    if not mark and layout.separator == ";" and not any("." in c and not is_date(c) for c in layout.rows[0]):
        mark = "," if any("," in cell for row in layout.rows for cell in row) else None
    content = text[sum(len(line) + 1 for line in head[: layout.first]) :].encode()
    del text
    # A comment may hold anything, so it is emptied; that keeps the numbers of the lines.
    if b"#" in content:
        content = re.sub(rb"(?m)^[ \t]*#(?![A-Z/0]+[!?]?[,;\t]).*", b"", content)
    frame = _cells(content, layout, as_text=mark == ",")
    frame = frame[frame.notna().any(axis=1)]
    lines = frame.index.to_numpy() + layout.first + 1
    found += _mend_ragged(frame, layout, lines)
    names = [*layout.names, *[""] * frame.shape[1]]
    return Table(
        [Column(k + 1, _name(names[k]), frame[k], mark) for k in range(frame.shape[1])], lines, found
    )


def _name(text: str) -> str:
    return "" if re.fullmatch(r"(?i)unnamed: [\d.]+", text) else " ".join(text.split())


def _sheets(data: bytes) -> dict[str, str]:
    """Each sheet of a workbook as tab-separated text."""
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise InputError("a workbook needs openpyxl: pip install 'process-autotune[excel]'") from None
    texts = {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            for sheet in load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()
                text = io.StringIO()
                csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
                    [" ".join(cell.split()) if isinstance(cell, str) else cell for cell in row]
                    for row in sheet.iter_rows(values_only=True)
                )
                texts[sheet.title] = text.getvalue()
    except Exception:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError("the file is not a readable xlsx workbook; save it as xlsx or CSV") from None
    return texts


def _from_workbook(data: bytes, decimal: str | None, sheet: str | None) -> Table:
    texts = _sheets(data)
    if sheet is None:
        names = [name for name, text in texts.items() if len(re.findall(r"\d.*\t.*\d", text[:200_000])) >= 10]
        if len(names) > 1:
            raise InputError(f"several sheets hold a table: {', '.join(names)}; choose one with --sheet")
        names = names or list(texts)
    else:
        names = [name for name in texts if name.casefold() == sheet.casefold()]
        if not names:
            raise unknown("sheet", sheet, texts)
    return _from_text(texts[names[0]] if names else "", decimal, [])


def read_table(path: str | Path, decimal: str | None = None, sheet: str | None = None) -> Table:
    """The table in a file, whose kind is told from its content."""
    data = read_bytes(path, MAX_BYTES)
    if data.startswith(b"PK\x03\x04"):
        return _from_workbook(data, decimal, sheet)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old or a locked Excel file; save it as xlsx or CSV")
    text, found = decode(data)
    del data
    return _from_text(text, decimal, found)


def frame_table(frame: pd.DataFrame, decimal: str | None = None) -> Table:
    """A frame's columns, then its index if that is more than a count of rows."""
    named = not all(isinstance(name, int | np.integer) for name in frame.columns)
    series = [(str(name) if named else "", cells) for name, cells in frame.items()]
    if frame.index.nlevels == 1 and (frame.index.name or not pd.api.types.is_integer_dtype(frame.index)):
        series.append((str(frame.index.name or "time"), frame.index.to_series()))
    return Table([Column(k + 1, _name(name), cells, decimal) for k, (name, cells) in enumerate(series)])
