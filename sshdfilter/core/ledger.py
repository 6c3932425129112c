"""Counts failures and decides on blocks.

Invariants: no block but a forced one stops an exempt address; an event changes the entries of
its own target alone; every table is capped. Times are seconds on a clock that never steps.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from sshdfilter.addresses import Network
from sshdfilter.core import counts, decisions
from sshdfilter.core.blocks import BlockTable
from sshdfilter.core.config import Config
from sshdfilter.core.decisions import Decision
from sshdfilter.core.events import ACCEPTED, Event
from sshdfilter.core.rulebook import AddressLine, Rule
from sshdfilter.core.standing import Standing
from sshdfilter.core.tables import BAN, RULE, SPARING_LOGINS, Block, Offence, Table, Tally
from sshdfilter.text import FOREVER


class Caps(NamedTuple):
    blocks: int = 200_000
    addresses: int = 100_000  # in each of the other tables


CAPS = Caps()


class Ledger(Standing):
    def __init__(self, config: Config, live: bool, caps: Caps = CAPS) -> None:
        """Where not `live`, an event from a blocked address is one that never reached sshd."""
        super().__init__(config, caps.addresses)
        self.live = live
        self.caps = caps
        self.blocks = BlockTable(caps.blocks)
        self.counts: Table[Tally] = Table(caps.addresses)
        self.offences: Table[Offence] = Table(caps.addresses)
        # Blocked networks from which someone has just logged in, for the driver to open a hole.
        self.to_refit: set[str] = set()

    @property
    def tables(self) -> dict[str, Table[Any]]:
        names = ("blocks", "counts", "offences", "visits", "logins", "allowed")
        return {name: getattr(self, name) for name in names}

    def blocking(self, address: str, now: float) -> list[tuple[str, Block]]:
        """The blocks that stop an address now, its own first."""
        return [
            (target, block)
            for target, block in self.blocks.covering(address, now)
            if not self.why_void(target, block, now)
            and not self.holes(Network.of(address), block, now)
        ]

    def rule_for(self, target: str, kind: str, user: str | None, now: float) -> Rule | None:
        rule = self.users.rule(kind, user)
        # Trust must not count what would not be counted against a stranger.
        if rule is None or rule.chances == FOREVER or target not in self.logins.rows:
            return rule
        return self.users.trusted if self.trusted(target, now) else rule

    def judge(self, event: Event, now: float) -> Decision:
        """Decides on one attempt."""
        address = event.address
        line = self.standing(address, now)
        if line is not None and line.exempt:
            return Decision(decisions.EXEMPT, address, Rule(line.line, line.text, FOREVER, None, 0))
        covering = self.blocks.covering(address, now)
        if covering and self.logins.rows and self.has_login(address, now):
            covering = [each for each in covering if each[1].origin not in SPARING_LOGINS]
        if covering and not self.live:
            return Decision(decisions.STOPPED, covering[0][0], None, 0, covering[0][1])
        if line is not None:
            return self._ban(event, line, now)
        target = self.target_of(address, now)
        if event.kind == ACCEPTED:
            self._visit(target, event.opens, True, now)
            return self._forgive(event, target, covering, now)
        if event.opens and self.users.trusted is not None and self._options.trust_after:
            self._visit(target, True, False, now)
        rule = self.rule_for(target, event.kind, event.user, now)
        if rule is None or rule.chances == FOREVER:
            return Decision(decisions.IGNORED, target, rule)
        if covering:
            return self._extend(*covering[0], now)
        return self._count(event, target, rule, now)

    def _count(self, event: Event, target: str, rule: Rule, now: float) -> Decision:
        tally = self.counts.get(target, now)
        held, failure = tally.failures if tally else (), counts.failure_of(event, now)
        failures = counts.with_failure(held, failure, self.users.most_chances)
        counted, window = failures, rule.window
        if window:
            counted = tuple(each for each in failures if each.time > now - window)
        until = now + max(rule.seconds, window or 0)
        if len(counted) <= rule.chances:
            self.counts.put(target, Tally(until, failures), now)
            return Decision(decisions.COUNTED, target, rule, len(counted))
        earlier = self.offences.get(target, now)
        offence = earlier.blocks + 1 if earlier else 1
        seconds = counts.escalated(rule.seconds, offence, self._options)
        last = decisions.attempt(event.kind, event.user)
        reason = f"{len(counted)} failures, the last: {last}" if len(counted) > 1 else last
        block = Block(now + seconds, seconds, RULE, rule.text, reason, event.address, now)
        self.blocks.put(target, block, now)
        self.counts.put(target, Tally(min(until, block.until), failures), now)
        self.offences.put(target, Offence(block.until + self._options.remember, offence), now)
        return Decision(decisions.BLOCKED, target, rule, len(counted), block, counted, offence)

    def _ban(self, event: Event, line: AddressLine, now: float) -> Decision:
        address, seconds = event.address, self._options.maxblocktime
        # One by one, a banned /64 would get more guesses than one that is not banned.
        network = self._network(address)
        whole = network is not None and self.policy.bans_all(network)
        target = self.target_of(address, now) if whole else address
        old = self.blocks.get(target, now)
        if old and (old.origin == BAN or old.until >= now + seconds):
            return self._extend(target, old, now)
        reason = f"banned address, {decisions.attempt(event.kind, event.user)}"
        block = Block(now + seconds, seconds, BAN, line.text, reason, address, now)
        self.blocks.put(target, block, now)
        rule, failures = (
            Rule(line.line, line.text, 0, None, seconds),
            (counts.failure_of(event, now),),
        )
        return Decision(decisions.BLOCKED, target, rule, 1, block, failures, 1)

    def _extend(self, target: str, block: Block, now: float) -> Decision:
        # Not counted: the connections that a block cuts off would otherwise be held against it.
        if block.origin in (RULE, BAN):
            block = block._replace(until=now + block.seconds)
            self.blocks.put(target, block, now)
            self._remember(target, block.until, now)
        return Decision(decisions.EXTENDED, target, None, 0, block)

    def _remember(self, target: str, ended: float, now: float) -> None:
        if offence := self.offences.get(target, now):
            until = ended + self._options.remember
            self.offences.put(target, Offence(until, offence.blocks), now)

    def _forgive(
        self, event: Event, target: str, covering: list[tuple[str, Block]], now: float
    ) -> Decision:
        tally = self.counts.get(target, now)
        kept = counts.unforgiven(tally.failures if tally else (), event)
        if tally and kept:
            self.counts.put(target, Tally(tally.until, kept), now)
        else:
            self.counts.drop(target)
        self.to_refit.update(each for each, block in covering if block.origin in SPARING_LOGINS)
        for blocked, block in covering:
            if block.origin == RULE and block.source == event.address:
                self.lift(blocked, now)
                return Decision(decisions.FORGIVEN, blocked, None, len(kept), block)
        return Decision(decisions.FORGIVEN, target, None, len(kept))

    def lift(self, target: str, now: float) -> Block | None:
        block = self.blocks.drop(target)
        if block is not None and block.origin == RULE:
            self._remember(target, now, now)
        return block

    def lift_if_void(self, target: str, now: float) -> str | None:
        """Lifts a block that the rulebook or an allowance has overtaken, and says why."""
        block = self.blocks.rows.get(target)
        why = self.why_void(target, block, now) if block else None
        if why:
            self.lift(target, now)
            self.counts.drop(target)
        return why

    def lift_if_exempt(self, target: str, now: float) -> AddressLine | None:
        line = self.exemption(target, now)
        return line if line and self.lift_if_void(target, now) else None

    def next_expiry(self) -> float:
        """When `expire` next has work; infinite if never."""
        return self.blocks.next_end()

    def expire(self, now: float) -> list[str]:
        """The targets whose blocks have ended."""
        return self.blocks.expire(now)

    def sweep(self, now: float) -> None:
        """Frees what has expired. Readers ignore such entries, so this is only for the space."""
        for table in (self.counts, self.offences, self.visits, self.logins, self.allowed):
            table.sweep(now)
