"""Counts failures and decides on blocks.

Invariants: no block but a forced one stops an exempt address; an event changes the entries of
its own target alone, and its share in a NETWORK line's count; every table is capped. Times are
seconds on a clock that never steps.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from sshdfilter.addresses import Network
from sshdfilter.core import counts, decisions, rulebook
from sshdfilter.core.blocks import BlockTable
from sshdfilter.core.config import Config
from sshdfilter.core.decisions import Decision
from sshdfilter.core.events import ACCEPTED, FAILED, INVALID, Event
from sshdfilter.core.reasons import reason
from sshdfilter.core.rulebook import AddressLine, Rule
from sshdfilter.core.standing import Standing
from sshdfilter.core.tables import (
    BAN,
    NETWORK,
    RULE,
    SPARING_LOGINS,
    Block,
    Failure,
    Offence,
    Table,
    made,
)
from sshdfilter.core.tallies import Tallies
from sshdfilter.text import FOREVER


class Caps(NamedTuple):
    blocks: int = 200_000
    addresses: int = 100_000  # in each of the other tables


CAPS = Caps()
_NAMED = (FAILED, INVALID)


class Ledger(Standing):
    def __init__(
        self,
        config: Config,
        live: bool,
        caps: Caps = CAPS,
        has_account: Callable[[str], bool] = lambda name: False,
    ) -> None:
        """Where not `live`, an event from a blocked address is one that never reached sshd."""
        super().__init__(config, caps.addresses)
        self.live = live
        self.caps = caps
        self._has_account = has_account
        self.blocks = BlockTable(caps.blocks)
        self.tallies = Tallies(caps.addresses)
        self.offences: Table[Offence] = Table(caps.addresses)
        # Blocked networks from which someone has just logged in, for the driver to open a hole.
        self.to_refit: set[str] = set()
        # The address and the end of the last decision, if that was STOPPED, and the decision.
        self._last_stop: tuple[str, float, Decision] | None = None
        self.tables: dict[str, Table[Any]] = {
            "blocks": self.blocks,
            "counts": self.tallies.main,
            "separate_counts": self.tallies.separate,
            "network_counts": self.tallies.networks,
            "offences": self.offences,
            "visits": self.visits,
            "logins": self.logins,
            "allowed": self.allowed,
        }

    def blocking(self, address: str, now: float) -> list[tuple[str, Block]]:
        """The blocks that stop an address now, its own first."""
        return [
            (target, block)
            for target, block in self.blocks.covering(address, now)
            if not self.why_void(target, block, now)
            and not self.holes(Network.of(address), block, now)
        ]

    def rule_for(self, target: str, event: Event, now: float) -> Rule | None:
        """The rule for a failure, or None if it is not counted."""
        users, kind, user = self.users, event.kind, event.user
        rule = users.rule(kind, user, event.exists)
        if rule is not None and rule.about == rulebook.BAIT and self._has_account(user or ""):
            rule = users.rule(kind, user, exists=True)
        # Trust must not count what would not be counted against a stranger.
        if rule is None or rule.chances == FOREVER:
            return rule
        if target in self.logins.rows and users.trusted and self.trusted(target, now):
            sent = event.password and kind in _NAMED
            rule = (
                users.trusted if sent else users.no_password.keywords.get("TRUSTED", users.trusted)
            )
        elif not event.password and rule.chances and kind in _NAMED:
            rule = users.no_password.rule(kind, user) or rule
        return self._reduced(rule, target, now) if target in self.offences.rows else rule

    def _reduced(self, rule: Rule, target: str, now: float) -> Rule:
        left = self._options.chances_after_block
        if left is None or rule.fixed or not left < rule.chances < FOREVER:
            return rule
        return rule._replace(chances=left, reduced=True) if self.offences.get(target, now) else rule

    def judge(self, event: Event, now: float) -> Decision:
        """Decides on one attempt."""
        address = event.address
        if not self.live:  # most of a replay ends here
            if (last := self._last_stop) and last[0] == address and last[1] > now:
                return last[2]
            if (own := self.blocks.rows.get(address)) and own.until > now:
                return self._stop(address, address, own)
            self._last_stop = None
        line = self.standing(address, now)
        if line is not None and line.exempt:
            return Decision(decisions.EXEMPT, address, Rule(line.line, line.text, FOREVER, None, 0))
        covering = self.blocks.covering(address, now)
        if covering and self.logins.rows and self.has_login(address, now):
            covering = [each for each in covering if each[1].origin not in SPARING_LOGINS]
        if covering and not self.live:
            return self._stop(address, *covering[0])
        if line is not None:
            return self._ban(event, line, now)
        target = self.target_of(address, now)
        if event.kind == ACCEPTED:
            self._visit(target, event.opens, True, now)
            return self._forgive(event, target, covering, now)
        if self.users.trusted and self._options.trust_after and event.opens:
            self._visit(target, True, False, now)
        rule = self.rule_for(target, event, now)
        if rule is None or rule.chances == FOREVER:
            return Decision(decisions.IGNORED, target, rule)
        if covering and not self._counts_during(covering[0][1], rule):
            decision = self._extend(*covering[0], now)
        else:
            decision = self._count(event, target, rule, now)
        if self.users.network and event.password and event.kind in _NAMED:
            wider = self._count_network(event, target, self.users.network, now)
            return decision._replace(network=wider) if wider else decision
        return decision

    def _stop(self, address: str, target: str, block: Block) -> Decision:
        decision = made(Decision, (decisions.STOPPED, target, None, 0, block, (), 0, None))
        self._last_stop = address, block.until, decision
        return decision

    def _counts_during(self, block: Block, rule: Rule) -> bool:
        """Passwords sent just as a lesser block lands must count, or that could go on for ever."""
        lesser = block.origin == RULE and block.rule in self.users.lesser
        return lesser and rule.about == rulebook.PASSWORDS

    def _count(self, event: Event, target: str, rule: Rule, now: float) -> Decision:
        if not event.attempts:  # the attempt has now sent a password
            earlier = self.rule_for(
                target, Event(*event[:3], password=False, exists=event.exists), now
            )
            if earlier is None or earlier == rule:
                return Decision(decisions.IGNORED, target, rule)
            self.tallies.take_back(target, earlier, now)
        counted = self.tallies.add(event, target, rule, self.users.most_chances, now)
        if len(counted) > rule.chances:
            return self._block(event, target, rule, counted, now)
        named = self.users.names.lines and event.attempts and event.user is not None
        if named and (by_names := self._count_names(event, target, now)):
            return by_names
        return made(Decision, (decisions.COUNTED, target, rule, len(counted), None, (), 0, None))

    def _count_names(self, event: Event, target: str, now: float) -> Decision | None:
        """Blocks a target whose failures, in all its counts, are for too many names."""
        failures, names = self.tallies.of(target, now), self.users.names
        if len(failures) <= names.fewest_chances and target not in self.offences.rows:
            return None
        rule = names.rule(event.kind, event.user)
        if rule is None or self.trusted(target, now):
            return None
        rule, oldest = self._reduced(rule, target, now), now - (rule.window or FOREVER)
        latest = {f.user: f for f in failures if f.user is not None and f.time > oldest}
        if len(latest) <= rule.chances:
            return None
        rules = ((each, names.rule(each.kind, each.user)) for each in sorted(latest.values()))
        counted = [each for each, its in rules if its and its.chances < FOREVER]
        too_many = len(counted) > rule.chances
        return self._block(event, target, rule, counted, now) if too_many else None

    def _count_network(self, event: Event, target: str, rule: Rule, now: float) -> Decision | None:
        network = counts.neighbourhood(target)
        if not network or self.blocks.get(network, now) or self.logins.get(target, now):
            return None
        members = self.tallies.add_member(network, target, rule, now)
        if not counts.convicts_network(members, rule):
            return None
        self.tallies.networks.drop(network)
        if self.spares(network, now):  # as it is where a + pattern might match anywhere in it
            return None
        return self._block(event, network, rule, members, now)

    def _block(
        self, event: Event, target: str, rule: Rule, counted: Sequence[Failure], now: float
    ) -> Decision:
        earlier = self.offences.get(target, now)
        offences = earlier.blocks if earlier else 0
        # One name and no password is what a script with a stale key looks like.
        stale_key = rule.about == rulebook.NOPASSWORD and len({f.user for f in counted}) == 1
        grows = not (rule.fixed or stale_key)
        offence = offences + 1 if grows else 1
        seconds = counts.escalated(rule.seconds, offence, self._options) if grows else rule.seconds
        if lesser := self.blocks.get(target, now):
            seconds = max(seconds, lesser.seconds if lesser.origin == RULE else 0)
        origin = NETWORK if rule.about == rulebook.NETWORK else RULE
        why = reason(rule, counted)
        block = made(Block, (now + seconds, seconds, origin, rule.text, why, event.address, now))
        self.blocks.put(target, block, now)
        if not rule.fixed:
            until = block.until + self._options.remember
            self.offences.put(target, made(Offence, (until, offences + grows)), now)
        # Else a guesser could clear its counts by earning a block that does not grow.
        if grows or rule.about == rulebook.NAMES:
            self.tallies.end_all(target, block.until, now)
        else:
            self.tallies.end_one(target, rule, now)
        values = decisions.BLOCKED, target, rule, len(counted), block, counted, offence, None
        return made(Decision, values)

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
        network = counts.neighbourhood(target) if self.users.network else None
        self.tallies.forgive(event, target, network, now)
        kept = self.tallies.of(target, now)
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
            self.tallies.clear(target)
        return why

    def sweep(self, now: float) -> None:
        """Frees what has expired. Readers ignore such entries, so this is only for the space."""
        for table in self.tables.values():
            if table is not self.blocks:
                table.sweep(now)
