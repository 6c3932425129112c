"""The blocks that feeds make.

An address has one block, which names every feed that lists it and lasts until the last of them
drops it. A timed block of the same address is set aside meanwhile, and then comes back.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

from sshdfilter.core.tables import FEED, FLEET, Block
from sshdfilter.daemon.blocker import Blocker
from sshdfilter.firewalls.changes import Done
from sshdfilter.text import FOREVER

_SET_ASIDE = "blocks_under_feeds"
# Of the room for blocks made by hand, feeds leave this share to `block` and `import`.
_RESERVED = 0.01


def feeds_of(block: Block | None) -> list[str]:
    return block.source.split(",") if block and block.origin == FEED else []


def _listed_by(names: Sequence[str], since: float | None) -> Block:
    reason = f"listed by the feed{'s' * (len(names) > 1)} {', '.join(names)}"
    return Block(FOREVER, FOREVER, FEED, "sshdfilter import", reason, ",".join(names), since=since)


class FeedBlocks:
    def __init__(self, blocker: Blocker) -> None:
        self._blocker = blocker
        self._blocks = blocker.ledger.blocks
        self._aside: dict[str, Block] | None = None

    @property
    def room(self) -> int:
        """How many more blocks feeds may make."""
        return max(0, int(self._blocks.cap * (1 - _RESERVED)) - self._blocks.by_hand)

    def targets(self, name: str) -> Iterator[str]:
        rows = self._blocks.rows
        return (target for target in list(rows) if name in feeds_of(rows.get(target)))

    def _set_aside_blocks(self, now: float) -> dict[str, Block]:
        """For changing: the store writes the table as it is at the end of the turn."""
        if self._aside is None:
            stored = self._blocker.store.meta.get(_SET_ASIDE, {})
            self._aside = {target: Block(*row) for target, row in stored.items() if row[0] > now}
            self._blocker.store.set_meta(_SET_ASIDE, self._aside)
        return self._aside

    def _take_back(self, target: str, now: float) -> Block | None:
        if target in self._blocker.store.meta.get(_SET_ASIDE, ()):
            return self._set_aside_blocks(now).pop(target, None)
        return None

    def set_aside(self, target: str, block: Block, now: float) -> None:
        aside = self._set_aside_blocks(now)
        if target not in aside or aside[target].until < block.until:
            aside[target] = block

    def add(self, name: str, target: str, now: float, part: Callable[[], Done]) -> None:
        old = self._blocks.get(target, now)
        if old and old.until == FOREVER:
            if (names := feeds_of(old)) and name not in names:
                self._blocks.put(target, _listed_by([*names, name], old.since), now)
            return
        self._take_back(target, now)  # left from a feed's block that was lifted by hand
        if old and old.origin != FLEET:  # the fleet sends its own again
            self.set_aside(target, old, now)
        self._blocks.put(target, block := _listed_by([name], old.since if old else now), now)
        self._blocker.place(target, block, part(), quiet=True)

    def drop(self, name: str, target: str, now: float, part: Callable[[], Done]) -> None:
        old = self._blocks.get(target, now)
        if old is None or name not in feeds_of(old):
            return
        if others := [each for each in feeds_of(old) if each != name]:
            self._blocks.put(target, _listed_by(others, old.since), now)
            return
        earlier = self._take_back(target, now)
        if earlier and not self._blocker.ledger.why_void(target, earlier, now):
            self._blocks.put(target, earlier, now)
            self._blocker.place(target, earlier, part(), quiet=True)
        else:
            self._blocker.ledger.lift(target, now)
            self._blocker.release(target, f"the feed {name} has dropped it", part(), quiet=True)
