"""Our place in the stream, and whether it is still the stream that we were reading."""

from __future__ import annotations

from sshdfilter.fleet.hub import START, Hub, order


class Bookmark:
    """A server that was wiped, replaced or put back to an older copy lacks an entry that we saw."""

    def __init__(self) -> None:
        self.cursor = START  # the last entry read
        self._newest = START  # read or written
        # From before the last check, since `_newest` may already belong to a new stream.
        self._anchor = START

    def saw(self, entry: bytes) -> None:
        self._newest = max(self._newest, entry, key=order)
        if self._anchor == START:
            self._anchor = entry

    def holds(self, hub: Hub) -> bool:
        if not all(hub.has(entry) for entry in {self._anchor, self._newest} - {START}):
            return False
        self._anchor = self._newest
        return True
