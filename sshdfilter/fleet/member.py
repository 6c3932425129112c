"""Keeps the daemon in step with the server. `link` describes what the two say to each other."""

from __future__ import annotations

import json
import random
import select
import socket
from collections.abc import Iterator
from contextlib import closing
from typing import Any

from sshdfilter.core.options import Options
from sshdfilter.errors import Fault
from sshdfilter.fleet.bookmark import Bookmark
from sshdfilter.fleet.child import BEAT
from sshdfilter.fleet.hub import PAGE, PATIENCE, Entry, Hub, Refused, order
from sshdfilter.fleet.messages import UNBLOCK, Malformed, fields_of, parse
from sshdfilter.fleet.outbox import Outbox
from sshdfilter.fleet.reports import Reports
from sshdfilter.fleet.trim import trim
from sshdfilter.system.channel import encode
from sshdfilter.system.clock import Clock
from sshdfilter.system.loop import back_off
from sshdfilter.text import FOREVER

_TRIM_EVERY = 3600
_SWEEP_EVERY = 60
_NOTICE_LASTS = 600
_BATCH = 100
_PACED_NAP = 0.1


class Member:
    def __init__(self, daemon: socket.socket) -> None:
        self._daemon = daemon
        self._unread = b""
        self._clock = Clock()
        self._briefed = False
        while not self._briefed:
            self._hear()
        self._bookmark = Bookmark()
        self._reports.start_over(self._clock.now())
        self._offset = 0.0  # of the server's clock from ours
        self._round_trip = 0.0
        self._caught_up = False
        self._may_send = True
        self._failures = 0
        self._notices: dict[str, tuple[float, str]] = {}
        self._trimming: Iterator[None] | None = None
        self._next_trim = self._next_sweep = 0.0
        self._state: dict[str, Any] = dict.fromkeys(("received", "malformed", "refused"), 0)

    def _hear(self) -> None:
        if not (data := self._daemon.recv(1 << 20)):
            raise EOFError
        *lines, self._unread = (self._unread + data).split(b"\n")
        for kind, *details in (note for line in lines for note in json.loads(line)):
            if kind == "order":
                given, self._name, reading, self._service = details
                # The daemon sends all of the fleet's options, and no other is read here.
                self._options = Options._make(map(given.get, Options._fields))
                self._clock.resume(reading)
                self._reports = Reports(self._options)
                self._outbox = Outbox(self._name, self._options.fleet_rate)
            elif kind == "own":
                self._outbox.blocked(*details)
            elif kind == "held":
                self._reports.held(*details)
            elif kind == "free":
                self._outbox.freed(details[0], self._clock.now())
                self._reports.freed(*details)
            elif kind == "pardon":
                self._outbox.pardoned(*details)
            elif kind == "briefed":
                self._briefed = True

    def _say(self, **news: object) -> None:
        self._daemon.sendall(encode(news))

    def _notice(self, topic: str, text: str) -> None:
        self._notices[topic] = self._clock.now() + _NOTICE_LASTS, text

    def _tell_state(self, **changes: object) -> None:
        now = self._clock.now()
        notices = {topic: text for topic, (until, text) in self._notices.items() if until > now}
        self._state.update(changes, unsent=self._outbox.unsent, notices=notices)
        self._say(state=self._state)

    def _tell_verdicts(self) -> None:
        # Half a backlog may hold a block whose unblock is in the other half.
        if self._caught_up:
            if overruled := self._outbox.overruled():
                self._say(overruled=overruled)
            backlog = self._reports.waiting
            verdicts = self._reports.verdicts(self._clock.now())
            quiet = backlog + len(verdicts) > _BATCH
            for start in range(0, len(verdicts), _BATCH):
                self._say(verdicts=verdicts[start : start + _BATCH], quiet=quiet)

    def run(self) -> None:
        while True:
            try:
                with closing(Hub(self._options, self._service)) as hub:
                    while True:
                        self._follow(hub)
            except Fault as fault:
                self._trimming = None
                self._tell_state(fault=str(fault), delay=None)
            # At random, so that a fleet does not come back as one.
            end = self._clock.now() + back_off(self._failures) * random.uniform(0.5, 1)
            self._failures += 1
            while (left := end - self._clock.now()) > 0:
                if select.select([self._daemon], [], [], left)[0]:
                    self._hear()
                self._tell_verdicts()

    def _check(self, hub: Hub) -> bool:
        """Reads the server's clock, and starts over if the stream is not the one that we know."""
        before, theirs, after = self._clock.now(), hub.time(), self._clock.now()
        # Just as it answered: any wait for a busy server came before that.
        self._offset, self._round_trip = theirs - after, after - before
        if hub.notice:
            self._notice("password", hub.notice)
        if self._bookmark.holds(hub):
            return True
        self._bookmark = Bookmark()
        self._reports.start_over(after)
        self._outbox.start_over()
        self._caught_up, self._trimming = False, None
        return False

    def _catch_up(self, hub: Hub) -> None:
        self._caught_up = False
        self._check(hub)
        last = order(hub.last())
        while order(self._bookmark.cursor) < last and (page := hub.page(self._bookmark.cursor)):
            self._take(page)
            self._tell_state(fault=None, delay=None)
        while select.select([self._daemon], [], [], 0)[0]:
            self._hear()
        self._caught_up = self._may_send = True
        self._tell_verdicts()
        self._outbox.reconcile(self._clock.now())

    def _follow(self, hub: Hub) -> None:
        """Returns when the stream has to be read afresh."""
        self._catch_up(hub)
        self._tell_state(fault=None, delay=self._round_trip)
        while True:
            beat = self._clock.now() + BEAT
            while (left := beat - self._clock.now()) > 0.001:
                hub.listen(self._bookmark.cursor, left)
                self._await_news(hub, beat + PATIENCE)
                self._take(page := hub.news())
                self._tell_verdicts()
                stored = page[-1].stored - self._offset if len(page) == PAGE else FOREVER
                self._tell_state(delay=max(self._clock.now() - stored, self._round_trip))
            if not self._beat(hub):
                return

    def _await_news(self, hub: Hub, deadline: float) -> None:
        while True:
            self._publish(hub)
            self._trim(hub)
            nap = left = max(deadline - self._clock.now(), 0)
            if self._trimming:
                nap = 0
            elif self._reports.waiting or (self._outbox.unsent and self._may_send):
                nap = min(left, _PACED_NAP)
            ready = select.select([self._daemon.fileno(), hub.fileno()], [], [], nap)[0]
            if self._daemon.fileno() in ready:
                self._hear()
            if hub.fileno() in ready:
                return
            if not left:
                raise Fault(f"no answer within {PATIENCE}s")
            self._tell_verdicts()

    def _beat(self, hub: Hub) -> bool:
        now = self._clock.now()
        self._failures, self._may_send = 0, True
        if now >= self._next_sweep:
            self._next_sweep = now + _SWEEP_EVERY
            self._reports.sweep(now)
            self._outbox.sweep(now)
        return self._check(hub)

    def _take(self, page: list[Entry]) -> None:
        now, pardons = self._clock.now(), []
        for entry in page:
            self._bookmark.cursor = entry.id
            stored = min(entry.stored - self._offset, now)
            try:
                message = parse(entry.fields, self._offset, stored)
            except Malformed as error:
                self._drop("malformed", f"dropped a malformed message ({error})", stored)
                continue
            ours = message.host == self._name
            if ours and self._caught_up and not self._outbox.expects(entry.id):
                self._notice("name", f"another member is also called {self._name}; set fleet_name")
            if pardon := self._outbox.read(entry.id, message, stored):
                pardons.append(pardon)
            self._state["received"] += not ours
            if (not ours or message.kind == UNBLOCK) and (
                why := self._reports.take(message, stored, now)
            ):
                self._drop("refused", f"refused a block: {why}", stored)
        if page:
            self._bookmark.saw(page[-1].id)
        if pardons:
            self._say(delivered=pardons)

    def _drop(self, counter: str, why: str, stored: float) -> None:
        self._state[counter] += 1
        self._notices[counter] = stored + _NOTICE_LASTS, why

    def _publish(self, hub: Hub) -> None:
        while self._may_send and (messages := self._outbox.due(self._clock.now(), _BATCH)):
            try:
                outcomes = hub.add([fields_of(message, self._offset) for message in messages])
            except Fault:
                for message in messages:
                    self._outbox.failed(message)
                raise
            self._notices.pop("send", None)
            for message, outcome in zip(messages, outcomes):
                if isinstance(outcome, Refused):
                    # A full server, or a user who may only read: the others' blocks still come.
                    self._may_send = False
                    self._outbox.failed(message)
                    self._notice("send", f"cannot send: {outcome}")
                else:
                    self._outbox.sent(outcome, message)
                    self._bookmark.saw(outcome)
            self._tell_state()

    def _trim(self, hub: Hub) -> None:
        try:
            if self._clock.now() >= self._next_trim:
                self._next_trim = self._clock.now() + _TRIM_EVERY * random.uniform(1, 1.2)
                self._trimming = trim(hub) if hub.claim_trim(_TRIM_EVERY) else None
            if self._trimming and next(self._trimming, True):
                self._trimming = None
        except Refused as refused:
            self._trimming = None
            self._notice("trim", f"cannot trim the stream: {refused}")
