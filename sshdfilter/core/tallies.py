"""The failures held against each target: in one main count, and in those of certain lines.

It says what a rule counts. Whether that is too much is for the ledger to decide.
"""

from __future__ import annotations

from collections.abc import Sequence
from operator import attrgetter, indexOf

from sshdfilter.core import counts
from sshdfilter.core.counts import Failures
from sshdfilter.core.events import FAILED, Event
from sshdfilter.core.rulebook import NOPASSWORD, Rule
from sshdfilter.core.tables import Failure, Table, Tally, made

_ADDRESS = attrgetter("address")


def _keep(
    table: Table[Tally], target: str, tally: Tally, kept: Sequence[Failure], now: float
) -> None:
    if not kept:
        table.drop(target)
    elif kept != tally.failures:
        table.put(target, Tally(tally.until, tuple(kept)), now)


class Tallies:
    def __init__(self, cap: int) -> None:
        self.main: Table[Tally] = Table(cap)
        self.separate: Table[Tally] = Table(cap)
        # Fewer, since each may have dozens of members.
        self.networks: Table[Tally] = Table(max(cap // 10, 1))

    def of(self, target: str, now: float) -> Failures:
        main, separate = self.main.get(target, now), self.separate.get(target, now)
        return (main.failures if main else ()) + (separate.failures if separate else ())

    def add(self, event: Event, target: str, rule: Rule, most_chances: int, now: float) -> Failures:
        """Notes a failure, and gives all that its rule now counts."""
        failure = counts.failure_of(event, now, rule.count_name)
        if rule.count_name:
            return self._add_separately(failure, target, rule, now)
        tally, window = self.main.get(target, now), rule.window
        failures = (
            counts.with_failure(tally.failures, failure, most_chances) if tally else (failure,)
        )
        span = window if window and window > rule.seconds else rule.seconds
        self.main.put(target, made(Tally, (now + span, failures)), now)
        if window and failures[0].time <= now - window:
            return tuple(each for each in failures if each.time > now - window)
        return failures

    def _add_separately(self, failure: Failure, target: str, rule: Rule, now: float) -> Failures:
        tally, until = self.separate.get(target, now), now + (rule.window or rule.seconds)
        if tally is None:
            self.separate.put(target, Tally(until, (failure,)), now)
            return (failure,)
        own, others = counts.split(tally.failures, rule, now)
        if rule.about == NOPASSWORD:
            counts.add_to_burst(own, failure)
        else:
            own.append(failure)
        self.separate.put(target, Tally(max(tally.until, until), (*others, *own)), now)
        return tuple(each for each in own if each.attempts)

    def add_member(self, network: str, member: str, rule: Rule, now: float) -> Failures:
        """Notes a wrong password. Each member has one failure, which stands for all of its own."""
        tally, span = self.networks.get(network, now), rule.window or rule.seconds
        others, sent = tally.failures if tally else (), 1
        while others and others[0].time <= now - span:
            others = others[1:]
        if member in map(_ADDRESS, others):
            place = indexOf(map(_ADDRESS, others), member)
            sent += others[place].attempts
            others = others[:place] + others[place + 1 :]
        members = (*others, made(Failure, (now, member, FAILED, None, "", sent)))
        self.networks.put(network, made(Tally, (now + span, members)), now)
        return members

    def take_back(self, target: str, rule: Rule, now: float) -> None:
        """Removes the newest attempt from a rule's separate count."""
        if tally := self.separate.get(target, now):
            left = counts.without_last(tally.failures, rule.count_name)
            _keep(self.separate, target, tally, left, now)

    def forgive(self, login: Event, target: str, network: str | None, now: float) -> None:
        for table in (self.main, self.separate):
            if tally := table.get(target, now):
                _keep(table, target, tally, counts.unforgiven(tally.failures, login), now)
        if network and (tally := self.networks.get(network, now)):
            others = tuple(each for each in tally.failures if each.address != target)
            _keep(self.networks, network, tally, others, now)

    def end_one(self, target: str, rule: Rule, now: float) -> None:
        """Empties a rule's separate count alone."""
        if tally := self.separate.get(target, now):
            _keep(self.separate, target, tally, counts.split(tally.failures, rule, now)[1], now)

    def end_all(self, target: str, until: float, now: float) -> None:
        """The main count stays until then, for a login that lifts the block to forgive in part."""
        self.separate.drop(target)
        if (tally := self.main.get(target, now)) and tally.until > until:
            self.main.put(target, made(Tally, (until, tally.failures)), now)

    def clear(self, target: str) -> None:
        for table in (self.main, self.separate, self.networks):
            table.drop(target)
