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
    from sshdfilter.core.service_pack import ServicePack
    from sshdfilter.sources.duplicates import Duplicates
    from sshdfilter.sources.lineage import Lineage
    from sshdfilter.sources.lookalikes import Lookalikes
    from sshdfilter.sources.source import Channel, Source


def is_journal(logsource: str) -> bool:
    """The host's records, or with `journal:NAME` a container's."""
    return logsource.partition(":")[0] == JOURNAL


class Sources:
    def __init__(
        self,
        loop: Loop,
        log: Logger,
        options: Options,
        deliver: Callable[[Record], object],
        on_end: Callable[[], None],
        pack: ServicePack | None = None,
    ) -> None:
        """`deliver` says whether the record gave an event. With no `pack`, the logs are sshd's."""
        self._on_end = on_end
        self._deliver = deliver
        self._names = list(dict.fromkeys(options.logsource))
        self._echo = os.getpid() if WRAPPER in self._names else 0
        self._sources: dict[Channel, Source] = {}
        self._duplicates: Duplicates | None = None
        self._lineage: Lineage | None = None
        self._lookalikes: Lookalikes | None = None
        if len(self._names) > 1:
            from sshdfilter.sources import duplicates

            self._duplicates = duplicates.Duplicates(len(self._names))
        if self._names != [WRAPPER]:
            self._open_logs(loop, log, options, pack)

    def _open_logs(
        self, loop: Loop, log: Logger, options: Options, pack: ServicePack | None
    ) -> None:
        from sshdfilter.sources import forgeable, lookalikes, reading, source

        if options.logpid:
            from sshdfilter.sources import lineage

            self._lineage = lineage.Lineage(loop, log, options.logpid)
        accepts = self._lineage.accepts if self._lineage else None
        self._lookalikes = skipped = lookalikes.Lookalikes()

        def note(cause: str, pid: int | None) -> None:
            if not accepts or accepts(pid):
                skipped.note(cause)

        how = reading.reading_of(options.sshdname, pack, accepts=accepts, on_lookalike=note)
        for index, name in enumerate(self._names):
            if name != WRAPPER:
                channel = source.Channel(loop, log, name, how, partial(self._from_log, index))
                self._sources[channel] = self._open(channel)
                if pack is None and forgeable.holds_stderr(name, options):
                    channel.warn_of_raw_lines()

    def _open(self, channel: Channel) -> Source:
        if channel.name == STANDARD_INPUT:
            from sshdfilter.sources.stdin import StandardInput

            return StandardInput(channel, lambda: self._input_ended(channel))
        if is_journal(channel.name):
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
        if record.pid != self._echo:
            self._pass_on(index, record)

    def _pass_on(self, index: int, record: Record) -> None:
        if self._duplicates:
            if not (news := self._duplicates.news(index, record, time.monotonic())):
                return
            record = record._replace(repeat=news)
        if self._deliver(record) and self._lookalikes:
            self._lookalikes.last_event = time.monotonic()

    def faults(self) -> list[str]:
        for source in list(self._sources.values()):
            source.check()
        faults = [channel.fault for channel in self._sources]
        faults.append(self._lineage.fault if self._lineage else None)
        return [*filter(None, faults), *self._of_lookalikes(blinding=True)]

    def warnings(self) -> list[str]:
        doubts = filter(None, (channel.warning for channel in self._sources))
        return [*doubts, *self._of_lookalikes(blinding=False)]

    def _of_lookalikes(self, blinding: bool) -> list[str]:
        met = self._lookalikes
        return [met.complaint] if met and met.complaint and met.blinding == blinding else []

    @property
    def forgeable(self) -> bool:
        """Whether a log holds sshd's stderr, as a container's does."""
        return any(channel.forgeable for channel in self._sources)

    @property
    def skipped(self) -> int:
        """Lines passed over as too long, or as not to be believed."""
        return sum(channel.skipped for channel in self._sources)

    @property
    def unfollowed(self) -> int:
        """Lines that look like sshd's and were not used."""
        return self._lookalikes.count if self._lookalikes else 0

    def close(self) -> None:
        while self._sources:
            channel, source = self._sources.popitem()
            source.close()
            channel.close()
        if self._lineage:
            self._lineage.close()
