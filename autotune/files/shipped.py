"""The problems and studies that come with the package."""

from __future__ import annotations

import os
from pathlib import Path

from autotune.errors import InputError, unknown

_PACKAGE = Path(__file__).resolve().parent.parent


def folder(kind: str) -> Path:
    """`problems` or `studies`: inside the package in a wheel, beside it in a checkout."""
    inside = _PACKAGE / "shipped" / kind
    return inside if inside.is_dir() else _PACKAGE.parent / kind


def names(kind: str) -> list[str]:
    return sorted(path.stem for path in folder(kind).glob("*.toml"))


def find(kind: str, source: str | Path) -> Path:
    """The file at `source`, or else the shipped file of that name."""
    text = str(source)
    if os.path.exists(text) and not os.path.isdir(text):
        return Path(text)
    if text.lower() in names(kind):
        return folder(kind) / f"{text.lower()}.toml"
    if Path(text).suffix or len(Path(text).parts) != 1:
        raise InputError(f"{text}: {'this is a folder' if os.path.isdir(text) else 'no such file'}")
    raise unknown("file or example" if kind == "problems" else "file or study", text, names(kind))
