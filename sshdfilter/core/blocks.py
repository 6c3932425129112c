"""The table of blocks: which cover an address, which end next, and which give way when full."""

from __future__ import annotations

import heapq
from collections import Counter

from sshdfilter.addresses import Network
from sshdfilter.core.tables import BY_HAND, FLEET, Block, Table
from sshdfilter.text import FOREVER


def _shape(target: str) -> tuple[bool, int]:
    return ":" in target, int(target.partition("/")[2])


class BlockTable(Table[Block]):
    """`cap` holds apart for automatic blocks and for those made by hand, which never give way."""

    def __init__(self, cap: int) -> None:
        super().__init__(cap)
        self.by_hand = 0
        self._ends: list[tuple[float, str]] = []  # may hold ends that have since moved
        self._shapes: Counter[tuple[bool, int]] = Counter()
        self.gave_way: list[str] = []

    def load(self, rows: dict[str, Block]) -> None:
        self.rows = rows
        self.by_hand = sum(block.origin in BY_HAND for block in rows.values())
        self._shapes = Counter(_shape(target) for target in rows if "/" in target)
        self._index_ends()

    def _index_ends(self) -> None:
        self._ends = [(b.until, target) for target, b in self.rows.items() if b.until != FOREVER]
        heapq.heapify(self._ends)

    def put(self, target: str, entry: Block, now: float) -> None:
        old = self.drop(target) if target in self.rows else None
        if entry.origin in BY_HAND:
            self.by_hand += 1
        elif len(self.rows) - self.by_hand >= self.cap:
            self._make_room(now)
        if "/" in target:
            self._shapes[_shape(target)] += 1
        self.rows[target] = entry
        if self.changed is not None:
            self.changed.add(target)
        if entry.until < (old.until if old else FOREVER):
            heapq.heappush(self._ends, (entry.until, target))
            if len(self._ends) > 2 * len(self.rows) + 1024:
                self._index_ends()

    def drop(self, target: str) -> Block | None:
        block = super().drop(target)
        if block is not None:
            self.by_hand -= block.origin in BY_HAND
            if "/" in target:
                shape = _shape(target)
                self._shapes[shape] -= 1
                if not self._shapes[shape]:
                    del self._shapes[shape]
        return block

    def _make_room(self, now: float) -> None:
        """A hundredth goes: what has ended, other hosts' blocks, then those nearest their end."""
        automatic = (
            (block.origin != FLEET and block.until > now, block.until, age, target)
            for age, (target, block) in enumerate(self.rows.items())
            if block.origin not in BY_HAND
        )
        for *_, target in heapq.nsmallest(self.cap // 100 + 1, automatic):
            self.drop(target)
            self.gave_way.append(target)
            self.evicted += 1

    def covering(self, address: str, now: float) -> list[tuple[str, Block]]:
        """The blocks in force on an address, its own first."""
        block = self.rows.get(address)
        found = [(address, block)] if block is not None and block.until > now else []
        for six, prefix in self._shapes:
            if six == (":" in address):
                if prefix == 24 and not six:  # the usual one, at a fifth of the cost
                    target = f"{address.rpartition('.')[0]}.0/24"
                else:
                    target = str(Network.of(address, prefix))
                if (block := self.rows.get(target)) and block.until > now:
                    found.append((target, block))
        return found

    def overlapping(self, target: str, now: float) -> list[str]:
        if "/" not in target:
            return [each for each, _ in self.covering(target, now)]
        network = Network.of(target)
        return [each for each in self.rows if Network.of(each).overlaps(network)]

    def next_end(self) -> float:
        """When `expire` next has work; infinite if never."""
        if self.gave_way:
            return -FOREVER
        return self._ends[0][0] if self._ends else FOREVER

    def expire(self, now: float) -> list[str]:
        """Drops and names the blocks that have ended or given way."""
        ended = [target for target in self.gave_way if target not in self.rows]
        self.gave_way = []
        while self._ends and self._ends[0][0] <= now:
            target = heapq.heappop(self._ends)[1]
            block = self.rows.get(target)
            if block is None or block.until == FOREVER:
                continue
            if block.until > now:
                heapq.heappush(self._ends, (block.until, target))
            else:
                self.drop(target)
                ended.append(target)
        return ended
