"""Takes the server's message out of a log line, in whichever format the line is."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Optional

from sshdfilter.core.events import Record
from sshdfilter.core.patterns import MAYBE_CUT
from sshdfilter.core.tables import made
from sshdfilter.sources import lookalikes
from sshdfilter.sources.headers import (
    HOST,
    LEVEL,
    SSHD_WORDS,
    STAMPED,
    Fields,
    compiled,
    fields_of,
    prefix_of,
)
from sshdfilter.sources.hosts import Hosts
from sshdfilter.sources.lines import LONGEST_LINE
from sshdfilter.sources.server import Server, sshd

if TYPE_CHECKING:
    from sshdfilter.sources.entries import Judge

MOST_REPEATS = 1000

# The stamp as it was written, and a record's fields.
Parts = tuple[str, str, Optional[int], int]

_REPEATED = r"(?:--- |- )?[Ll]ast (?:message|output) repeated (?:(\d+) times?|(twice)|once)(?: -+)?"
_AGAIN = (
    rf"(?:{STAMPED}(?:<\w+\.\w+> )?(?:(?!-)({HOST}) )?(?:{LEVEL} )?"
    rf"(?:syslogd?(?:\[\d+\])?: )?)?{_REPEATED}"
)
_FOLDED = re.compile(r"message repeated (\d+) times: \[ ?(.*?) ?\]", re.ASCII | re.DOTALL)
# busybox reads 256 bytes of a message, header and all, and shows no sign of having cut it.
_BUSYBOX_CUT = range(205, 233)
# journalctl indents the later lines of a message by the length of its header.
_CONTINUATION = " " * 16
# How rsyslog shows the CR at the end of each line of `sshd -e`, which a runtime has sent it.
_ESCAPED_CR = "#015"
_LONGEST_TAG = 128
_MOST_LAYERS = 4
_MOST_HOSTS = 4096


class LineParser:
    """One for each stream, since `last message repeated` refers to the line before."""

    def __init__(
        self,
        sshdname: str = "sshd",
        idle: Sequence[str] = (),
        *,
        hosts: Hosts | None = None,
        server: Server | None = None,
        on_lookalike: lookalikes.Notify = lambda cause, pid: None,
    ) -> None:
        """Messages that match one of `idle` may be passed over like another program's."""
        self.capped = 0  # repeat counts that were above MOST_REPEATS
        self.raw = 0  # lines of sshd's stderr, among which a client can write its own
        self._server = server = server or sshd(sshdname)
        self._tags = rf"(?!.{{{_LONGEST_TAG}}})(?:\S*/)?(?:{server.tags})"
        self._usual = _usual(server, idle).findall if server.sshdname else None
        self._on_lookalike = on_lookalike
        self._judge: Judge | None = None
        self._unfinished = ""
        self._hosts = hosts or Hosts()
        # The host of the last line, its pids' offset and its last message; and the others' last.
        self._host, self._offset = "", 0
        self._last: Parts | None = None
        self._others: dict[str, Parts | None] = {}

    def follows(self, tag: str) -> bool:
        return compiled(self._tags).fullmatch(tag) is not None

    def own_stamp(self, text: str) -> str | None:
        """Of a line that begins with the server's own header. Empty if that has no time."""
        return None

    def parse(self, line: str) -> Record | None:
        """None for another program's line."""
        parts = self.split([line])[0]
        return made(Record, parts[1:]) if parts else None

    def split(self, lines: Sequence[str]) -> list[Parts | None]:
        """As `parse` for each line, with the stamp, which is empty if the line has none."""
        if self._usual is None:
            return list(map(self._split_unusual, lines))
        every: list[Parts | None] = []
        for stamp, host, pid, text, unusual in self._usual("\n".join(["", *lines])):
            if stamp:
                if host != self._host:
                    self._turn_to(host)
                parts = (stamp, text.rstrip(), int(pid) + self._offset, 1) if text else None
                self._last = parts
                every.append(parts)
            else:
                every.append(self._split_unusual(unusual))
        return every

    def _turn_to(self, host: str) -> None:
        if "." in host and compiled(LEVEL).fullmatch(host):
            host = ""
        if host != self._host:
            if len(self._others) >= _MOST_HOSTS:
                self._others.clear()
            self._others[self._host] = self._last
            self._host, self._last = host, self._others.get(host)
            self._offset = self._hosts.offset(host)

    def _split_unusual(self, line: str) -> Parts | None:
        indented = line.startswith(_CONTINUATION)
        line = line.lstrip("\0").lstrip()
        if not line or line.startswith("-- "):
            return None
        if "ast " in line and (again := compiled(_AGAIN).fullmatch(line.rstrip())):
            stamp, host, digits, twice = again.groups()
            # A syslog that names no host here means the last line, whoever sent it.
            if host and self._host:
                self._turn_to(host)
            return self._again(stamp, digits, twice)
        if indented:
            self._last = None
            return None
        fields = self._fields(line)
        self._turn_to(fields.get("host") or "")
        if fields.get("tag") == "":  # its host is not known, so no host's last line is
            self._others.clear()
        parts = self._read(fields)
        if parts and (again := compiled(_REPEATED).fullmatch(parts[1])):
            return self._again(parts[0], *again.groups())
        self._last = parts
        return parts

    def _again(self, stamp: str | None, digits: str | None, twice: str | None) -> Parts | None:
        if self._last is None:
            return None
        repeat = self._count(digits) if digits else 2 if twice else 1
        return (stamp or "", self._last[1], self._last[2], repeat) if repeat else None

    def _fields(self, line: str) -> Fields:
        """From the outside in. The outermost stamp and tag count, and the innermost pid."""
        outer: Fields = {}
        for _ in range(_MOST_LAYERS):
            if (stamp := self.own_stamp(line)) is not None:
                return _within(outer, {"stamp": stamp, "text": line})
            layer = self._json(line) if line.startswith("{") else None
            layer = layer or prefix_of(line)
            if layer is None:
                break
            outer, line = _within(outer, layer), layer["text"] or ""
            if "unfinished" in layer:
                line, self._unfinished = self._unfinished + line, ""
                if layer["unfinished"]:
                    self._unfinished = line[:LONGEST_LINE]
                    return {}
            tag = layer.get("tag")
            if tag is not None and not (layer.get("stream") and self.follows(tag)):
                break
        else:
            return {}
        tag = outer.get("tag")
        if tag is None or (outer.get("stream") and self.follows(tag)):
            inner = fields_of(line)
            if inner.get("tag") == "" and not self._server.sshdname:
                inner["tag"] = None
            outer = _within(outer, inner)
        return outer

    def _json(self, line: str) -> Fields | None:
        if self._judge is None:
            from sshdfilter.sources.entries import Judge

            self._judge = Judge(self._server)
        return self._judge.fields_of(line)

    def _read(self, fields: Fields) -> Parts | None:
        tag, text, digits = fields.get("tag"), fields.get("text") or "", fields.get("pid")
        pid = int(digits) + self._offset if digits else None
        followed = (tag is None or self.follows(tag)) and not fields.get("foreign")
        if self._server.sshdname and text:
            self._look_out(fields, text, pid, bool(followed))
        if not followed:
            return None
        relayed = text.endswith(_ESCAPED_CR) and len(text) < MAYBE_CUT
        if relayed:
            text, pid = text[: -len(_ESCAPED_CR)], None
        stderr = relayed or (pid is None and (tag is None or fields.get("stream")))
        if stderr and text and self._server.sshdname:
            self.raw += 1
        repeat = 1
        if folded := _FOLDED.fullmatch(text.rstrip()):
            text, repeat = folded[2].removesuffix(_ESCAPED_CR), self._count(folded[1])
        # Spaces at the end may be a client's, where the cut fell, so they count towards the length.
        if fields.get("level") and len(text) in _BUSYBOX_CUT:
            text = text.ljust(MAYBE_CUT)
        if len(text) < MAYBE_CUT:
            text = text.rstrip()
        return (fields.get("stamp") or "", text, pid, repeat) if text and repeat else None

    def _look_out(self, fields: Fields, text: str, pid: int | None, followed: bool) -> None:
        tag, program = fields.get("tag"), fields.get("foreign")
        if not tag:
            if not compiled(SSHD_WORDS).match(text) and lookalikes.holds_message(text):
                self._on_lookalike(lookalikes.UNKNOWN_FORMAT, pid)
        elif not followed and lookalikes.begins_like_sshd(text):
            cause = lookalikes.other_program(program) if program else lookalikes.other_tag(tag)
            self._on_lookalike(cause, pid)

    def _count(self, digits: str) -> int:
        if len(digits) < 10 and int(digits) <= MOST_REPEATS:
            return int(digits)
        self.capped += 1
        return MOST_REPEATS

    def first_stamp(self, lines: Iterable[str]) -> str | None:
        """Of any program's line."""
        return next(filter(None, (self._fields(line.strip()).get("stamp") for line in lines)), None)


