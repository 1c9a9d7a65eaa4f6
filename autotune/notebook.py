"""How a notebook shows a result. The top of the package supplies the page, since reports import results."""

from collections.abc import Callable
from typing import Any

page: Callable[[Any], str] | None = None
