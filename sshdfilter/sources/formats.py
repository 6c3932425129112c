"""Takes the server's message out of a log line, in whichever format the line is.

A header is read from the start of the line, field by field. What looks like a header further on is
part of some program's message, and a client may have written it.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Optional

from sshdfilter.core.events import Record
from sshdfilter.core.recogniser import MAYBE_CUT

MOST_REPEATS = 1000

# The stamp as it was written, and a record's fields.
Parts = tuple[str, str, Optional[int], int]

_CLOCK = r"\d\d:\d\d:\d\d"
_STAMP = "|".join(
    (
        # syslog, with a year (syslog-ng, OpenWrt), a weekday or short-precise's fraction.
        r"(?:[A-Z][a-z]{2} |\d{4} )?[^\W\d]{3,5}\.? +\d\d? (?:\d{4} )?"
        rf"{_CLOCK}(?:\.\d+| \d{{4}})?",
        # ISO 8601 and its looser relatives, and journalctl's short-full.
        rf"[A-Z][a-z]{{2}} \d{{4}}-\d\d-\d\d {_CLOCK} (?:[A-Z]{{1,5}}|[+-]\d{{2,4}})",
        rf"\d{{4}}[-/]\d\d[-/]\d\d[T _]{_CLOCK}(?:[.,]\d+)?(?:Z| ?[+-]\d\d(?::?\d\d)?| UTC)?",
        r"@[0-9a-f]{24}",  # multilog
        r"\d{9,10}\.\d+|\[ *\d+\.\d+\]",  # journalctl's short-unix and short-monotonic
    )
)
_LEVEL = r"[a-z0-9|]+[.:](?:emerg|alert|crit|err|error|warn|warning|notice|info|debug)"
_HOST = r"[^\s\[\]]*[^\s\[\]:]"
_TAG = r"(?P<tag>[^\s\[\]:]+)(?:\[(?P<pid>\d{1,10})\])?(?: <\w+>)?:"
_TEXT = r"(?:[ \t]+(?:\[ID \d+ [\w.]+\] )?(?P<text>.*))?"
_STAMPED = rf"(?:<\d{{1,3}}>)?(?P<stamp>{_STAMP})[ \t]+"
_REPEATED = r"(?:--- |- )?[Ll]ast (?:message|output) repeated (?:(\d+) times?|(twice)|once)(?: -+)?"
_FORMATS = (
    # socklog puts a stamp and the level before whatever it was sent.
    rf"{_STAMPED}{_LEVEL}: (?:(?:{_STAMP}) )?(?:(?=\S+\[\d+\]: |sshd: ){_TAG} )?(?P<text>.*)",
    # multilog, svlogd and Docker stamp the server's stderr, where a message may look like a tag.
    r"(?P<stamp>@[0-9a-f]{24}|\d{4}-\d\d-\d\d(?:_\S+|T[\d:]{8}\.\d{9}Z)) "
    rf"(?!(?:{_HOST} )?(?:{_LEVEL}:? )?\S*\[\d+\]:? )(?P<text>.*)",
    # syslog and its kin: BSD puts the priority before the host, busybox and AIX after it.
    rf"{_STAMPED}(?:<\w+\.\w+> )?(?:{_HOST}[ \t]+)??(?:(?P<level>{_LEVEL}):? )?"
    rf"(?!{_LEVEL}:){_TAG}{_TEXT}",
    # RFC 5424
    r"(?:<\d{1,3}>)?1 (?P<stamp>\S+) \S+ (?P<tag>\S+) (?:(?P<pid>\d{1,10})|\S+) \S+ "
    r'(?:-|(?:\[(?:[^\]"]|"(?:[^"\\]|\\.)*")*\])+)(?: +\ufeff?(?P<text>.*))?',
    # metalog
    rf"{_STAMPED}\[(?!\d+\])(?P<tag>[^\s\]]+)\]:? (?P<text>.*)",
    # `dropbear -E`
    rf"(?:(?:{_STAMP}) )?\[(?P<pid>\d{{1,10}})\] (?P<stamp>\w{{3}} [ \d]\d {_CLOCK}) (?P<text>.*)",
    # A tag and no stamp
    rf"(?:<\d{{1,3}}>)?(?=\S+\[\d+\]: ){_TAG}{_TEXT}",
    # A stamp and no tag, as in `-- MARK --`: some other program's
    rf"{_STAMPED}(?P<tag>).*",
)
_AGAIN = rf"(?:{_STAMPED}(?:<\w+\.\w+> )?(?:{_HOST} )?(?:syslogd(?:\[\d+\])?: )?)?{_REPEATED}"
_FOLDED = re.compile(r"message repeated (\d+) times: \[ ?(.*?) ?\]", re.ASCII | re.DOTALL)
# busybox reads 256 bytes of a message, header and all, and shows no sign of having cut it.
_BUSYBOX_CUT = range(205, 233)
# journalctl indents the later lines of a message by the length of its header.
_CONTINUATION = " " * 16


def tags_of(sshdname: str) -> list[str]:
    """The names under which the server logs."""
    tags = [sshdname, f"{sshdname}-session", f"{sshdname}-auth"]
    return [*tags, "dropbear"] if sshdname == "sshd" else tags


class LineParser:
    """One for each stream, since `last message repeated` refers to the line before."""

    def __init__(self, sshdname: str = "sshd", idle: Sequence[str] = ()) -> None:
        """Messages that match one of `idle` may be passed over like another program's."""
        self.capped = 0  # repeat counts that were above MOST_REPEATS
        self.raw = 0  # lines without a tag, among which a client can write its own
        self._tags = tags_of(sshdname)
        self._last: Parts | None = None
        self._usual = _usual(self._tags, idle).findall

    def parse(self, line: str) -> Record | None:
        """None for another program's line."""
        parts = self.split([line])[0]
        return Record(*parts[1:]) if parts else None

    def split(self, lines: Sequence[str]) -> list[Parts | None]:
        """As `parse` for each line, with the stamp, which is empty if the line has none."""
        every: list[Parts | None] = []
        for stamp, pid, text, unusual in self._usual("\n".join(["", *lines])):
            if stamp:
                self._last = parts = (stamp, text.rstrip(), int(pid), 1) if pid else None
                every.append(parts)
            else:
                every.append(self._split_unusual(unusual))
        return every

    def _split_unusual(self, line: str) -> Parts | None:
        indented = line.startswith(_CONTINUATION)
        line = line.lstrip("\0").lstrip()
        if not line or line.startswith("-- "):
            return None
        if "ast " in line and (again := _compiled(_AGAIN).fullmatch(line.rstrip())):
            return self._again(*again.groups())
        parts = None if indented else self._read(line)
        if parts and (again := _compiled(_REPEATED).fullmatch(parts[1])):
            return self._again(parts[0], *again.groups())
        self._last = parts
        return parts

    def _again(self, stamp: str | None, digits: str | None, twice: str | None) -> Parts | None:
        if self._last is None:
            return None
        repeat = self._count(digits) if digits else 2 if twice else 1
        return (stamp or "", self._last[1], self._last[2], repeat) if repeat else None

    def _read(self, line: str) -> Parts | None:
        fields = _fields(line)
        tag, text, pid = fields.get("tag"), fields.get("text") or "", fields.get("pid")
        if tag is not None and tag.rpartition("/")[2] not in self._tags:
            return None
        if tag is None and pid is None and text:
            self.raw += 1
        repeat = 1
        if folded := _FOLDED.fullmatch(text.rstrip()):
            text, repeat = folded[2], self._count(folded[1])
        # Spaces at the end may be a client's, where the cut fell, so they count towards the length.
        if fields.get("level") and len(text) in _BUSYBOX_CUT:
            text = text.ljust(MAYBE_CUT)
        if len(text) < MAYBE_CUT:
            text = text.rstrip()
        if not (text and repeat):
            return None
        return fields.get("stamp") or "", text, int(pid) if pid else None, repeat

    def _count(self, digits: str) -> int:
        if len(digits) < 10 and int(digits) <= MOST_REPEATS:
            return int(digits)
        self.capped += 1
        return MOST_REPEATS


