"""From logs to matched records in time order: the half of a replay that needs no verdict."""

from __future__ import annotations

import heapq
import math
from collections.abc import Generator, Iterable, Iterator, Sequence
from itertools import count
from operator import itemgetter
from typing import TYPE_CHECKING, Any, NamedTuple, Optional

from sshdfilter.core.config import Config
from sshdfilter.replay.order import Log
from sshdfilter.replay.stamps import Stamps
from sshdfilter.sources.formats import Parts
from sshdfilter.sources.reading import reading_of
from sshdfilter.text import FOREVER

if TYPE_CHECKING:
    from sshdfilter.core.recogniser import Recogniser
    from sshdfilter.core.service_pack import ServicePack
    from sshdfilter.core.service_recogniser import ServiceRecogniser

# The log's rank, the line's number, its time if there has been a stamp, and the record's text,
# pid, repeats and match. A line that is not the server's has no text.
Row = tuple[int, int, Optional[float], str, Optional[int], int, Any]
_Line = tuple[int, str, Optional[Parts]]  # with its number
_PARTS = itemgetter(2)


class Progress(NamedTuple):
    """What has been read so far, in all the logs."""

    consumed: int = 0  # bytes, before decompression
    lines: int = 0
    skipped: int = 0  # lines that were too long
    capped: int = 0  # repeat counts that were too high
    raw: int = 0  # lines without a tag
    overlap: bool = False
    damage: tuple[str, ...] = ()
    unfollowed: int = 0  # lines that look like sshd's and were not used
    why_unfollowed: str = ""  # of the last of those
    unknown_month: str = ""
    oddities: tuple[str, ...] = ()


def _believed(pack: ServicePack, batches: Iterable[Iterable[_Line]]) -> Iterator[Iterable[_Line]]:
    """Without the lines that a client may have written."""
    from sshdfilter.core.line_breaks import LineBreakFilter

    held: LineBreakFilter[_Line] = LineBreakFilter(pack, live=False)
    for batch in batches:
        yield [kept for line in batch for kept in held.add(line[2][1] if line[2] else "", line, 0)]
    yield held.release(math.inf)


class Reader:
    def __init__(
        self,
        logs: Sequence[Log],
        recogniser: Recogniser | ServiceRecogniser,
        config: Config,
        every_line: bool,
    ) -> None:
        self._logs = logs
        self._pack = config.pack
        self._match = recogniser.match
        self._every_line = every_line
        idle = () if every_line else recogniser.idle
        sshdname, pack = config.options.sshdname, config.pack
        reading = reading_of(sshdname, pack, idle=idle, on_lookalike=self._note_lookalike)
        self._parsers = [reading.parser() for _ in logs]
        self._stamps = [Stamps(log.latest) for log in logs]
        self._unfollowed, self._cause = 0, ""
        self._rows: list[Row] = []
        self._lines = 0
        self._overlap = False
        self._turn_ends = FOREVER

    def _note_lookalike(self, cause: str, pid: int | None) -> None:
        self._unfollowed, self._cause = self._unfollowed + 1, cause

    def batches(self) -> Generator[tuple[list[Row], Progress], None, None]:
        """One for each read. Logs that overlap in time take turns."""
        waiting = [
            (log.start if log.stamp else 0, rank, self._read(rank))
            for rank, log in enumerate(self._logs)
        ]
        dated = all(log.stamp for log in self._logs)
        while waiting:
            _, rank, reading = heapq.heappop(waiting)
            self._turn_ends = waiting[0][0] if waiting else FOREVER
            for resumes in reading:
                if resumes is not None:
                    heapq.heappush(waiting, (resumes, rank, reading))
                    self._overlap = dated
                    break
                yield self._batch()
        yield self._batch()

    def _read(self, rank: int) -> Iterator[float | None]:
        """Gives None after each read, and the time of a record that must wait for another log."""
        match, time_of = self._match, self._stamps[rank].read
        last_stamp, when = "", None
        batches = self._split(rank)
        if self._pack and self._pack.spans:
            batches = _believed(self._pack, batches)
        for batch in batches:
            for number, line, parts in batch if self._every_line else filter(_PARTS, batch):
                if parts is None:
                    if line.strip():
                        self._rows.append((rank, number, when, "", None, 0, None))
                    continue
                stamp, text, pid, repeat = parts
                if stamp != last_stamp:
                    last_stamp, when = stamp, time_of(stamp) or when
                    if when is not None and when > self._turn_ends:
                        yield when
                self._rows.append((rank, number, when, text, pid, repeat, match(text)))
            yield None

    def _split(self, rank: int) -> Iterator[Iterable[_Line]]:
        done = 0
        for lines in self._logs[rank].batches:
            self._lines += len(lines)
            yield zip(count(done + 1), lines, self._parsers[rank].split(lines))
            done += len(lines)

    def _batch(self) -> tuple[list[Row], Progress]:
        rows, self._rows = self._rows, []
        files = [log.file for log in self._logs]
        return rows, Progress(
            sum(file.consumed for file in files),
            self._lines,
            sum(file.skipped for file in files),
            sum(parser.capped for parser in self._parsers),
            sum(parser.raw for parser in self._parsers),
            self._overlap,
            tuple(file.damage for file in files if file.damage),
            self._unfollowed,
            self._cause,
            max(stamps.unknown_month for stamps in self._stamps),
            tuple(file.oddity for file in files if file.oddity),
        )
