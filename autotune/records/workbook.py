"""Read a sheet of an xlsx workbook, with each cell as the sheet shows it."""

from __future__ import annotations

import csv
import io
import re
import warnings
from datetime import datetime, timedelta
from functools import cache
from typing import Any

from autotune.errors import InputError, unknown


@cache
def _codes(number_format: str) -> str:
    """A cell's format without its literal text, colours and locale."""
    return re.sub(r'"[^"]*"|\\.|\[[^hms\]][^\]]*\]', "", number_format).lower()


def _shown(cell: Any) -> Any:
    """A percentage is stored as a fraction, and a time past midnight as a date in 1900. No digit is lost."""
    value = cell.value
    if isinstance(value, str):
        return " ".join(value.split())
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, datetime):
        return (
            value.time() if value.year < 1905 and not re.search("[dy]", _codes(cell.number_format)) else value
        )
    return (
        f"{100 * value:.15g} %"
        if isinstance(value, int | float) and "%" in _codes(cell.number_format)
        else value
    )


def _sheets(data: bytes) -> dict[str, str]:
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise InputError('a workbook needs openpyxl: pip install "process-autotune[excel]"') from None
    texts = {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            for sheet in load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()
                text = io.StringIO()
                writer = csv.writer(text, delimiter="\t", lineterminator="\n")
                writer.writerows(map(_shown, row) for row in sheet.iter_rows())
                texts[sheet.title] = text.getvalue()
    except Exception:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError("the file is not a readable xlsx workbook; save it as xlsx or CSV") from None
    return texts


def sheet_text(data: bytes, sheet: str | None, least_rows: int) -> str:
    """The named sheet, or the only one with that many rows of numbers, as text with tabs."""
    texts = _sheets(data)
    if sheet is None:
        rows = {name: len(re.findall(r"\d.*\t.*\d", text[:200_000])) for name, text in texts.items()}
        names = [name for name, count in rows.items() if count >= least_rows]
        if len(names) > 1:
            raise InputError(f"several sheets hold a table: {', '.join(names)}; choose one with --sheet")
        names = names or list(texts)
    else:
        names = [name for name in texts if name.casefold() == sheet.casefold()]
        if not names:
            raise unknown("sheet", sheet, texts)
    return texts[names[0]] if names else ""
