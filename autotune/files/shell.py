"""What the shells of Windows and Unix do differently."""

from __future__ import annotations

import glob
import os
import re
import shlex
from collections.abc import Iterable


def quoted(word: str) -> str:
    """The word for a command that we suggest. cmd.exe knows only double quotes."""
    if re.fullmatch(r"[\w.:/+-]+", word):
        return word
    return shlex.quote(word) if os.name != "nt" and re.search(r'[$`"\\!]', word) else f'"{word}"'


def expanded(arguments: Iterable[str]) -> list[str]:
    """With the ~ and the wildcards that a Windows shell leaves to us. A $ or a % may be in a password."""
    words = map(os.path.expanduser, arguments)
    return [
        name for word in words for name in (re.search("[*?]", word) and sorted(glob.glob(word))) or [word]
    ]
