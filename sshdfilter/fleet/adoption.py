"""The last word: which of the fleet's blocks this host takes into its ledger and its firewall.

It only ever changes blocks that came from the fleet, and touches no count and no offence.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from sshdfilter.core.addresses import Network
from sshdfilter.core.tables import FLEET, Block

if TYPE_CHECKING:
    from sshdfilter.daemon.keeper import Keeper


class Verdict(NamedTuple):
    target: str
    until: float  # 0 lifts the block
    source: str
    reason: str


def _width_option(target: str) -> str:
    return "fleet_ip6prefix" if ":" in target else "fleet_ip4prefix"


def too_wide(target: str, options: Mapping[str, Any]) -> str | None:
    """The option that forbids this target, if one does."""
    option, prefix = _width_option(target), target.partition("/")[2]
    return option if prefix and int(prefix) < options[option] else None


def _lift(keeper: Keeper, target: str, why: str) -> None:
    keeper.ledger.lift(target, keeper.clock.now())
    keeper.release(target, why)


def leave(keeper: Keeper) -> None:
    """For a host that is no longer a member, and so would never hear of an unblock."""
    for target, block in list(keeper.ledger.blocks.rows.items()):
        if block.origin == FLEET:
            _lift(keeper, target, "this host has left the fleet")
    keeper.store.set_meta("fleet", False)
    keeper.settle()


class Adoption:
    def __init__(self, keeper: Keeper) -> None:
        self.refused = 0
        self._keeper = keeper
        self._ledger = keeper.ledger
        self._options = options = keeper.config.options
        self._numbered = options["firewall"] == "auto" and "idx" in options["firewalladd"]
        # The targets with a login, by the widest network that the fleet could block around them.
        self._logins: dict[Network, set[str]] = {}
        self._indexed: dict[str, object] = {}

    def _neighbourhood(self, target: str) -> Network:
        return Network.of(target, self._options[_width_option(target)])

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
        numbers = options["ipfwmax"] - options["ipfwmin"] + 1
        if self._numbered and len(blocks.rows) >= numbers // 2:
            return True
        return len(blocks.rows) - blocks.by_hand >= blocks.cap

    def apply(self, verdict: Verdict, quiet: bool) -> bool:
        """Whether it made a new block."""
        target, until, source, reason = verdict
        blocks, now = self._ledger.blocks, self._keeper.clock.now()
        old = blocks.rows.get(target)
        # One of our own that has just run out is released first, and the verdict then comes again.
        if old is not None and old.origin != FLEET:
            return False
        if until <= now:
            if old is not None:
                _lift(self._keeper, target, "the fleet has lifted it")
            return False
        if (old is None and self._full()) or self._objection(target, now):
            self.refused += 1
            return False
        block = Block(until, round(until - now), FLEET, f"fleet, from {source}", reason, source)
        blocks.put(target, block, now)
        if old is None:
            self._keeper.place(target, block, quiet=quiet)
        else:
            self._keeper.enforce(target, block)
        return old is None

    def review(self, targets: Iterable[str]) -> None:
        """Holds blocks that were taken earlier to today's rulebook, with or without a server."""
        blocks, now = self._ledger.blocks, self._keeper.clock.now()
        latest = now + self._options["fleet_max_time"]
        for target in targets:
            block = blocks.get(target, now)
            if block is None or block.origin != FLEET:
                continue
            if why := self._objection(target, now):
                _lift(self._keeper, target, why)
            elif block.until > latest:
                blocks.put(target, block := block._replace(until=latest), now)
                self._keeper.enforce(target, block)
