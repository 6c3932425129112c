"""Feeds logs to the recogniser and the ledger, and tells observers what comes of it."""

from __future__ import annotations

import heapq
from collections.abc import Iterator, Sequence

from sshdfilter.config.model import Config
from sshdfilter.core.decisions import BLOCKED, COUNTED, Decision
from sshdfilter.core.events import Event
from sshdfilter.core.ledger import Ledger
from sshdfilter.packs import recogniser_for
from sshdfilter.replay.order import Log
from sshdfilter.replay.stamps import Stamps
from sshdfilter.sources.formats import LineParser
from sshdfilter.text import FOREVER

# A stamp that goes back further than this is a step of the clock, not a line out of turn.
_STEP = 1800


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
        self.recogniser = recogniser_for(config, resolve=False)
        self.ledger = Ledger(config, live=False)
        self.parsers: list[LineParser] = []
        self.lines = 0
        self.overlap = False
        self.file = ""
        # By the logs' stamps; `first` is None while there has been none.
        self.first: float | None = None
        self.when = 0.0
        # The ledger's clock, which never goes back, and how far it is ahead of the stamps.
        self._now = self._ahead = 0.0
        self._sshdname = config.options["sshdname"]
        self._observers = observers
        self._tracer = tracer
        self._turn_ends = FOREVER

    def run(self, logs: Sequence[Log]) -> None:
        """Logs that overlap in time take turns."""
        waiting = [
            (log.start if log.stamp else 0, rank, self._read(log)) for rank, log in enumerate(logs)
        ]
        self.when = logs[0].start
        while waiting:
            _, rank, reader = heapq.heappop(waiting)
            self.file = logs[rank].file.path
            self._turn_ends = waiting[0][0] if waiting else FOREVER
            if (resumes := next(reader, None)) is not None:
                heapq.heappush(waiting, (resumes, rank, reader))
                self.overlap |= all(log.stamp for log in logs)

    def _read(self, log: Log) -> Iterator[float]:
        """Stops at each record that is later than another log's next, and gives its time."""
        feed, tracer, time_of = self.recogniser.feed, self._tracer, Stamps(log.latest).read
        parser = LineParser(self._sshdname, () if tracer else self.recogniser.idle)
        self.parsers.append(parser)
        done, last_stamp = 0, ""
        for lines in log.batches:
            for number, parts in enumerate(parser.split(lines), done + 1):
                if parts is None:
                    if tracer and lines[number - done - 1].strip():
                        tracer.passed_over(number)
                    continue
                stamp, text, pid, repeat = parts
                if stamp != last_stamp:
                    last_stamp = stamp
                    if (when := time_of(stamp)) is not None:
                        if when > self._turn_ends:
                            yield when
                        self._move_to(when)
                events = feed(text, pid, self._now, repeat)
                if tracer:
                    tracer.read(number, text, self.recogniser.last_pattern)
                for event in events:
                    self._judge(event, number)
            done += len(lines)
            for observer in self._observers:
                observer.pause()
        self.lines += done

    def _move_to(self, when: float) -> None:
        if self.first is None:
            self.first, self._ahead = when, -when
        self.when = when
        now = when + self._ahead
        if now > self._now:
            self._now = now
        elif now < self._now - _STEP:
            self._ahead = self._now - when

    def _judge(self, event: Event, line: int) -> None:
        left = event.attempts
        while left:
            decision, count = self.ledger.judge(event, self._now), 1
            while count < left and decision.outcome == COUNTED:
                event = event._replace(opens=False)
                decision, count = self.ledger.judge(event, self._now), count + 1
            if decision.outcome == BLOCKED:
                self.ledger.expire(self._now)
            elif count == 1:
                count = left
            left -= count
            for observer in self._observers:
                observer.judged(event, decision, count, line, self)
