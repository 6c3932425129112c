"""Notices blocks that do not stop their guesser, whatever the cause."""

from __future__ import annotations

from sshdfilter.core.events import Event
from sshdfilter.core.tables import Block

# Seconds in which a blocked address's open connections end, and what they wrote reaches us.
_SETTLE = 10
# Other servers may report late, or buffer their logs.
_SETTLE_SERVICE = 60
_SHOWN_FOR = 3600
_MOST_WATCHED = 1000


class Leaks:
    def __init__(self, ssh: bool) -> None:
        self._settle = _SETTLE if ssh else _SETTLE_SERVICE
        self._first: dict[tuple[str, float | None], float] = {}
        self._last: tuple[str, float] | None = None

    def note(self, event: Event, block: Block, now: float) -> None:
        """Takes a failure that came during a block."""
        if len(self._first) >= _MOST_WATCHED:
            del self._first[next(iter(self._first))]
        # From the first such failure and not the block's start: the filter may have been down.
        first = self._first.setdefault((event.address, block.since), now)
        if event.opens and now - first > self._settle:
            self._last = event.address, now

    def clear(self) -> None:
        self._first, self._last = {}, None

    def fault(self, ports: list[int], now: float) -> str | None:
        if self._last is None or now - self._last[1] > _SHOWN_FOR:
            return None
        return (
            f"{self._last[0]} is blocked on port {', '.join(map(str, ports))} and still makes new "
            "attempts; set ports= to the port that clients reach, or block where they really come "
            "in (a proxy, another firewall), then run sshdfilter reload"
        )
