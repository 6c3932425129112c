"""Lets a message through once, however many sources carry it.

Identical messages are real: three wrong passwords on one connection read the same. So each
source's copies are counted, and a copy is news only when it puts its source ahead of all others.
"""

from __future__ import annotations

from sshdfilter.core.events import Record
from sshdfilter.text import escape

# A message is remembered for one to two generations. syslog may hold a repeat back for minutes.
_GENERATION = 900.0
_GENERATION_SIZE = 20_000
# Shorter than any syslog cuts a message to.
_COMPARED = 400
_ANY_PID = -1


class Duplicates:
    def __init__(self, sources: int) -> None:
        self._sources = sources
        self._young: dict[int, list[int]] = {}
        self._old: dict[int, list[int]] = {}
        self._ends = 0.0

    def news(self, source: int, record: Record, now: float) -> int:
        """How many of a record's repeats no other source has told of."""
        if now >= self._ends or len(self._young) >= _GENERATION_SIZE:
            self._old = self._young if now < self._ends + _GENERATION else {}
            self._young, self._ends = {}, now + _GENERATION
        # The wrapper's records come back through syslog escaped, and trimmed.
        text = escape(record.text[:_COMPARED])[:_COMPARED].strip()
        by_text, by_pid = self._copies(text, _ANY_PID), self._copies(text, record.pid)
        if record.pid is None:
            ahead = max(by_text) - by_text[source]
        else:
            # A source that gives no pids can be matched by the text alone.
            pidless = self._young.get(key := hash((text, None))) or self._old.get(key) or [0]
            ahead = max(max(by_pid) - by_pid[source], max(pidless) - by_text[source])
        by_text[source] += record.repeat
        by_pid[source] += record.repeat
        return max(0, record.repeat - ahead)

    def _copies(self, text: str, pid: int | None) -> list[int]:
        """How often each source has carried this."""
        key = hash((text, pid))
        if key not in self._young:
            self._young[key] = self._old.pop(key, [0] * self._sources)
        return self._young[key]
