"""The ways in which a test ends."""

from __future__ import annotations

from typing import Literal

Cause = Literal[
    "done",
    "trip",
    "bad_measurement",
    "frozen",
    "late",
    "mode_changed",
    "output_moved",
    "write_failed",
    "connection_lost",
    "interrupted",
    "terminated",
    "error",
    "max_duration",
    "no_response",
    "level_not_reached",
    "poor_fit",
    "not_tuned",
]
Left = Literal["read_back", "written", "taken", "failed"]
"""The safe value was written and read back; or written to a device that reports none; or it was not written,
since someone else has the loop; or it may not have arrived."""


class Ended(Exception):
    """Raised wherever a test has to stop. Its text is a whole reason, for the user."""

    def __init__(self, cause: Cause, reason: str) -> None:
        super().__init__(reason)
        self.cause: Cause = cause


class Refused(Exception):
    """A device has answered a write with an error."""
