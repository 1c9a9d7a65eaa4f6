"""Write tables as CSV that a spreadsheet will not run."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Sequence


def _cell(value: object) -> object:
    """Text that a spreadsheet would take for a formula goes behind an apostrophe."""
    if isinstance(value, str):
        risky = value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
        return "'" + value if risky else value
    return float(f"{value:.12g}") if isinstance(value, float) else value


def csv_text(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    # Quoting all text keeps a name with a semicolon in one cell where that is the separator.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)
    return text.getvalue()


def csv_bytes(text: str) -> bytes:
    """Excel reads UTF-8 only behind a byte-order mark. Plain ASCII needs none, which suits other programs."""
    return text.encode("ascii" if text.isascii() else "utf-8-sig", errors="replace")
