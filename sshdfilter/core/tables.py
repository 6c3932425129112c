"""The ledger's entries, and the capped table that holds them. Times are on the ledger's clock."""

from __future__ import annotations

from itertools import islice
from typing import Generic, NamedTuple, Protocol, TypeVar

# Where a block came from.
RULE = "rule"  # USERPOLICY
NETWORK = "network"  # USERPOLICY's NETWORK line
BAN = "ban"  # a `-` line of IPPOLICY
MANUAL = "manual"
FORCED = "forced"  # by hand, over an exemption
IMPORTED = "import"
FLEET = "fleet"
FEED = "feed"  # a public block list
BY_HAND = (MANUAL, FORCED, IMPORTED, FEED)
# These go by what others did, so they leave out the addresses that have a login on record.
SPARING_LOGINS = (NETWORK, FEED)

# Quicker by half than a named tuple's own constructor, for what is made for each guess.
made = tuple.__new__


class Block(NamedTuple):
    until: float  # infinite for a permanent block, as is `seconds`
    seconds: float
    origin: str
    rule: str  # the rulebook's line, or for other origins a word on the source
    reason: str  # safe to show
    source: str = ""  # the address that earned it, the fleet member that sent it, or its feeds
    since: float | None = None  # when it began; state of format 1 may not say


class Failure(NamedTuple):
    time: float
    address: str
    kind: str
    user: str | None
    count_name: str = ""  # which of its target's separate counts it is in
    attempts: int = 1  # that it stands for; 0 if an earlier failure stands for this one


class Tally(NamedTuple):
    until: float
    failures: tuple[Failure, ...]


class Offence(NamedTuple):
    until: float
    blocks: int


class Visits(NamedTuple):
    until: float
    connections: int
    login: float | None  # the last one


class Allowance(NamedTuple):
    until: float
    since: float = 0


class Entry(Protocol):
    @property
    def until(self) -> float: ...


E = TypeVar("E", bound=Entry)


class Table(Generic[E]):
    """Entries by target, least recently written first. Readers check `until` through `get`."""

    def __init__(self, cap: int) -> None:
        self.cap = cap
        self.rows: dict[str, E] = {}
        self.changed: set[str] | None = None  # kept only once a store asks for it
        self.evicted = 0
        self._sweep_at = min(cap, 1024)

    def load(self, rows: dict[str, E]) -> None:
        self.rows = rows

    def get(self, target: str, now: float) -> E | None:
        entry = self.rows.get(target)
        return entry if entry is not None and entry.until > now else None

    def put(self, target: str, entry: E, now: float) -> None:
        if self.rows.pop(target, None) is None and len(self.rows) >= self._sweep_at:
            self._make_room(now)
        self.rows[target] = entry
        if self.changed is not None:
            self.changed.add(target)

    def drop(self, target: str) -> E | None:
        entry = self.rows.pop(target, None)
        if entry is not None and self.changed is not None:
            self.changed.add(target)
        return entry

    def sweep(self, now: float) -> None:
        """Drops what has expired."""
        for target in [target for target, entry in self.rows.items() if entry.until <= now]:
            self.drop(target)

    def _make_room(self, now: float) -> None:
        """Sweeps and, if the table is full and stays nearly so, drops the stalest entries."""
        full = len(self.rows) >= self.cap
        self.sweep(now)
        # A tenth at a time, so that a flood pays for one sweep in thousands of entries.
        excess = len(self.rows) - self.cap * 9 // 10 if full else 0
        for target in list(islice(self.rows, max(0, excess))):
            self.drop(target)
            self.evicted += 1
        self._sweep_at = min(self.cap, max(1024, 2 * len(self.rows)))
