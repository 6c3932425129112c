"""Feeds logs to the engine, and tells observers what comes of it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import closing
from typing import TYPE_CHECKING

from sshdfilter.config.packs import recogniser_for
from sshdfilter.core.config import Config
from sshdfilter.core.decisions import BLOCKED, Decision
from sshdfilter.core.engine import Engine
from sshdfilter.core.events import Event
from sshdfilter.core.ledger import Ledger
from sshdfilter.core.recogniser import Recogniser
from sshdfilter.replay.ahead import ahead, spare_core
from sshdfilter.replay.order import Log
from sshdfilter.replay.reader import Progress, Reader, Row
from sshdfilter.text import FOREVER

if TYPE_CHECKING:
    from sshdfilter.core.service_recogniser import ServiceRecogniser

# A stamp that goes back further than this is a step of the clock, not a line out of turn.
_STEP = 1800
# In bytes. Less than this is read before a second process would have started.
_SHORT = 100_000


def recogniser_of(config: Config) -> Recogniser | ServiceRecogniser:
    if not config.pack:
        return recogniser_for(config, resolve=False)
    from sshdfilter.core.service_recogniser import ServiceRecogniser

    return ServiceRecogniser(config.pack)


class Observer:
    def judged(self, event: Event, decision: Decision, count: int, line: int, run: Replay) -> None:
        """`count` attempts of the event have met one fate. `decision` is on the last of them."""

    def read(self, line: int, text: str, pattern: str | None) -> None:
        """For the tracer alone: a message of the server, and the pattern that knows it."""

    def passed_over(self, line: int) -> None:
        """For the tracer alone: any other line."""

    def pause(self) -> None:
        """More input may be a long time coming."""


class Replay:
    def __init__(
        self, config: Config, observers: Sequence[Observer], tracer: Observer | None = None
    ) -> None:
        self.recogniser = recogniser_of(config)
        self._sshds = self.recogniser if isinstance(self.recogniser, Recogniser) else None
        self.engine = Engine(config, self.recogniser, Ledger(config, live=False))
        self.progress = Progress()
        self.rank = 0  # of the log in hand
        # By the logs' stamps; `first` is None while there has been none.
        self.first: float | None = None
        self.when = 0.0
        # The ledger's clock, which never goes back, and how far it is ahead of the stamps.
        self._now = self._ahead = 0.0
        self._line = 0  # the last that was a record
        self._observers = observers
        self._tracer = tracer

    def run(self, logs: Sequence[Log], advance: Callable[[float], None]) -> None:
        """`advance` is told of the bytes as they are read."""
        self.when = logs[0].start
        batches = Reader(logs, self.recogniser, self.engine.config, bool(self._tracer)).batches()
        long = sum(FOREVER if log.file.size is None else log.file.size for log in logs) > _SHORT
        if long and not self._tracer and spare_core():
            batches = ahead(batches)
        with closing(batches):
            for rows, progress in batches:
                self._take(rows)
                for observer in self._observers:
                    observer.pause()
                advance(progress.consumed - self.progress.consumed)
                self.progress = progress
        self._judge_overdue(FOREVER)
        for observer in self._observers:
            observer.pause()

    def _take(self, rows: list[Row]) -> None:
        take, tracer, last = self.recogniser.take, self._tracer, None
        for rank, line, when, text, pid, repeat, match in rows:
            if when != last and when is not None:
                self._move_to(last := when)
            if tracer and not text:
                tracer.passed_over(line)
                continue
            self.rank, self._line = rank, line
            events = take(match, text, pid, self._now, repeat)
            if tracer:
                tracer.read(line, text, self.recogniser.last_pattern)
            if events:
                self._judge(events)

    def _judge(self, events: Sequence[Event]) -> None:
        for event, decision, count in self.engine.judge(events, self._now):
            assert decision is not None
            if decision.outcome == BLOCKED:
                self.engine.ledger.blocks.expire(self._now)
            for observer in self._observers:
                observer.judged(event, decision, count, self._line, self)

    def _judge_overdue(self, until: float) -> None:
        """Failures that only PAM told of, each at the time when the daemon would count it."""
        when, sshds = self.when, self._sshds
        while sshds and (due := sshds.pam.next_due) <= until and due != FOREVER:
            self._now = max(due, self._now)
            self.when = self._now - self._ahead
            self._judge(sshds.overdue(self._now))
        self.when = when

    def _move_to(self, when: float) -> None:
        if self.first is None:
            self.first, self._ahead = when, -when
        now = when + self._ahead
        if now > self._now:
            if self._sshds and self._sshds.pam.next_due <= now:
                self._judge_overdue(now)
            self._now = now
        elif now < self._now - _STEP:
            self._ahead = self._now - when
        self.when = when
