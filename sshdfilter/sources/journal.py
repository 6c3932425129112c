"""The systemd journal, through journalctl. Only the server's own records are believed."""

from __future__ import annotations

import os
import re
import signal
import time
from contextlib import suppress

from sshdfilter.core.events import Record
from sshdfilter.sources import entries, lookalikes
from sshdfilter.sources.entries import Entry, field
from sshdfilter.sources.lines import LineSplitter
from sshdfilter.sources.reading import Reading
from sshdfilter.sources.source import CHUNK, Channel
from sshdfilter.system import jobs
from sshdfilter.system.clock import Clock
from sshdfilter.system.loop import Timer
from sshdfilter.text import decode

_SOCKET = "/run/systemd/journal/socket"
_DROPBEAR = "dropbear"
_DROPBEAR_LINE = re.compile(r"\[(\d{1,9})\] \w{3} [ \d]\d \d\d:\d\d:\d\d ")
_AUTH_FACILITIES = ("SYSLOG_FACILITY=4", "SYSLOG_FACILITY=10")
# Enough to cover what is logged while journalctl starts. Older entries are told by their time.
_LOOK_BACK = 200
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 10.0
# A journalctl that has run for this long is taken to work.
_PROVEN = 2.0


def running() -> bool:
    return os.path.exists(_SOCKET)


def parse_entry(line: str) -> Entry | None:
    entry = entries.parse(line)
    return entry if entry and isinstance(entry.get("__CURSOR"), str) else None


class Query:
    """What to ask the journal for, and what to make of each answer."""

    def __init__(self, logsource: str, reading: Reading) -> None:
        self.skipped = 0  # entries under the server's tag that were not believed
        self.on_stderr = False  # the last of sshd's was written there
        self.container = logsource.partition(":")[2]
        self._reading = reading
        self._parser = reading.parser()
        self._judge = entries.Judge(reading.server, anywhere=reading.accepts is not None)

    def command(self, *options: str) -> jobs.Command:
        server, users = self._reading.server, [f"_UID={uid}" for uid in self._judge.uids]
        matches = [*users, *(f"SYSLOG_IDENTIFIER={name}" for name in server.names)]
        if self.container:
            matches = ["_UID=0", f"CONTAINER_NAME={self.container}"]
        elif server.sshdname:
            # Also what an sshd under another tag would write.
            programs = [f"_COMM={name[:15]}" for name in server.names]
            matches += ["+", *users, *programs, "+", *users, *_AUTH_FACILITIES]
        # With no match to start from, `--follow` shows only the last entry of the first burst.
        matches += ["+", "_TRANSPORT=driver"]
        form = ["--quiet", "--all", "--output=json", f"--output-fields={entries.JOURNAL_FIELDS}"]
        return jobs.Command(["journalctl", *form, *options, *matches])

    def record_of(self, entry: Entry) -> Record | None:
        """What the server said, or None for an entry that is not its own."""
        text, tag = entries.message_of(entry), field(entry, "SYSLOG_IDENTIFIER")
        if self.container:
            asked = field(entry, "_UID") == "0" and field(entry, "CONTAINER_NAME") == self.container
            return self._parser.parse(text.replace("\n", " ")) if asked else None
        accepts, sender = self._reading.accepts, entries.pid_of(entry, "_PID", "SYSLOG_PID")
        doubt = self._judge.doubt(entry)
        if doubt == entries.USER or (accepts and not accepts(int(sender) if sender else None)):
            return None
        digits = entries.pid_of(entry, *entries.WRITER)
        if doubt == entries.STDERR and tag == _DROPBEAR and (stamped := _DROPBEAR_LINE.match(text)):
            # Dropbear quotes no line break of a client's, and Debian runs it with -E.
            doubt, digits, text = None, stamped[1], text[stamped.end() :]
        if self._parser.follows(tag):
            self.on_stderr = doubt == entries.STDERR
            if doubt is None:
                return Record(text, int(digits) if digits else None) if text else None
            self.skipped += 1
        if self._reading.server.sshdname and lookalikes.begins_like_sshd(text):
            self._reading.on_lookalike(_cause(entry, doubt), int(sender) if sender else None)
        return None

    def is_whole(self, entry: Entry) -> bool:
        """Whether a service sent this itself, and not line by line through stderr or `logger`."""
        pack = self._reading.pack
        if not pack or field(entry, "_TRANSPORT") != "syslog":
            return False
        return pack.runs_as(field(entry, "_COMM"), field(entry, "_EXE"))


