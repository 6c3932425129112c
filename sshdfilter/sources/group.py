"""Every `logsource` of a rulebook, joined into one flow of records."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from sshdfilter.core.events import Record
from sshdfilter.core.options import JOURNAL, STANDARD_INPUT, WRAPPER, Options
from sshdfilter.system.log import Logger
from sshdfilter.system.loop import Loop

# Each kind of source is imported when a rulebook names it: the wrapper alone pays for none.
if TYPE_CHECKING:
    from sshdfilter.sources.duplicates import Duplicates
    from sshdfilter.sources.lineage import Lineage
    from sshdfilter.sources.source import Channel, Source


class Sources:
    def __init__(
        self,
        loop: Loop,
        log: Logger,
        options: Options,
        deliver: Callable[[Record], None],
        on_end: Callable[[], None],
    ) -> None:
        self._on_end = on_end
        self._deliver = deliver
        self._names = list(dict.fromkeys(options.logsource))
        self._echo = os.getpid() if WRAPPER in self._names else 0
        self._sources: dict[Channel, Source] = {}
        self._duplicates: Duplicates | None = None
        self._lineage: Lineage | None = None
        if len(self._names) > 1:
            from sshdfilter.sources import duplicates

            self._duplicates = duplicates.Duplicates(len(self._names))
        if options.logpid and self._names != [WRAPPER]:
            from sshdfilter.sources import lineage

            self._lineage = lineage.Lineage(loop, log, options.logpid)
        for index, name in enumerate(self._names):
            if name != WRAPPER:
                from sshdfilter.sources import source

                plain = self._duplicates is None and self._lineage is None
                take = deliver if plain else partial(self._from_log, index)
                channel = source.Channel(loop, log, name, options.sshdname, take)
                self._sources[channel] = self._open(channel)

    def _open(self, channel: Channel) -> Source:
        if channel.name == STANDARD_INPUT:
            from sshdfilter.sources.stdin import StandardInput

            return StandardInput(channel, lambda: self._input_ended(channel))
        if channel.name == JOURNAL:
            from sshdfilter.sources.journal import Journal

            return Journal(channel)
        from sshdfilter.sources.fifo import Fifo, is_fifo

        if is_fifo(channel.name):
            return Fifo(channel)
        from sshdfilter.sources.followed import FollowedFile

        def became_fifo() -> None:
            self._sources[channel].close()
            self._sources[channel] = Fifo(channel, backlog=True)

        return FollowedFile(channel, became_fifo)

    def _input_ended(self, channel: Channel) -> None:
        if len(self._names) == 1:
            self._on_end()
        else:
            channel.report("standard input has ended; restart the filter and what fed it")

    def from_sshd(self, record: Record) -> None:
        """Takes a record of the sshd that we started."""
        self._pass_on(self._names.index(WRAPPER) if self._duplicates else 0, record)

    def _from_log(self, index: int, record: Record) -> None:
        # A log that goes by the sender's credentials has our pid on what we passed on for sshd.
        if record.pid != self._echo and (not self._lineage or self._lineage.accepts(record.pid)):
            self._pass_on(index, record)

    def _pass_on(self, index: int, record: Record) -> None:
        if self._duplicates is None:
            self._deliver(record)
        elif news := self._duplicates.news(index, record, time.monotonic()):
            self._deliver(record._replace(repeat=news))

    def faults(self) -> list[str]:
        for source in list(self._sources.values()):
            source.check()
        faults = [channel.fault for channel in self._sources]
        return [fault for fault in [*faults, self._lineage and self._lineage.fault] if fault]

    @property
    def skipped(self) -> int:
        """Lines passed over as too long, or as not to be believed."""
        return sum(channel.skipped for channel in self._sources)

    def close(self) -> None:
        while self._sources:
            channel, source = self._sources.popitem()
            source.close()
            channel.close()
        if self._lineage:
            self._lineage.close()
