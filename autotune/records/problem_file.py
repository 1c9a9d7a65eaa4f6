"""Write a fitted plant as a problem file."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import tomli_w

from autotune.errors import InputError
from autotune.files import tables
from autotune.files.text import write_whole
from autotune.fitting.result import Fit

_FITTED_KEYS = {"title", "time_unit", "plant", "G", "inputs", "outputs", "parameters", "warnings"}


def require_only_a_model(path: str | Path, new: Mapping[str, Any]) -> None:
    """Raise if `path` holds more than an earlier fit wrote there, since that would be lost."""
    if not (Path(path).is_file() and Path(path).stat().st_size):
        return
    try:
        data = tables.read_table(Path(path))[0]
    except InputError:
        raise InputError(
            f"{path}: it exists and cannot be read as a fitted model, so it is kept; choose another name"
        ) from None
    plant = data.get("plant")
    extra = {*data, *(plant if isinstance(plant, dict) else ())} - _FITTED_KEYS - {*new, *new["plant"]}
    if extra:
        raise InputError(
            f"{path}: it also holds {', '.join(sorted(extra))}, which would be lost; choose another name"
        )


def write_problem(result: Fit, path: str | Path, inputs: Iterable[str | Path] = ()) -> None:
    """Write the plant as a problem file, never over one of `inputs`."""
    require_only_a_model(path, result.problem())
    write_whole(path, tomli_w.dumps(result.problem()).encode(errors="replace"), inputs)
