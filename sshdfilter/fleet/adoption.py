"""The last word: which of the fleet's blocks this host takes into its ledger and its firewall.

It only ever changes blocks that came from the fleet, and touches no count and no offence.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol

from sshdfilter.addresses import Network
from sshdfilter.core.config import Config
from sshdfilter.core.ledger import Ledger
from sshdfilter.core.options import Options
from sshdfilter.core.tables import FLEET, Block
from sshdfilter.system.clock import Clock


class _Store(Protocol):
    meta: dict[str, Any]

    def set_meta(self, key: str, value: object) -> None: ...


class Blocker(Protocol):
    """What the fleet needs of the daemon."""

    config: Config
    clock: Clock
    ledger: Ledger

    @property
    def store(self) -> _Store: ...

    def place(self, target: str, block: Block, *, quiet: bool) -> None: ...

    def enforce(self, target: str) -> None: ...

    def release(self, target: str, why: str) -> None: ...

    def settle(self) -> None: ...


class Verdict(NamedTuple):
    target: str
    until: float  # 0 lifts the block
    source: str
    reason: str


def _widest(target: str, options: Options) -> int:
    return options.fleet_ip6prefix if ":" in target else options.fleet_ip4prefix


def too_wide(target: str, options: Options) -> str | None:
    """The option that forbids this target, if one does."""
    option, prefix = f"fleet_ip{6 if ':' in target else 4}prefix", target.partition("/")[2]
    return option if prefix and int(prefix) < _widest(target, options) else None


def _lift(blocker: Blocker, target: str, why: str) -> None:
    blocker.ledger.lift(target, blocker.clock.now())
    blocker.release(target, why)


def leave(blocker: Blocker) -> None:
    """For a host that is no longer a member, and so would never hear of an unblock."""
    for target, block in list(blocker.ledger.blocks.rows.items()):
        if block.origin == FLEET:
            _lift(blocker, target, "this host has left the fleet")
    blocker.store.set_meta("fleet", False)
    blocker.settle()


class Adoption:
    def __init__(self, blocker: Blocker) -> None:
        self.refused = 0
        self._blocker = blocker
        self._ledger = blocker.ledger
        self._options = options = blocker.config.options
        self._numbered = options.firewall == "auto" and "idx" in options.firewalladd
        # The targets with a login, by the widest network that the fleet could block around them.
        self._logins: dict[Network, set[str]] = {}
        self._indexed: dict[str, object] = {}

    def _neighbourhood(self, target: str) -> Network:
        return Network.of(target, _widest(target, self._options))

    def _index_logins(self) -> None:
        rows = self._ledger.logins.rows
        if len(self._indexed) > 2 * len(rows):
            self._logins, self._indexed = {}, {}
        for target in reversed(rows):  # the last written first
            if self._indexed.get(target) is rows[target]:
                break
            self._indexed[target] = rows[target]
            self._logins.setdefault(self._neighbourhood(target), set()).add(target)

    def _trusted(self, target: str, now: float) -> bool:
        self._index_logins()
        network = Network.of(target)
        near = self._logins.get(self._neighbourhood(target), ())
        suspects = [each for each in near if Network.of(each).overlaps(network)]
        suspects.append(self._ledger.network_of(target))
        return any(self._ledger.trusted(each, now) for each in suspects)

    def _objection(self, target: str, now: float) -> str | None:
        if option := too_wide(target, self._options):
            return f"wider than {option}"
        if line := self._ledger.exemption(target, now):
            return f"exempt by {line.text}"
        return "it is trusted here" if self._trusted(target, now) else None

    def _full(self) -> bool:
        """The fleet's blocks must not push this host's own out of the table or the firewall."""
        blocks, options = self._ledger.blocks, self._options
        numbers = options.ipfwmax - options.ipfwmin + 1
        if self._numbered and len(blocks.rows) >= numbers // 2:
            return True
        return len(blocks.rows) - blocks.by_hand >= blocks.cap

    def apply(self, verdict: Verdict, quiet: bool) -> bool:
        """Whether it made a new block."""
        target, until, source, reason = verdict
        blocks, now = self._ledger.blocks, self._blocker.clock.now()
        old = blocks.rows.get(target)
        # One of our own that has just run out is released first, and the verdict then comes again.
        if old is not None and old.origin != FLEET:
            return False
        if until <= now:
            if old is not None:
                _lift(self._blocker, target, "the fleet has lifted it")
            return False
        if (old is None and self._full()) or self._objection(target, now):
            self.refused += 1
            return False
        block = Block(until, round(until - now), FLEET, f"fleet, from {source}", reason, source)
        blocks.put(target, block, now)
        if old is None:
            self._blocker.place(target, block, quiet=quiet)
        else:
            self._blocker.enforce(target)
        return old is None

    def review(self, targets: Iterable[str]) -> None:
        """Holds blocks that were taken earlier to today's rulebook, with or without a server."""
        blocks, now = self._ledger.blocks, self._blocker.clock.now()
        latest = now + self._options.fleet_max_time
        for target in targets:
            block = blocks.get(target, now)
            if block is None or block.origin != FLEET:
                continue
            if why := self._objection(target, now):
                _lift(self._blocker, target, why)
            elif block.until > latest:
                blocks.put(target, block._replace(until=latest), now)
                self._blocker.enforce(target)