def _within(outer: Fields, inner: Fields) -> Fields:
    both = {**outer, **{name: value for name, value in inner.items() if value is not None}}
    both.update(stamp=outer.get("stamp") or inner.get("stamp"), text=inner.get("text"))
    return both


def _usual(server: Server, idle: Sequence[str]) -> re.Pattern[str]:
    """The shape of nearly every line, which is much quicker to match than the general ones.

    Each line gives one row: stamp, host, pid and text if it is the server's, but no text if it is
    to be passed over, and else the whole line.
    """
    ours = "|".join(map(re.escape, server.names))
    stamp = r"[A-Z][a-z][a-z] .\d ..:..:..|\d{4}-..-..T[0-9:.+Z-]+"
    # PAM's word of a failure adds nothing when the next line is the same process's report of it.
    reported = (
        r"pam_unix\(sshd:auth\): authentication failure;.*"
        rf"(?=\n(?:{stamp}) \2 (?:{ours})\[\3\]: Failed password for )"
    )
    return re.compile(
        rf"\n(?:({stamp}) ([A-Za-z0-9_.-]+) (?:(?:{ours})\[([0-9]{{1,10}})\]: (?:"
        + "".join(f"{each}|" for each in (reported, *idle) if idle)
        + rf"(?![\[\s]|message rep|last mes)(.{{1,{MAYBE_CUT - 1}}})$"
        rf"(?<!{_ESCAPED_CR}))"
        # `banner exchange: ` is a message of sshd's after a bare stamp, not a host and a tag.
        rf"|(?!(?:{server.tags})[\[:]|syslog|supervisord|exchange:)[\w-]+(?:\[\d+\]|): "
        rf"(?!{lookalikes.STARTS}).*)|(.*))",
        re.ASCII | re.MULTILINE,
    )
