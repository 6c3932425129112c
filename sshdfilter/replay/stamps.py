"""A log's stamps as Unix time. One without a zone is local, and one without a year gets one."""

from __future__ import annotations

import calendar
import re
import time
from collections.abc import Sequence
from itertools import product

from sshdfilter.replay.months import number_of

DAY = 86400
YEAR = 366 * DAY

# A stamp without a year that lies further back than this is taken for next year's.
_BACKWARDS = 60 * DAY
# The last of these is in 2286. Later ones are damage, and would overflow the date formats.
_PLAUSIBLE = range(10**10)
_TAI_EPOCH = 2**62 + 10

_CLOCK = r"(?P<hour>\d\d):(?P<minute>\d\d):(?P<second>\d\d)"
_WORDED = re.compile(
    r"(?:(?P<early_year>\d{4}) +|[^\W\d]+ )?(?P<month>\d{0,2}[^\s\d]+) +(?P<day>\d+) "
    rf"(?:(?P<year>\d{{4}}) )?{_CLOCK}(?:\.\d+| (?P<late_year>\d{{4}}))?"
)
_DAY_FIRST = re.compile(r"^(\d\d?)[ /-]([^\s\d/-]+)[ /-](?:(\d{4})[ :])?")
_DOTTED = re.compile(r"^(\d\d)\.(\d\d)\.(\d{4})")
_VIETNAMESE = re.compile(r"^Thg (\d+)")
_NUMERIC = re.compile(
    rf"(?:\w+ )?(?P<year>\d{{4}})[-/](?P<month>\d\d)[-/](?P<day>\d\d)[T _]{_CLOCK}(?:[.,]\d+)? ?"
    r"(?:(?P<utc>Z|UTC|GMT)|(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?|[A-Z]+)?"
)
_SECONDS = re.compile(r"(?P<unix>\d{1,10})\.\d+|\[ *(?P<uptime>\d{1,9})\.\d+\]")
_MULTILOG = re.compile(r"@([0-9a-f]{16})[0-9a-f]{8}")
_SIXTY = [f"{number:02}" for number in range(60)]
_INTO_HOUR = dict(zip(map(":".join, product(_SIXTY, _SIXTY)), range(3600)))


class Stamps:
    """Reads one log's stamps in their order, to the second."""

    def __init__(self, latest: float) -> None:
        """A first stamp without a year is given the last one that puts it before `latest`."""
        self.yearless = False
        self.unknown_month = ""  # the last name whose number had to be guessed
        self._month = "", 0
        self._latest = latest
        self._previous: float | None = None
        self._booted: float | None = None
        # The last stamp's text around its minutes and seconds, and the time of that hour.
        self._before = self._after = "\n"
        self._hour = 0.0

    def read(self, stamp: str) -> float | None:
        """None for a stamp that is no time."""
        rest = stamp.removeprefix(self._before)
        if rest != stamp and (not self._after or rest.endswith(self._after)):
            seconds = _INTO_HOUR.get(rest[:5])
            if seconds is not None:
                return self._hour + seconds
        try:
            when = self._parse(stamp)
        except (ValueError, OverflowError):
            return None
        if when is None or int(when) not in _PLAUSIBLE:
            return None
        self._previous = when
        return when

    def _parse(self, stamp: str) -> float | None:
        if found := _DAY_FIRST.match(stamp):
            stamp = " ".join(filter(None, [*found.group(2, 1, 3), stamp[found.end() :]]))
        stamp = _DOTTED.sub(r"\3-\2-\1", _VIETNAMESE.sub(r"\1月", stamp))
        if found := _WORDED.fullmatch(stamp) or _NUMERIC.fullmatch(stamp):
            minute = self._worded(found) if found.re is _WORDED else _numeric(found)
            if int(minute) in _PLAUSIBLE:
                self._before = stamp[: found.start("minute")]
                self._after = stamp[found.end("second") :].lstrip(".,0123456789")
                self._hour = minute - 60 * int(found["minute"])
            return minute + int(found["second"])
        if found := _MULTILOG.fullmatch(stamp):
            return int(found[1], 16) - _TAI_EPOCH
        if not (found := _SECONDS.fullmatch(stamp)):
            return None
        if found["unix"]:
            return int(found["unix"])
        if self._booted is None:
            self._booted = self._latest - DAY - int(found["uptime"])
        return self._booted + int(found["uptime"])

    def _worded(self, found: re.Match[str]) -> float:
        month = self._month_of(found["month"], int(found["day"]))
        if year := found["early_year"] or found["year"] or found["late_year"]:
            return time.mktime(_fields(int(year), month, found))
        self.yearless = True
        bound = self._latest if self._previous is None else self._previous - _BACKWARDS
        near = time.localtime(bound).tm_year
        when = time.mktime(_fields(near, month, found))
        if self._previous is None:
            return when if when <= bound else time.mktime(_fields(near - 1, month, found))
        return when if when >= bound else time.mktime(_fields(near + 1, month, found))

    def _month_of(self, name: str, day: int) -> int:
        """In an unknown language, the log starts in the latest month that fits, and skips none."""
        last_name, month = self._month
        if name != last_name:
            if known := number_of(name):
                month = known
            else:
                self.unknown_month, end = name, time.localtime(self._latest)
                month = month % 12 + 1 if month else (end.tm_mon - 1 - (day > end.tm_mday)) % 12 + 1
            self._month = name, month
        return month


def _fields(year: int, month: int, found: re.Match[str]) -> time.struct_time:
    day, hour, minute = int(found["day"]), int(found["hour"]), int(found["minute"])
    if not (1 <= month <= 12 and 1 <= day <= 31 and hour < 24 and minute < 60):
        raise ValueError(found.string)
    return time.struct_time((year, month, day, hour, minute, 0, 0, 0, -1))


def _numeric(found: re.Match[str]) -> float:
    fields = _fields(int(found["year"]), int(found["month"]), found)
    if found["sign"]:
        ahead = int(found["hours"]) * 3600 + int(found["minutes"] or 0) * 60
        return calendar.timegm(fields) + (ahead if found["sign"] == "-" else -ahead)
    return calendar.timegm(fields) if found["utc"] else time.mktime(fields)


def last_in_cycle(starts: Sequence[float]) -> float:
    """Of times whose years are in doubt, the one after which the calendar is empty longest."""
    return max(
        starts,
        key=lambda start: min(((other - start) % YEAR or YEAR for other in starts), default=0),
    )
