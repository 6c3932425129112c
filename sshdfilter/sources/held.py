"""Delays a live log's records until those that a client may have written can be left out."""

from __future__ import annotations

import time
from collections.abc import Callable

from sshdfilter.core.events import Record
from sshdfilter.core.line_breaks import LineBreakFilter
from sshdfilter.core.service_pack import ServicePack
from sshdfilter.system.loop import Loop, Timer

# Two pauses without a record have a turn of the loop between them, in which the source is read.
_PAUSE = 0.002
_QUIET_PAUSES = 2
_WARNING_TIME = 3600


class HeldRecords:
    def __init__(
        self,
        loop: Loop,
        pack: ServicePack,
        deliver: Callable[[Record], object],
        busy: Callable[[], bool],
    ) -> None:
        """`busy` says whether lines have been read that are still to come here."""
        self._loop = loop
        self._deliver = deliver
        self._busy = busy
        self._filter: LineBreakFilter[Record] = LineBreakFilter(pack, live=True)
        self._timer: Timer | None = None
        self._quiet = 0
        self._doubted, self._warn_until = 0, 0.0

    @property
    def warning(self) -> str | None:
        if time.monotonic() >= self._warn_until:
            return None
        return (
            f"wrong passwords left out, since a client may have forged their lines: {self._doubted}"
            '; see "Line breaks from the client" in service-packs.md'
        )

    def take(self, record: Record) -> None:
        self._quiet = 0
        self._pass_on(self._filter.add(record.text, record, time.monotonic()))

    def _release(self) -> None:
        self._timer = None
        self._quiet = 0 if self._busy() else self._quiet + 1
        drained = self._quiet > _QUIET_PAUSES
        self._pass_on(self._filter.release(time.monotonic()) if drained else [])

    def _pass_on(self, records: list[Record]) -> None:
        due = self._filter.due
        if self._filter.doubted:
            now = time.monotonic()
            self._doubted = self._filter.doubted + (self._doubted if now < self._warn_until else 0)
            self._filter.doubted, self._warn_until = 0, now + _WARNING_TIME
        if due is not None and self._timer is None:
            self._timer = self._loop.later(max(due - time.monotonic(), _PAUSE), self._release)
        for record in records:
            self._loop.call(self._deliver, record)

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