def _usual(tags: Iterable[str], idle: Sequence[str]) -> re.Pattern[str]:
    """The shape of nearly every line, which is much quicker to match than the general ones.

    Each line gives one row: stamp, pid and text if it is the server's, the stamp alone if it is to
    be passed over, and else the whole line.
    """
    ours = "|".join(map(re.escape, sorted(tags)))
    stamp = r"[A-Z][a-z][a-z] .\d ..:..:..|\d{4}-..-..T[0-9:.+Z-]+"
    return re.compile(
        rf"\n(?:({stamp}) [A-Za-z0-9_.-]+ (?:(?:{ours})\[(?:"
        + (rf"[0-9]+\]: (?:{'|'.join(idle)})|" if idle else "")
        + rf"([0-9]{{1,10}})\]: (?![\[\s]|message rep|last mes)(.{{1,{MAYBE_CUT - 1}}})$)"
        rf"|(?!{ours}|syslogd)[\w-]+(?:\[\d+\]|): .*)|(.*))",
        re.ASCII | re.MULTILINE,
    )


def first_stamp(lines: Iterable[str]) -> str | None:
    """Of any program's line."""
    return next(filter(None, (_fields(line.strip()).get("stamp") for line in lines)), None)


@cache
def _compiled(source: str) -> re.Pattern[str]:
    """Formats are compiled when first met: most logs need none of them."""
    return re.compile(source, re.DOTALL)


def _fields(line: str) -> dict[str, str | None]:
    if line.startswith("{"):
        return _journal_fields(line)
    for source in _FORMATS:
        if found := _compiled(source).fullmatch(line):
            return found.groupdict()
    return {"text": line}


def _journal_fields(line: str) -> dict[str, str | None]:
    """A line of `journalctl -o json`, which can tell root's records from any user's."""
    import json

    try:
        entry = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    names = ("SYSLOG_IDENTIFIER", "_PID", "__REALTIME_TIMESTAMP", "_UID")
    tag, pid, micros, uid = (str(entry.get(name, "")) for name in names)
    text = entry.get("MESSAGE")
    if uid not in ("0", "") or not isinstance(text, str):
        return {}
    return {
        "stamp": f"{micros[:-6]}.{micros[-6:]}",
        "tag": tag,
        "pid": pid if re.fullmatch("[0-9]{1,10}", pid) else None,
        "text": text,
    }
