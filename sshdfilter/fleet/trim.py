"""Deletes the entries that no longer matter. Cutting by length or age would lose long blocks."""

from __future__ import annotations

from collections.abc import Iterator

from sshdfilter.fleet.hub import START, Entry, Hub, order
from sshdfilter.fleet.messages import BLOCK, UNBLOCK, Malformed, OtherVersion, ended_by, parse

# An ending is kept this long, and so outlives any block but a long one, which goes just before it.
_ENDINGS_KEPT = 30 * 86400
# A member that comes back within this time finds its place in the stream, and need not read it all.
_LINGER = 600
_MOST_LONG = 200_000


class _DeadEntries:
    def __init__(self, now: float) -> None:
        self._now = now
        self._long: dict[str, list[tuple[str, bytes]]] = {}
        self._noted = 0

    def of(self, entry: Entry) -> list[bytes]:
        """The entries that this one makes or shows to be dead, oldest first."""
        try:
            message = parse(entry.fields, 0, entry.stored)
        except OtherVersion:
            return []  # for those who can read it to judge
        except Malformed:
            return [entry.id] if entry.stored + _LINGER < self._now else []
        if message.kind == BLOCK:
            if message.until + _LINGER < self._now:
                return [entry.id]
            if message.until > message.sent + _ENDINGS_KEPT:
                self._noted += 1
                if self._noted <= _MOST_LONG:
                    self._long.setdefault(message.target, []).append((message.host, entry.id))
            return []
        # Until then the block stays too: its owner may be away, and must not think it unsent.
        if message.sent + _ENDINGS_KEPT >= self._now or self._noted > _MOST_LONG:
            return []
        dead = []
        for target in self._long.keys() & ended_by(message):
            for host, each in self._long.pop(target):
                if message.kind == UNBLOCK or host == message.host:
                    dead.append(each)
                else:
                    self._long.setdefault(target, []).append((host, each))
        return [*dead, entry.id]


def trim(hub: Hub) -> Iterator[None]:
    """A page at each step. The last entry stays: its loss would tell the members of a wipe."""
    finder, last, after = _DeadEntries(hub.time()), order(hub.last()), START
    while page := [entry for entry in hub.page(after) if order(entry.id) < last]:
        if dead := [each for entry in page for each in finder.of(entry)]:
            hub.delete(dead)
        after = page[-1].id
        yield
