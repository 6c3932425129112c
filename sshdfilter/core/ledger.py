"""Counts failures and decides on blocks.

Invariants: no block but a forced one covers an exempt address; an event changes the entries of
its own target alone; every table is capped. Times are seconds on a clock that never steps.
"""

from __future__ import annotations

from itertools import chain
from typing import Any, NamedTuple

from sshdfilter.addresses import Network, NetworkMap
from sshdfilter.core import counts, decisions
from sshdfilter.core.blocks import BlockTable
from sshdfilter.core.config import Config
from sshdfilter.core.decisions import Decision
from sshdfilter.core.events import ACCEPTED, Event
from sshdfilter.core.exemptions import AddressPolicy
from sshdfilter.core.rulebook import AddressLine, Rule
from sshdfilter.core.tables import (
    BAN,
    FORCED,
    RULE,
    Allowance,
    Block,
    Offence,
    Table,
    Tally,
    Visits,
)
from sshdfilter.text import FOREVER

ALLOWED = AddressLine(0, "sshdfilter allow", exempt=True)

# Behind NAT64, one /64 is the whole IPv4 Internet.
_TRANSLATED = "64:ff9b:"


class Caps(NamedTuple):
    blocks: int = 200_000
    addresses: int = 100_000  # in each of the other tables


CAPS = Caps()


class Ledger:
    def __init__(self, config: Config, live: bool, caps: Caps = CAPS) -> None:
        """Where not `live`, an event from a blocked address is one that never reached sshd."""
        self.live = live
        self.caps = caps
        self.blocks = BlockTable(caps.blocks)
        self.counts: Table[Tally] = Table(caps.addresses)
        self.offences: Table[Offence] = Table(caps.addresses)
        self.visits: Table[Visits] = Table(caps.addresses)
        # Apart from `visits`, so that a flood of strangers cannot push earned trust out.
        self.logins: Table[Visits] = Table(caps.addresses)
        # Roomier than `allow` lets it grow, so that it never evicts.
        self.allowed: Table[Allowance] = Table(2 * caps.addresses)
        self._allowed_networks: NetworkMap[str] = NetworkMap()
        self.configure(config)

    @property
    def tables(self) -> dict[str, Table[Any]]:
        names = ("blocks", "counts", "offences", "visits", "logins", "allowed")
        return {name: getattr(self, name) for name in names}

    def configure(self, config: Config) -> None:
        self.users = config.users
        self.policy = AddressPolicy(config.addresses)
        self._options = config.options
        self._ip4prefix: int = config.options.ip4prefix

    def index_allowed(self) -> None:
        self._allowed_networks = NetworkMap()
        for target in self.allowed.rows:
            self._allowed_networks.add(Network.of(target), target)
        self._allowed_networks.sort()

    def standing(self, address: str, now: float) -> AddressLine | None:
        """The exemption or ban of an address."""
        if self.allowed.rows:
            covering = self._allowed_networks.covering(Network.of(address))
            if any(self.allowed.get(target, now) for target in covering):
                return ALLOWED
        return self.policy.match(address)

    def exemption(self, target: str, now: float) -> AddressLine | None:
        """What exempts a target, or any address in it."""
        if "/" not in target:
            line = self.standing(target, now)
            return line if line is not None and line.exempt else None
        return self._exemption_within(Network.of(target), now)

    def _exemption_within(self, network: Network, now: float) -> AddressLine | None:
        if self.allowed.rows:
            inside = (each for _, each in self._allowed_networks.inside(network))
            for each in chain(self._allowed_networks.covering(network), inside):
                if self.allowed.get(each, now):
                    return ALLOWED
        return self.policy.exemption_within(network)

    def _network(self, address: str) -> Network | None:
        """The network that an address is counted with, or None if it always stands alone."""
        if ":" not in address:
            return None if self._ip4prefix == 32 else Network.of(address, self._ip4prefix)
        prefix = self._options.ip6prefix
        alone = prefix == 128 or address.startswith(_TRANSLATED)
        return None if alone else Network.of(address, prefix)

    def network_of(self, address: str) -> str:
        return str(self._network(address) or address)

    def target_of(self, address: str, now: float) -> str:
        """What an address is counted and blocked as: alone, if a neighbour is exempt."""
        network = self._network(address)
        return address if not network or self._exemption_within(network, now) else str(network)

    def trusted(self, target: str, now: float) -> bool:
        seen = self.logins.get(target, now)
        enough = seen is not None and seen.connections > self._options.trust_after
        return enough and self.users.trusted is not None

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
        if covering and not self.live:
            return Decision(decisions.STOPPED, covering[0][0], None, 0, covering[0][1])
        if line is not None:
            return self._ban(event, line, now)
        target = self.target_of(address, now)
        if self.users.trusted is not None and (event.opens or event.kind == ACCEPTED):
            self._visit(target, event.opens, event.kind == ACCEPTED, now)
        if event.kind == ACCEPTED:
            return self._forgive(event, target, covering, now)
        rule = self.rule_for(target, event.kind, event.user, now)
        if rule is None or rule.chances == FOREVER:
            return Decision(decisions.IGNORED, target, rule)
        if covering:
            return self._extend(*covering[0], now)
        return self._count(event, target, rule, now)

    def visit(self, address: str, now: float) -> None:
        """Notes a connection that no event tells of."""
        self._visit(self.target_of(address, now), True, False, now)

    def _visit(self, target: str, opens: bool, login: bool, now: float) -> None:
        known = self.logins.get(target, now)
        seen = known or self.visits.get(target, now)
        connections = (seen.connections if seen else 0) + opens
        until = now + self._options.trust_time
        if login:
            self.visits.drop(target)
            self.logins.put(target, Visits(until, connections, now), now)
        elif known:
            self.logins.put(target, Visits(known.until, connections, known.login), now)
        else:
            self.visits.put(target, Visits(until, connections, None), now)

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
        block = Block(now + seconds, seconds, RULE, rule.text, reason, event.address)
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
        block = Block(now + seconds, seconds, BAN, line.text, reason, address)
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

    def lift_if_exempt(self, target: str, now: float) -> AddressLine | None:
        """Lifts a block that has come to cover an exempt address, and says what exempts it."""
        block = self.blocks.rows.get(target)
        line = self.exemption(target, now) if block and block.origin != FORCED else None
        if line is not None:
            self.lift(target, now)
            self.counts.drop(target)
        return line

    def allow(self, target: str, until: float, now: float) -> None:
        self.allowed.put(target, Allowance(until), now)
        self._allowed_networks.add(Network.of(target), target)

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
        if len(self._allowed_networks) != len(self.allowed.rows):
            self.index_allowed()
