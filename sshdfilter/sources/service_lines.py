"""Takes a service's message out of a line in syslog's form or in the server's own."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from sshdfilter.core.recogniser import MAYBE_CUT
from sshdfilter.core.service_pack import ServicePack, fields_in
from sshdfilter.sources import formats
from sshdfilter.sources.formats import LineParser, Parts

# What follows the stamp in syslog's form. A server's own header may be no more than a stamp.
_HOST_AND_TAG = re.compile(r" *[\w.-]+ (?P<tag>[^\s\[\]:]+)(?P<pid>\[\d+\])?: ")
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


class ServiceLineParser(LineParser):
    """A message keeps the server's own header: the recogniser takes it off, whatever the source."""

    def __init__(self, pack: ServicePack) -> None:
        super().__init__()
        self._pack = pack
        self._stamped = False

    def split(self, lines: Sequence[str]) -> list[Parts | None]:
        return [self._split_unusual(line) for line in lines]

    def first_stamp(self, lines: Iterable[str]) -> str | None:
        """Of any program's line."""
        for line in lines:
            header = self._own_header(line.strip())
            if stamp := (header and _stamp(fields_in(header))) or formats.first_stamp([line]):
                return stamp
        return None

    def _own_header(self, line: str) -> re.Match[str] | None:
        header = self._pack.header_of(line)
        tagged = header and _HOST_AND_TAG.match(line, header.end())
        return None if tagged and (tagged["pid"] or self._pack.logs_as(tagged["tag"])) else header

    def _read(self, line: str) -> Parts | None:
        if header := self._own_header(line):
            stamp = _stamp(fields_in(header))
            self._stamped = self._stamped or bool(stamp)
            return stamp, line.rstrip(), None, 1
        fields = formats._fields(line)
        tag, text, pid = fields.get("tag"), fields.get("text") or "", fields.get("pid")
        stamp = fields.get("stamp") or ""
        self._stamped = self._stamped or bool(stamp)
        # Among stamped lines, a bare one is the rest of some message, and perhaps a client's text.
        if not (self._pack.logs_as(tag) if tag is not None else stamp or not self._stamped):
            return None
        repeat = 1
        if folded := formats._FOLDED.fullmatch(text.rstrip()):
            text, repeat = folded[2], self._count(folded[1])
        if len(text) < MAYBE_CUT:
            text = text.rstrip()
        return (stamp, text, int(pid) if pid else None, repeat) if text and repeat else None


def _stamp(fields: dict[str, str]) -> str:
    """The time in a header, in one of the forms of syslog."""
    if not fields.keys() >= {"month", "day", "clock"}:
        return fields.get("stamp", "")
    month, day = fields["month"].strip(), fields["day"].strip().zfill(2)
    clock, year = fields["clock"].strip().zfill(8), fields.get("year", "")
    if len(year) == 2:
        year = f"20{year}"
    if month.isdigit():
        number = int(month)
    elif month[:3].title() in _MONTHS:
        number = _MONTHS.index(month[:3].title()) + 1
    else:
        return f"{year} {month} {day} {clock}".lstrip()
    if not year:
        return f"{_MONTHS[number - 1]} {day} {clock}" if 1 <= number <= 12 else ""
    return f"{year}-{number:02}-{day}T{clock}{fields.get('zone', '').strip()}"
