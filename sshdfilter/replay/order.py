"""Puts logs in time order by their first stamps, whatever their names."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import chain

from sshdfilter.replay.files import LogFile
from sshdfilter.replay.stamps import DAY, YEAR, Stamps, last_in_cycle
from sshdfilter.sources.formats import LineParser

# How many reads to search for a first stamp. Those of a pipe have to be kept.
_LOOK_AHEAD = 16


class Log:
    """A file with its place in time."""

    def __init__(self, file: LogFile, parser: LineParser) -> None:
        self.file = file
        self._parser = parser
        self.batches: Iterator[list[str]] = file.batches()
        self.latest = file.written + DAY  # which allows for another time zone
        self.start = file.written
        self.stamp: str | None = None
        self.yearless = False

    def look_ahead(self) -> None:
        if self.file.rereadable:
            # Closed until its turn, since there may be more logs than descriptors.
            with closing(self.file.batches()) as batches:
                self._find_stamp(batches)
        else:
            self.batches = chain(self._find_stamp(self.batches), self.batches)
        self.place(self.latest)

    def _find_stamp(self, batches: Iterator[list[str]]) -> list[list[str]]:
        seen = []
        for _, lines in zip(range(_LOOK_AHEAD), batches):
            seen.append(lines)
            self.stamp = self._parser.first_stamp(lines)
            if self.stamp:
                break
        return seen

    def at_most(self, most: int) -> bool:
        """Whether the whole log has no more lines than this."""
        seen: list[str] = []
        while len(seen) <= most and (lines := next(self.batches, None)) is not None:
            seen += lines
        self.batches = chain([seen], self.batches)
        return len(seen) <= most

    def place(self, latest: float) -> None:
        self.latest = latest
        stamps = Stamps(latest)
        self.start = stamps.read(self.stamp or "") or self.file.written
        self.yearless = stamps.yearless


def in_order(files: Sequence[LogFile], parser: LineParser) -> list[Log]:
    logs = [Log(file, parser) for file in files]
    if len(logs) > 1:
        for log in logs:
            log.look_ahead()
        written = [file.written for file in files]
        if max(written) - min(written) < DAY:
            _keep_together(logs)
    return sorted(logs, key=lambda log: (log.start if log.stamp else 0, _age(log)))


def _age(log: Log) -> int:
    """Among logs that start alike, auth.log.2 goes before auth.log.1."""
    numbers = [each for each in log.file.path.split(".")[-2:] if each.isdecimal()]
    return -int(numbers[-1]) if numbers else 1


def _keep_together(logs: list[Log]) -> None:
    """Copies have lost the times that tell their years. The shortest span is assumed."""
    yearless = [log for log in logs if log.yearless]
    if not yearless:
        return
    dated = [log.start for log in logs if log.stamp and not log.yearless]
    latest = max(dated) + YEAR / 2 if dated else last_in_cycle([log.start for log in yearless])
    for log in yearless:
        log.place(latest + DAY)
