"""Leaves out the lines of a service's log that a client may have written itself.

Some servers log a user name or a URL with its line breaks, so that one message reads as several,
and any of them can be false. Only the lines around it give such a line away. So lines are held
for a moment, and the pack's `spans` are tried on them together.
"""

from __future__ import annotations

from itertools import accumulate
from typing import Generic, NamedTuple, TypeVar

from sshdfilter.addresses import parse_address
from sshdfilter.core.service_pack import FAILED, INVALID, SUSPECT, ServicePack, fields_in
from sshdfilter.core.service_recogniser import ServiceRecogniser

HOLD = 0.03  # seconds; a server writes one message in one piece
LONGEST_SPAN = 8192  # characters

_Item = TypeVar("_Item")


class _Line(NamedTuple):
    text: str
    arrived: float
    authors: set[str | None]  # of the spans that it is in; None where a span names no address


class LineBreakFilter(Generic[_Item]):
    """For one log. Takes each line with an item, and returns the items to believe, in order.

    `live` says that `now` is when a line arrived. If the pack has no spans, nothing is held.
    """

    def __init__(self, pack: ServicePack, live: bool) -> None:
        self.doubted = 0  # the failures left out
        self._pack = pack
        self._spans = [span for span in (pack.spans, pack.spans_live if live else None) if span]
        self._recogniser = ServiceRecogniser(pack)
        self._lines: list[_Line] = []
        self._items: list[_Item] = []
        self._size = 0
        self._unended: set[str | None] = set()  # authors of spans that last until the log is quiet

    @property
    def due(self) -> float | None:
        """When to call `release`."""
        return self._lines[0].arrived + HOLD if self._lines else None

    def add(self, text: str, item: _Item, now: float) -> list[_Item]:
        """Lines come back once more text follows them than a span can reach."""
        if not self._spans:
            return [item]
        self._lines.append(_Line(text, now, set(self._unended)))
        self._items.append(item)
        self._size += len(text) + 1
        if self._size < 4 * LONGEST_SPAN:
            return []
        ends = accumulate(len(line.text) + 1 for line in self._lines)
        return self._take(sum(self._size - end >= LONGEST_SPAN for end in ends))

    def release(self, now: float) -> list[_Item]:
        """Call it only when nothing is left to read, or the rest of a message could be unread."""
        return self._take(sum(line.arrived + HOLD <= now for line in self._lines))

    def _take(self, count: int) -> list[_Item]:
        if not count:
            return []
        # A message that came whole, as from the journal, begins no span with its later lines.
        text = "\n".join(line.text.replace("\n", " ") for line in self._lines)
        starts = [0, *accumulate(len(line.text) + 1 for line in self._lines)]
        for first in range(count):
            if None in self._lines[first].authors & self._unended:
                break  # nothing from here on is believed
            for span in self._spans:
                if found := span.match(text, starts[first]):
                    author = parse_address(fields_in(found).get("address", ""))
                    for line in self._lines[first : first + found[0].count("\n") + 1]:
                        line.authors.add(author)
                    if found.end() == len(text) and span.pattern.endswith(".*"):
                        self._unended.add(author)
        believed = [self._items[at] for at in range(count) if self._believed(self._lines[at])]
        del self._lines[:count], self._items[:count]
        self._size -= starts[count]
        if not self._lines:
            self._unended.clear()
        return believed

    def _believed(self, line: _Line) -> bool:
        """A client gains nothing by writing a failure of its own."""
        if not line.authors:
            return True
        match = self._recogniser.match(line.text)
        if not match or self._pack.patterns[match.pattern].role not in (FAILED, INVALID, SUSPECT):
            return False
        believed = line.authors == {match.address}
        self.doubted += not believed
        return believed
