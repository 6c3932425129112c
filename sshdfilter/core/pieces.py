"""What the firewall is to hold for the ledger's blocks.

A network with holes in it goes there as the networks around them, which every back end can take.
An entry of the firewall may so serve several blocks, and lasts as long as the longest.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence

from sshdfilter.addresses import Network
from sshdfilter.core.ledger import Ledger
from sshdfilter.text import FOREVER


def around(network: Network, holes: Iterable[Network]) -> list[Network]:
    """The fewest networks that cover all of `network` but the holes."""
    bits, start, found = network.bits, network.first, []
    stops = sorted((hole.first, hole.last + 1) for hole in holes)
    for stop, resume in (*stops, (network.last + 1, 0)):
        while start < stop:
            size = min(start & -start or 1 << bits, 1 << (stop - start).bit_length() - 1)
            found.append(Network(bits, start, bits + 1 - size.bit_length()))
            start += size
        start = max(start, resume)
    return found


class Pieces:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self.of: dict[str, Sequence[str]] = {}  # only for the blocks that have holes
        self._served: dict[str, set[str]] = {}  # the reverse
        self._closing: dict[str, float] = {}  # when the first of a block's holes may close

    def load(self, saved: Mapping[str, Sequence[str]]) -> None:
        """Takes over an earlier process's `of`, which the firewall may still hold."""
        for target, pieces in saved.items():
            self._set(target, pieces, -FOREVER)

    def _set(self, target: str, pieces: Sequence[str] | None, closing: float) -> None:
        for piece in self.of.pop(target, ()):
            self._served[piece].remove(target)
            if not self._served[piece]:
                del self._served[piece]
        self._closing.pop(target, None)
        if pieces is not None:
            self.of[target], self._closing[target] = pieces, closing
            for piece in pieces:
                self._served.setdefault(piece, set()).add(target)

    def entries(self, target: str) -> Sequence[str]:
        return self.of.get(target, (target,))

    def fit(self, target: str, now: float) -> bool:
        """Works a target's entries out anew, also once its block has gone. True if they change."""
        if "/" not in target:
            return False
        old, block = self.of.get(target), self._ledger.blocks.rows.get(target)
        network = Network.of(target)
        holes = self._ledger.holes(network, block, now) if block else {}
        pieces = list(map(str, around(network, holes))) if holes else None
        self._set(target, pieces, min(holes.values(), default=FOREVER))
        return pieces != old

    def until(self, entry: str) -> float:
        """When an entry is to leave the firewall."""
        rows = self._ledger.blocks.rows
        until = rows[entry].until if entry in rows and entry not in self.of else -FOREVER
        for target in self._served.get(entry, ()):
            if target in rows:
                until = max(until, rows[target].until)
        return until

    def in_force(self, now: float) -> Iterator[tuple[str, float]]:
        """Every entry, and its seconds left."""
        holed, pieces = self.of, self._served
        for target, block in self._ledger.blocks.rows.items():
            if block.until > now and target not in holed and target not in pieces:
                yield target, block.until - now
        for piece in pieces:
            if (until := self.until(piece)) > now:
                yield piece, until - now

    def next_closing(self) -> float:
        return min(self._closing.values(), default=FOREVER)

    def due(self, now: float) -> list[str]:
        """The targets to `fit` again, since a hole's time is up."""
        return [target for target, closing in self._closing.items() if closing <= now]
