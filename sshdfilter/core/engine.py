"""The one way from a record to decisions, which the daemon, `connect` and `replay` all drive."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Optional, Protocol

from sshdfilter.core.config import Config
from sshdfilter.core.decisions import BLOCKED, COUNTED, Decision
from sshdfilter.core.events import Event, Record
from sshdfilter.core.ledger import Ledger

# An event, the decision on the last of some of its attempts, and how many those are. There is no
# decision under a broken rulebook, nor on an event that has only a host name.
Judgement = tuple[Event, Optional[Decision], int]


class Recognising(Protocol):
    """SSH's recogniser, or another service's."""

    unrecognised: int
    last_pattern: str | None

    def feed(self, text: str, pid: int | None, now: float, repeat: int, /) -> Sequence[Event]: ...


class Engine:
    def __init__(
        self,
        config: Config,
        recogniser: Recognising,
        ledger: Ledger,
        counts: Callable[[Event], bool] | None = None,
    ) -> None:
        """An event that `counts` refuses gets no judgement, and leaves the ledger as it is."""
        self.config = config
        self.recogniser = recogniser
        self.ledger = ledger
        self._counts = counts
        self._broken = config.broken

    def take(self, record: Record, now: float) -> list[Judgement]:
        events = self.recogniser.feed(record.text, record.pid, now, record.repeat)
        return self.judge(events, now) if events else []

    def judge(self, events: Sequence[Event], now: float) -> list[Judgement]:
        """The second half of `take`, for a driver that has work to do before it.

        Live, an event has one judgement. In a replay, attempts after a block get another.
        A judgement on no attempts is on a password that has followed one, or on its network.
        """
        ledger, counts = self.ledger, self._counts
        judgements: list[Judgement] = []
        for event in events:
            if counts and not counts(event):
                continue
            left = event.attempts
            if not left and (self._broken or not ledger.users.minds_passwords):
                continue
            if self._broken or not event.address:
                judgements.append((event, None, left))
                continue
            while True:
                decision, count = ledger.judge(event, now), left
                if left > 1:
                    decision, count = self._repeat(event, decision, left, now)
                if count or decision.outcome in (COUNTED, BLOCKED):
                    judgements.append((event, decision, count))
                if decision.network:
                    judgements.append((event, decision.network, 0))
                left -= count
                if not left:
                    break
        return judgements

    def _repeat(
        self, event: Event, decision: Decision, left: int, now: float
    ) -> tuple[Decision, int]:
        """Goes on with a repeated attempt, and says how many met the last decision's fate."""
        event, count = event._replace(opens=False), 1
        while count < left and decision.outcome == COUNTED and not decision.network:
            decision, count = self.ledger.judge(event, now), count + 1
        blocked = decision.outcome == BLOCKED or decision.network
        return decision, count if blocked and not self.ledger.live else left
