"""Keeps the database in step with the ledger. While it cannot, the changes wait in memory."""

from __future__ import annotations

import os
import socket
import time
from collections import deque
from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any, NamedTuple

from sshdfilter.core.ledger import Ledger
from sshdfilter.state import database, writer
from sshdfilter.state.history import Entry
from sshdfilter.system.channel import Channel
from sshdfilter.system.clock import Clock
from sshdfilter.system.log import Logger
from sshdfilter.system.loop import Loop, Timer

_BATCH = 2000  # rows of one table in a turn of the loop
_MOST_UNANSWERED = 1000
_MOST_HISTORY = 10_000
_RETRY = 5
_LINGER = 10
_SLOW = 15
_SO_SNDBUFFORCE = 32


class _Sent(NamedTuple):
    when: float
    batch: dict[str, Any]
    waiting: list[Callable[[], object]]


class Store:
    def __init__(self, loop: Loop, log: Logger, path: str, ledger: Ledger, clock: Clock) -> None:
        self.path = path
        self.meta: dict[str, Any] = {}
        self.usable = False  # once loaded; never, for a file that must be left alone
        self._loop = loop
        self._log = log
        self._ledger = ledger
        self._clock = clock
        self._fault: str | None = None
        self._lock: int | None = None
        self._channel: Channel | None = None
        self._retry: Timer | None = None
        self._rest: Timer | None = None
        self._sent: deque[_Sent] = deque()
        self._history: deque[Entry] = deque(maxlen=_MOST_HISTORY)
        self._forget: list[str] = []
        self._new_meta: set[str] = set()
        self._waiting: list[Callable[[], object]] = []

    @property
    def fault(self) -> str | None:
        if self._sent and time.monotonic() - self._sent[0].when > _SLOW:
            return self._fault or f"writes to {self.path} hang; check the disk"
        return self._fault

    @property
    def idle(self) -> bool:
        return not self._sent and (self._fault is not None or not self._unsaved())

    def open(self, lock: int | None) -> None:
        """Loads the ledger."""
        self._lock = lock
        try:
            # A full disk leaves an empty file, and opening that would fail for want of room.
            if os.path.exists(self.path) and os.path.getsize(self.path):
                with closing(database.connect(self.path)) as db, database.faults(self.path):
                    self.meta = database.read_meta(db)
                    if "clock" in self.meta:
                        self._clock.resume(self.meta["clock"])
                    database.load(db, self._ledger)
        except database.StateFault as error:
            self._fail(str(error))
            for table in self._ledger.tables.values():
                table.changed = None
            return
        self.usable = True
        for table in self._ledger.tables.values():
            table.changed = set()

    def _start_writer(self) -> Channel | None:
        try:
            with database.faults(self.path):
                pid, link = writer.fork(self.path, self._lock)
        except database.StateFault as error:
            self._take_back([], str(error))
            return None
        # What fits in here is safe from a kill -9 of the daemon.
        with suppress(OSError):
            link.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, 4 << 20)
        self._loop.on_exit(pid, lambda _: None)
        self._channel = Channel(self._loop, link, self._answered, self._writer_died, self.flush)
        return self._channel

    def _end_writer(self) -> None:
        if self._channel:
            self._channel.close()
        self._channel = None

    def note(self, entry: Entry) -> None:
        self._history.append(entry)

    def forget(self, target: str) -> None:
        self.flush()  # so that what is forgotten is not written afterwards
        self._forget.append(target)

    def set_meta(self, key: str, value: object) -> None:
        self.meta[key] = value
        self._new_meta.add(key)

    def _unsaved(self) -> bool:
        tables = self._ledger.tables.values()
        others = self._history or self._forget or self._new_meta or self._waiting
        return bool(others) or any(table.changed for table in tables)

    def sync(self, done: Callable[[], object]) -> None:
        """Calls back when all so far is on disk, or `fault` says why not."""
        if self.fault or not self.usable:
            self._loop.soon(done)
        else:
            self._waiting.append(done)
            self.flush()

    def flush(self) -> None:
        channel = self._channel
        if (channel and channel.busy) or self._retry or len(self._sent) > _MOST_UNANSWERED:
            self._bound_backlog()
        elif self.usable and self._unsaved() and (channel := channel or self._start_writer()):
            batch: dict[str, Any] = {"rows": database.changes(self._ledger, _BATCH)}
            batch["meta"] = {key: self.meta[key] for key in self._new_meta}
            batch["meta"]["clock"] = self._clock.reading()
            batch["history"], batch["forget"] = list(self._history), self._forget
            self._history.clear()
            self._forget, self._new_meta = [], set()
            waiting, self._waiting = self._waiting, []
            if self._unsaved():
                waiting, self._waiting = [], waiting
                self._loop.soon(self.flush)
            self._sent.append(_Sent(time.monotonic(), batch, waiting))
            channel.send(batch)

    def _bound_backlog(self) -> None:
        # Only deletions can outnumber a table. A row that stays behind still expires.
        for table in self._ledger.tables.values():
            if table.changed and len(table.changed) > 2 * table.cap + len(table.rows):
                table.changed &= table.rows.keys()

    def _answered(self, answer: dict[str, Any]) -> None:
        answered = [self._sent.popleft() for _ in range(answer["batches"])]
        # An idle daemon is the smaller for having no writer.
        if self._rest:
            self._rest.cancel()
        self._rest = self._loop.later(_LINGER, lambda: None if self._sent else self._end_writer())
        if answer["fault"]:
            self._take_back(answered, answer["fault"])
            return
        if self._fault and not self._retry:
            self._fault = None
            self._log.info(f"{self.path} is being written again")
        for sent in answered:
            for done in sent.waiting:
                done()
        self.flush()

    def _writer_died(self) -> None:
        self._channel = None
        unanswered, self._sent = list(self._sent), deque()
        if unanswered:
            self._take_back(unanswered, f"the process that writes {self.path} died")

    def _take_back(self, failed: list[_Sent], why: str) -> None:
        self._fail(why)
        self._retry = self._retry or self._loop.later(_RETRY, self._try_again)
        waiting, self._waiting = self._waiting, []
        later = list(self._history)
        self._history.clear()
        for _, batch, theirs in failed:
            for name, entries in batch["rows"].items():
                table = self._ledger.tables[name]
                table.changed = table.changed or set()
                table.changed.update(entries)
            self._history.extend(batch["history"])
            self._forget += batch["forget"]
            self._new_meta.update(batch["meta"].keys() & self.meta.keys())
            waiting += theirs
        self._history.extend(later)
        for done in waiting:
            done()

    def _try_again(self) -> None:
        self._retry = None
        self.set_meta("clock", self._clock.reading())
        self.flush()

    def _fail(self, why: str) -> None:
        if why != self._fault:
            self._log.error(f"{why}; continuing with the state in memory only")
        self._fault = why

    def finish(self, timeout: float) -> None:
        """Saves what is left, with one more try after a fault, and ends the writer."""
        if self._retry:
            self._retry.cancel()
            self._try_again()
        self.flush()
        self._loop.run(lambda: self.idle, timeout)
        self.close()

    def close(self) -> None:
        self.usable = False
        if self._retry:
            self._retry.cancel()
        self._end_writer()
