"""What the other members report, within this host's caps, and the verdicts that follow.

Pure: it is handed the time. Every table is capped, whatever the stream holds.
"""

from __future__ import annotations

from typing import NamedTuple

from sshdfilter.core.options import Options
from sshdfilter.fleet.adoption import Verdict, too_wide
from sshdfilter.fleet.messages import BLOCK, WITHDRAW, Message, ended_by
from sshdfilter.fleet.rate_limit import RateLimit
from sshdfilter.text import FOREVER

MOST_TARGETS = 100_000
# How long a block outlives the stream that told of it: time for its owner to send it again.
GRACE = 600

_MOST_MEMBERS = 50_000
_SPARE_REPORTS = 4  # kept beyond the quorum, for when one is withdrawn
# A member can claim any number of names, so all of them together get this many times one's rate.
_WHOLE_FLEET = 10
_JITTER = 1  # seconds by which two readings of one message may differ
_NAMED = 3


class _Report(NamedTuple):
    until: float
    host: str
    reason: str


class Reports:
    def __init__(self, options: Options) -> None:
        self._options = options
        self._quorum: int = options.fleet_quorum
        self._reports: dict[str, list[_Report]] = {}  # the last to end comes first
        self._held: dict[str, tuple[float, str]] = {}  # the end and source that the daemon has
        self._changed: set[str] = set()
        self._waiting: dict[str, None] = {}
        self._buckets: dict[str, RateLimit] = {}
        self._pace = RateLimit(_WHOLE_FLEET * options.fleet_rate)
        self._grace_ends = FOREVER

    @property
    def waiting(self) -> int:
        """How many verdicts the rate holds back."""
        return len(self._waiting)

    def held(self, target: str, until: float, source: str) -> None:
        """The daemon has this block from an earlier run."""
        self._held[target] = until, source

    def freed(self, target: str) -> None:
        """The daemon no longer blocks this target, so a report on it may now count."""
        if target in self._held:
            self._held[target] = 0, ""
        self._changed.add(target)

    def start_over(self, now: float) -> None:
        """The stream is read from its start. What it does not bear out ends after `GRACE`."""
        self._grace_ends = end = now + GRACE
        self._buckets.clear()
        for reports in self._reports.values():
            reports[:] = [each._replace(until=min(each.until, end)) for each in reports]

    def take(self, message: Message, stored: float, now: float) -> str | None:
        """`stored` is when the server took the message. Returns why it is refused, if it is."""
        if message.kind != BLOCK:
            for target in ended_by(message):
                self._drop(target, message.host if message.kind == WITHDRAW else None)
            return None
        target, host = message.target, message.host
        until = min(message.until, message.sent + self._options.fleet_max_time)
        if until <= now:
            self._drop(target, host)
            return None
        if option := too_wide(target, self._options):
            return f"{target} from {host} is wider than {option}"
        # By the server's stamps, so that a backlog is judged as it would have been live.
        if not self._bucket(host).take(stored):
            return f"{host} sends more than fleet_rate"
        if target not in self._reports and len(self._reports) >= MOST_TARGETS:
            return f"the fleet already reports {MOST_TARGETS} addresses"
        reports = [each for each in self._reports.get(target, ()) if each.host != host]
        reports.append(_Report(until, host, message.reason))
        self._reports[target] = sorted(reports, reverse=True)[: self._quorum + _SPARE_REPORTS]
        self._changed.add(target)
        return None

    def _bucket(self, host: str) -> RateLimit:
        if host not in self._buckets:
            if len(self._buckets) >= _MOST_MEMBERS:
                self._buckets.clear()
            self._buckets[host] = RateLimit(self._options.fleet_rate)
        return self._buckets[host]

    def _drop(self, target: str, host: str | None) -> None:
        reports = self._reports.get(target, [])
        reports[:] = [each for each in reports if host not in (None, each.host)]
        if not reports:
            self._reports.pop(target, None)
            self._waiting.pop(target, None)
        if target in self._held or reports:
            self._changed.add(target)
        else:
            self._changed.discard(target)

    def _verdict(self, target: str, now: float) -> Verdict | None:
        agreed = self._reports.get(target, [])[: self._quorum]
        if len(agreed) < self._quorum or agreed[-1].until <= now:
            return None
        source = ", ".join(sorted(each.host for each in agreed)[:_NAMED])
        source += f" and {len(agreed) - _NAMED} more" if len(agreed) > _NAMED else ""
        return Verdict(target, agreed[-1].until, source, agreed[0].reason)

    def verdicts(self, now: float) -> list[Verdict]:
        """What the daemon has yet to hear. Lifts never wait; of the rest, the newest go first."""
        if now >= self._grace_ends:
            self._grace_ends = FOREVER
            self._changed.update(self._held)
        news = []
        changed, self._changed = self._changed, set()
        for target in changed:
            verdict = self._verdict(target, now)
            until, source = self._held.get(target, (0, ""))
            self._waiting.pop(target, None)
            if verdict is None:
                if self._held.pop(target, None):
                    news.append(Verdict(target, 0, "", ""))
            elif verdict.source != source or abs(verdict.until - until) > _JITTER:
                self._waiting[target] = None
        while self._waiting and self._pace.take(now):
            if verdict := self._verdict(self._waiting.popitem()[0], now):
                self._held[verdict.target] = verdict.until, verdict.source
                news.append(verdict)
        return news

    def sweep(self, now: float) -> None:
        """Frees what has ended."""
        for target in [key for key, reports in self._reports.items() if reports[0].until <= now]:
            self._drop(target, None)
