"""What happened, for `report` and `explain`."""

from __future__ import annotations

from typing import NamedTuple

BLOCK = "block"
UNBLOCK = "unblock"

MOST_ENTRIES = 200_000
OLDEST = 90 * 86400


class Entry(NamedTuple):
    time: float  # Unix time
    kind: str  # an event's kind, BLOCK or UNBLOCK
    address: str  # for BLOCK and UNBLOCK the target, which may be a network
    user: str | None = None  # as the client sent it, so never safe to show
    attempts: int = 1
    seconds: float | None = None  # of a BLOCK; None there means for good
    rule: str | None = None  # of a BLOCK, or why an UNBLOCK