def _cause(entry: Entry, doubt: str | None) -> str:
    if doubt == entries.CONTAINER:
        return lookalikes.container(field(entry, "CONTAINER_NAME"))
    if doubt == entries.STDERR:
        return lookalikes.ON_STDERR
    if doubt == entries.PROGRAM:
        return lookalikes.other_program(entries.program_of(entry))
    return lookalikes.other_tag(field(entry, "SYSLOG_IDENTIFIER"))


class Journal:
    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        # Not the wall clock, which may step, nor --since, which goes by it.
        self._since = time.monotonic() * 1e6
        self._boot = Clock().reading()["boot"].replace("-", "")
        self._cursor: str | None = None
        self._pid = 0
        self._pipes: list[int] = []
        self._pause = _FIRST_PAUSE
        self._timer: Timer | None = None
        self._trouble: str | None = None
        self._query = Query(channel.name, channel.reading)
        self._start()

    def _start(self) -> None:
        loop = self._channel.loop
        if self._channel.busy:  # with entries that the cursor has not passed yet
            self._timer = loop.later(_FIRST_PAUSE, self._start)
            return
        place = f"--after-cursor={self._cursor}" if self._cursor else f"--lines={_LOOK_BACK}"
        command = self._query.command("--follow", place)
        (out, their_out), (err, their_err) = os.pipe(), os.pipe()
        self._pipes = [out, err]
        try:
            with open(os.devnull, "rb") as nothing:
                self._pid = jobs.spawn(command, nothing.fileno(), their_out, their_err)
        except OSError as error:
            self._retry(f"cannot run journalctl: {error.strerror}; name a log file instead")
            return
        finally:
            os.close(their_out)
            os.close(their_err)
        self._splitter = LineSplitter()
        self._said = b""
        for fd in self._pipes:
            os.set_blocking(fd, False)
        loop.watch(out, lambda: self._read_entries(out))
        loop.watch(err, lambda: self._read_complaint(err))
        loop.on_exit(self._pid, self._exited)
        self._timer = loop.later(_PROVEN, self._proven)
        self.check()

    def _read(self, fd: int) -> bytes:
        with suppress(BlockingIOError):
            data = os.read(fd, CHUNK)
            if data:
                return data
            self._channel.loop.unwatch(fd)
        return b""

    def _read_complaint(self, fd: int) -> None:
        self._said = (self._said + self._read(fd))[-300:]

    def _read_entries(self, fd: int) -> None:
        if self._channel.busy:
            return
        before = self._splitter.skipped
        self._channel.work_through(self._splitter.feed(self._read(fd)), self._take)
        self._channel.skipped += self._splitter.skipped - before

    def _take(self, line: str) -> None:
        entry = parse_entry(line)
        if entry is None:
            return
        self._cursor = entry["__CURSOR"]
        this_boot = self._boot in ("", entry.get("_BOOT_ID"))
        if not this_boot or int(entry["__MONOTONIC_TIMESTAMP"]) < self._since:
            return
        query = self._query
        on_stderr, skipped = query.on_stderr, query.skipped
        if record := query.record_of(entry):
            whole = query.is_whole(entry)
            (self._channel.deliver_whole if whole else self._channel.deliver)(record)
            if query.container and record.pid is None and self._channel.reading.server.sshdname:
                self._channel.warn_of_raw_lines()
        self._channel.skipped += query.skipped - skipped
        if self._trouble or on_stderr != query.on_stderr:
            self._trouble = None
            self.check()

    def _proven(self) -> None:
        self._pause, self._trouble = _FIRST_PAUSE, None
        self.check()

    def _exited(self, status: int) -> None:
        if not self._pid:
            return
        self._pid = 0
        self._read_complaint(self._pipes[1])
        if b"cursor" in self._said:
            self._cursor, self._since = None, time.monotonic() * 1e6
        self._retry(f"journalctl ended: {jobs.Result(status, '', decode(self._said)).complaint}")

    def _retry(self, trouble: str) -> None:
        self.close()
        self._trouble = trouble
        self._timer = self._channel.loop.later(self._pause, self._start)
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)
        self.check()

    def check(self) -> None:
        trouble = self._trouble
        if trouble is None and not running():
            trouble = "systemd-journald is not running; name a log file instead"
        elif trouble is None and self._query.on_stderr:
            trouble = lookalikes.ON_STDERR
        self._channel.report(trouble)

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        if self._pid:
            os.kill(self._pid, signal.SIGKILL)
        self._pid = 0
        while self._pipes:
            self._channel.loop.unwatch(self._pipes[-1])
            os.close(self._pipes.pop())
