"""Read TOML and JSON files as people save them."""

from __future__ import annotations

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from autotune.errors import InputError, located
from autotune.files.text import decode, read_bytes

MAX_TOML = 2**20
MAX_JSON = 64 * 2**20
_TYPOGRAPHY = str.maketrans("“”„‘’\u00a0−", '"""\'\' -')


def _straightened(line: str) -> str:
    """A line without a word processor's quotes, spaces and minus signs, except inside plain quotes."""
    parts = re.split(r"""(^[^“”„‘’"']*"(?:[^"\\]|\\.)*"\s*(?:#.*)?$)""", line)
    return line if len(parts) > 1 and "\u00a0" not in line else line.translate(_TYPOGRAPHY)


def parse_toml(text: str) -> dict[str, Any]:
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            return tomllib.loads("\n".join(map(_straightened, text.split("\n"))))
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1].strip()
        hint = ""
        if re.search(r"(?i)password|://.*@", line):
            raise InputError(f"not valid TOML: {error}; a password is never kept in a file") from None
        if comma := re.search(r"=\s*([-+]?\d+,\d+)", line):
            hint = f"; {comma[1]} has a decimal comma, so write {comma[1].replace(',', '.')}"
        elif re.search(r"""=\s*[^\s"'\[{][^"']*[A-Za-z(<>]""", line):
            hint = "; text and expressions go in quotes"
        raise InputError(f"not valid TOML: {error}: {line[:60]}{hint}") from None
    except RecursionError:
        raise InputError("brackets are nested too deeply") from None
    except ValueError as error:
        raise InputError(f"not valid TOML: {str(error)[:60]}") from None


def _require_shallow(data: Any, depth: int = 0) -> None:
    if depth > 20:
        raise InputError("tables and lists are nested deeper than the limit of 20")
    for item in data.values() if isinstance(data, dict) else data if isinstance(data, list) else ():
        _require_shallow(item, depth + 1)


def read_table(path: Path, encoding: str | None = None) -> tuple[dict[str, Any], list[str]]:
    """The content of a TOML file, or of a JSON one, and any warnings."""
    with located(str(path)):
        text, warnings = decode(read_bytes(path, MAX_JSON), encoding)
        if text.lstrip().startswith("{") or path.suffix.lower() == ".json":
            try:
                data = json.loads(text)
            except (ValueError, RecursionError) as error:
                raise InputError(f"not valid JSON: {error}") from None
            if not isinstance(data, dict):
                raise InputError("expected a JSON object")
        elif path.suffix.lower() in (".csv", ".tsv"):
            raise InputError("this looks like a test record; `autotune fit` turns it into a problem file")
        elif len(text) > MAX_TOML:
            raise InputError("the file is larger than the limit of 1 MiB")
        else:
            data = parse_toml(text)
        _require_shallow(data)
    return data, [f"{path}: {warning}" for warning in warnings]


def parse_setting(text: str) -> tuple[str, Any]:
    """The key and value of `key.path=value`. A value that is not TOML is text; none removes the key."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text[:60]!r}: expected key.path=value")
    try:
        return key.strip(), parse_toml(f"value = {value}")["value"]
    except InputError:
        return key.strip(), value.strip() or None
