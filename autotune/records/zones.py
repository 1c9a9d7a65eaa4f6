"""Stamps that name their time zone, and clocks that were put back an hour."""

from __future__ import annotations

import re
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import pandas as pd

from autotune.errors import InputError
from autotune.records.cells import ZONE

_HOURS = {
    -8: "PST AKDT",
    -9: "AKST",
    -7: "MST PDT",
    -6: "CST MDT",
    -5: "EST CDT",
    -4: "AST EDT CLT",
    -3: "ADT BRT CLST",
    0: "UTC GMT Z WET",
    1: "CET MEZ MET BST WEST",
    2: "CEST MESZ MEST EET",
    3: "EEST MSK",
    10: "AEST",
    11: "AEDT",
    12: "NZST",
    13: "NZDT",
}
_OFFSETS = {name: f"{hours:+03d}:00" for hours, names in _HOURS.items() for name in names.split()}
_NAMED = re.compile(rf"^(.*\d(?: ?[AaPp][Mm])?) ?[(\[]?(?![AaPp][Mm]$)({ZONE})[)\]]?$")


def names_zone(stamp: str) -> bool:
    return bool(_NAMED.match(stamp))


def _in_place(stamps: pd.Series, place: str) -> pd.Series:
    """The offsets of local stamps. In the hour that comes twice, their order decides."""
    try:
        local = pd.to_datetime(stamps, format="mixed", errors="coerce")
        return local.dt.tz_localize(ZoneInfo(place), ambiguous="infer", nonexistent="NaT").dt.strftime("%z")
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"the stamps cannot be placed in the time zone {place}; export them in UTC"
        ) from None


def with_offsets(cells: pd.Series) -> pd.Series:
    """The stamps with each zone's name as its offset from UTC. A name that all share changes nothing."""
    parts = cells.astype(str).str.strip().str.extract(_NAMED)
    stamps, zones = parts[0].fillna(cells), parts[1]
    names = sorted(zones.dropna().unique())
    if stamps.astype(str).str.contains(r":\d\d(?:[.,]\d+)? ?[-+]\d\d").any():
        return stamps
    if len(names) == 1:
        return stamps + _in_place(stamps, names[0]) if "/" in names[0] else stamps
    if strange := [name for name in names if name not in _OFFSETS]:
        raise InputError(
            f"the stamps change their time zone, and {strange[0]} is not known; export them in UTC"
        )
    return stamps + zones.map(_OFFSETS).fillna("")
