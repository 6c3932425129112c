"""The systemd journal, through journalctl. Only root's records are believed."""

from __future__ import annotations

import json
import os
import re
import signal
import time
from contextlib import suppress
from typing import Any

from sshdfilter.core.events import Record
from sshdfilter.sources.formats import tags_of
from sshdfilter.sources.lines import LineSplitter
from sshdfilter.sources.source import CHUNK, Channel
from sshdfilter.system import jobs
from sshdfilter.system.clock import Clock
from sshdfilter.system.loop import Timer
from sshdfilter.text import decode

_SOCKET = "/run/systemd/journal/socket"
_FIELDS = "MESSAGE,_UID,_PID,SYSLOG_PID,_TRANSPORT,SYSLOG_IDENTIFIER"
_DROPBEAR = "dropbear"
_DROPBEAR_LINE = re.compile(r"\[(\d{1,9})\] \w{3} [ \d]\d \d\d:\d\d:\d\d ")
# Enough to cover what is logged while journalctl starts. Older entries are told by their time.
_LOOK_BACK = 200
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 10.0
# A journalctl that has run for this long is taken to work.
_PROVEN = 2.0

Entry = dict[str, Any]


def journalctl(sshdname: str, *options: str) -> jobs.Command:
    tags = [f"SYSLOG_IDENTIFIER={name}" for name in tags_of(sshdname)]
    form = ["--quiet", "--all", "--output=json", f"--output-fields={_FIELDS}"]
    return jobs.Command(["journalctl", *form, *options, "_UID=0", *tags])


def running() -> bool:
    return os.path.exists(_SOCKET)


def parse_entry(line: str) -> Entry | None:
    try:
        entry = json.loads(line)
    except ValueError:
        return None
    return entry if isinstance(entry, dict) and isinstance(entry.get("__CURSOR"), str) else None


def record_of(entry: Entry) -> Record | None:
    """What sshd said, or None for an entry that cannot be believed."""
    message = entry.get("MESSAGE")
    if isinstance(message, list) and all(isinstance(byte, int) for byte in message):
        message = decode(bytes(message))
    if entry.get("_UID") != "0" or not isinstance(message, str):
        return None
    if entry.get("_TRANSPORT") == "stdout":
        # The journal cuts a service's stderr into lines, and `sshd -e` lets a client write those.
        # Dropbear quotes no such text, and Debian runs it this way.
        stamped = entry.get("SYSLOG_IDENTIFIER") == _DROPBEAR and _DROPBEAR_LINE.match(message)
        return Record(message[stamped.end() :], int(stamped[1])) if stamped else None
    # journald has no pid for a writer outside its own pid namespace.
    pids = (str(entry.get(field)) for field in ("_PID", "SYSLOG_PID"))
    pid = next((int(each) for each in pids if each.isdecimal() and len(each) < 10), None)
    return Record(message.rstrip("\r\n"), pid)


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
        self._on_stderr = False
        self._start()

    def _start(self) -> None:
        loop = self._channel.loop
        place = f"--after-cursor={self._cursor}" if self._cursor else f"--lines={_LOOK_BACK}"
        command = journalctl(self._channel.sshdname, "--follow", place)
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
        before = self._splitter.skipped
        for line in self._splitter.feed(self._read(fd)):
            self._channel.loop.call(self._take, line)
        self._channel.skipped += self._splitter.skipped - before

    def _take(self, line: str) -> None:
        entry = parse_entry(line)
        if entry is None:
            return
        self._cursor = entry["__CURSOR"]
        this_boot = self._boot in ("", entry.get("_BOOT_ID"))
        if not this_boot or int(entry["__MONOTONIC_TIMESTAMP"]) < self._since:
            return
        record = record_of(entry)
        if record is None:
            self._channel.skipped += 1
        else:
            self._channel.deliver(record)
        on_stderr = record is None and entry.get("_TRANSPORT") == "stdout"
        if self._trouble or on_stderr != self._on_stderr:
            self._on_stderr, self._trouble = on_stderr, None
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
        elif trouble is None and self._on_stderr:
            trouble = "the server logs to stderr, where clients can forge lines; drop its -e"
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
