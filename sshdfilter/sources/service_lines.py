"""Takes a service's message out of a line in syslog's form or in the server's own."""

from __future__ import annotations

import re
import zlib
from collections.abc import Sequence

from sshdfilter.core.service_pack import SPLIT, ServicePack, fields_in
from sshdfilter.sources.formats import LineParser, Parts
from sshdfilter.sources.headers import Fields
from sshdfilter.sources.hosts import Hosts
from sshdfilter.sources.server import service

# What follows the stamp in syslog's form. A server's own header may be no more than a stamp.
_HOST_AND_TAG = re.compile(r" *[\w.-]+ (?P<tag>[^\s\[\]:]+)(?P<pid>\[\d+\])?: ")
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


class ServiceLineParser(LineParser):
    """A message keeps the server's own header: the recogniser takes it off, whatever the source."""

    def __init__(self, pack: ServicePack, hosts: Hosts | None = None) -> None:
        super().__init__(hosts=hosts, server=service(pack.tags, pack.users))
        self._pack = pack
        self._breaks_lines = bool(pack.spans or pack.spans_live)
        self._own_file = False
        self._splits = any(pattern.role == SPLIT for pattern in pack.patterns)

    def split(self, lines: Sequence[str]) -> list[Parts | None]:
        if not self._breaks_lines:
            return super().split(lines)
        # In the server's own file any line may be a piece of a message, whatever it looks like.
        every: list[Parts | None] = []
        for line in lines:
            stamp = self.own_stamp(line) or ""
            self._own_file |= bool(stamp)
            every += [(stamp, line, None, 1)] if self._own_file else super().split([line])
        return every

    def own_stamp(self, text: str) -> str | None:
        header = self._pack.header_of(text)
        if header is None:
            return None
        tagged = _HOST_AND_TAG.match(text, header.end())
        if tagged and (tagged["pid"] or self.follows(tagged["tag"])):
            return None
        return _stamp(fields_in(header))

    def _read(self, fields: Fields) -> Parts | None:
        # The rest of a split message is the same logger's next. Without pids, tags tell them apart.
        if self._splits and not fields.get("pid") and (tag := fields.get("tag")):
            fields = {**fields, "pid": str(zlib.crc32(tag.encode(errors="replace")))}
        return super()._read(fields)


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
