"""What happened, for `report` and `explain`."""

from __future__ import annotations

from typing import NamedTuple

from sshdfilter.core.events import ACCEPTED, Event
from sshdfilter.core.login_methods import method_of
from sshdfilter.core.tables import made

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
    rule: str | None = None  # of a BLOCK, why an UNBLOCK, or a login's method if it is known

    @classmethod
    def of(cls, event: Event, time: float, attempts: int) -> Entry:
        method = method_of(event) if event.kind == ACCEPTED else None
        return made(cls, (time, event.kind, event.address, event.user, attempts, None, method))
