"""Counts an attempt once, though several parts of a server report it."""

from __future__ import annotations

from collections import OrderedDict
from typing import NamedTuple

# Dovecot sums up a connection when it ends, which may be three minutes after its first guess.
PAIRING_TIME = 300
# A mail client opens several connections together, and each may pass several databases.
BURST_TIME = 2
MOST_ADDRESSES = 5000
MOST_ATTEMPTS = 32  # of one address


class Report(NamedTuple):
    witness: str
    address: str
    user: str | None
    session: str | None
    doubtful: bool  # the server may yet accept the password


class _Attempt(NamedTuple):
    time: float
    first: Report
    witnesses: set[str]


class Witnesses:
    def __init__(self) -> None:
        self._attempts: OrderedDict[str, list[_Attempt]] = OrderedDict()

    def unreported(self, report: Report, count: int, now: float) -> int:
        """How many of the `count` attempts in a report no other witness has reported."""
        known = self._attempts.pop(report.address, [])
        known = [each for each in known if abs(now - each.time) <= PAIRING_TIME]
        for attempt in known:
            if count and report.witness not in attempt.witnesses and _same(attempt.first, report):
                attempt.witnesses.add(report.witness)
                count -= 1
        if report.doubtful and any(_in_burst(each, report, now) for each in known):
            count = 0  # if it was wrong, the server's last word will count it
        known += [_Attempt(now, report, {report.witness}) for _ in range(min(count, MOST_ATTEMPTS))]
        self._attempts[report.address] = known[-MOST_ATTEMPTS:]
        if len(self._attempts) > MOST_ADDRESSES:
            self._attempts.popitem(last=False)
        return count

    def logged_in(self, address: str, user: str | None) -> None:
        """What was only suspected of this user was no attempt, and must not hide a later one."""
        if known := self._attempts.get(address):
            known[:] = [e for e in known if not (e.first.doubtful and e.first.user == user)]


def _same(one: Report, other: Report) -> bool:
    return one.session is None or other.session is None or one.session == other.session


def _in_burst(attempt: _Attempt, report: Report, now: float) -> bool:
    first = attempt.first
    suspected = first.doubtful or report.witness in attempt.witnesses
    return suspected and first.user == report.user and abs(now - attempt.time) < BURST_TIME
