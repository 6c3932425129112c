"""The one way from a record to decisions, which the daemon, `connect` and `replay` all drive."""

from __future__ import annotations

from collections.abc import Sequence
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
    def __init__(self, config: Config, recogniser: Recognising, ledger: Ledger) -> None:
        self.config = config
        self.recogniser = recogniser
        self.ledger = ledger
        self._broken = config.broken

    def take(self, record: Record, now: float) -> list[Judgement]:
        return self.judge(self.recognise(record, now), now)

    def recognise(self, record: Record, now: float) -> Sequence[Event]:
        """The first half of `take`, for a driver that has work to do before the second."""
        return self.recogniser.feed(record.text, record.pid, now, record.repeat)

    def judge(self, events: Sequence[Event], now: float) -> list[Judgement]:
        """Live, an event has one judgement. In a replay, attempts after a block get another."""
        ledger = self.ledger
        judgements: list[Judgement] = []
        for event in events:
            left = event.attempts
            if self._broken or not event.address:
                judgements.append((event, None, left))
                continue
            while left:
                decision, count = ledger.judge(event, now), 1
                while count < left and decision.outcome == COUNTED:
                    event = event._replace(opens=False)
                    decision, count = ledger.judge(event, now), count + 1
                if ledger.live or decision.outcome != BLOCKED:
                    count = left
                left -= count
                judgements.append((event, decision, count))
        return judgements
