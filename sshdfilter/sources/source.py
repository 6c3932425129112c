"""What a log source is, and the channel through which it reports."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

from sshdfilter.core.events import Record
from sshdfilter.sources.lines import LineSplitter
from sshdfilter.sources.reading import Reading
from sshdfilter.system.log import Logger
from sshdfilter.system.loop import Loop, Timer

if TYPE_CHECKING:
    from sshdfilter.sources.held import HeldRecords

# The most that a source reads at once, so that a flood starves nothing else.
CHUNK = 65536
# The seconds that another service's log gets in a turn of the loop, so that SSH never waits for it.
_SHARE = 0.001

# A file is missing for a moment at each rotation, which is not worth a line in the log.
_SETTLE = 1.0


class Source(Protocol):
    """Starts reading when made, never raises for a missing log, and keeps trying to get it back."""

    def check(self) -> None:
        """Brings the channel's fault up to date."""

    def close(self) -> None: ...


class Channel:
    """One source's way to the daemon, for its records and its state."""

    def __init__(
        self,
        loop: Loop,
        log: Logger,
        name: str,
        reading: Reading,
        deliver: Callable[[Record], object],
    ) -> None:
        self.loop = loop
        self.name = name
        self.reading = reading
        self.deliver = self.deliver_whole = deliver  # a line; a message that cannot be a piece
        self._held: HeldRecords | None = None
        if reading.pack and (reading.pack.spans or reading.pack.spans_live):
            from sshdfilter.sources import held

            self._held = held.HeldRecords(loop, reading.pack, deliver, lambda: self.busy)
            self.deliver = self._held.take
        self.fault: str | None = None
        self.skipped = 0
        self.forgeable = False
        self._log = log
        self._logged: str | None = None
        self._timer: Timer | None = None
        self._waiting: deque[tuple[Callable[[str], None], deque[str]]] = deque()

    @property
    def warning(self) -> str | None:
        doubt = self._held.warning if self._held else None
        return doubt and f"logsource {self.name}: {doubt}"

    @property
    def busy(self) -> bool:
        """Whether lines wait for their turn. The source reads no more until they are gone."""
        return bool(self._waiting)

    def work_through(self, lines: list[str], take: Callable[[str], None]) -> None:
        """sshd's lines at once, and another service's a few in each turn."""
        if self.reading.server.sshdname:
            for line in lines:
                self.loop.call(take, line)
        elif lines:
            if not self._waiting:
                self.loop.soon(self._work_on)
            self._waiting.append((take, deque(lines)))

    def _work_on(self) -> None:
        waiting, ends = self._waiting, time.monotonic() + _SHARE
        while waiting:
            take, lines = waiting[0]
            line = lines.popleft()
            if not lines:
                waiting.popleft()
            self.loop.call(take, line)
            if waiting and time.monotonic() >= ends:
                self.loop.soon(self._work_on)
                return

    def report(self, trouble: str | None) -> None:
        """Says why the source cannot be read, or with None that it can."""
        self.fault = trouble and f"logsource {self.name}: {trouble}"
        if self.fault != self._logged and self._timer is None:
            self._timer = self.loop.later(_SETTLE, self._announce)

    def _announce(self) -> None:
        self._timer = None
        if self.fault is None and self._logged:
            self._log.info(f"logsource {self.name} is being read again")
        elif self.fault and self.fault != self._logged:
            self._log.error(self.fault)
        self._logged = self.fault

    def warn_of_raw_lines(self) -> None:
        if not self.forgeable:
            self.forgeable = True
            self._log.warning(
                f"logsource {self.name} has lines without a syslog tag; if they are from sshd -e "
                "or -E, a client can forge them: let sshdfilter start sshd, or use syslog"
            )

    def close(self) -> None:
        self._waiting.clear()
        if self._held:
            self._held.close()
        if self._timer:
            self._timer.cancel()


class Stream:
    """Turns the bytes of one file or pipe into records."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._splitter = LineSplitter()
        self._parser = channel.reading.parser()
        self._accepts = channel.reading.accepts

    def feed(self, data: bytes) -> None:
        self._pass_on(self._splitter.feed(data))

    def finish(self) -> None:
        """For input that has ended for good: its last line may lack a newline."""
        self._pass_on(self._splitter.finish())

    def _pass_on(self, lines: list[str]) -> None:
        channel = self._channel
        channel.skipped += self._splitter.skipped
        self._splitter.skipped = 0
        channel.work_through(lines, self._take)
        if self._parser.raw:
            channel.warn_of_raw_lines()

    def _take(self, line: str) -> None:
        record = self._parser.parse(line)
        if record and (not self._accepts or self._accepts(record.pid)):
            self._channel.deliver(record)
