"""Passes each message of sshd to the filter, and to the log as a plain sshd would write it."""

from __future__ import annotations

import os
import re
from collections.abc import Callable

from sshdfilter.core.events import Record
from sshdfilter.core.tables import made
from sshdfilter.system.log import AUTHPRIV, INFO, Log, Senders
from sshdfilter.system.loop import Loop
from sshdfilter.wrapper import key_commands, untested
from sshdfilter.wrapper.attempts import Attempts
from sshdfilter.wrapper.levels import Levels
from sshdfilter.wrapper.settings import Settings
from sshdfilter.wrapper.stderr import Writer
from sshdfilter.wrapper.verbose import Verbose

_DROPBEAR_STAMP = re.compile(r"\[(\d+)\] \w{3} [ \d]\d \d\d:\d\d:\d\d ")
_FACILITIES = {"USER": 1, "DAEMON": 3, "AUTH": 4, **{f"LOCAL{n}": 16 + n for n in range(8)}}
_LONGEST_IN_SYSLOG = 500
# These are at INFO and need no other work, and a block may be waiting on them.
_COMMONEST = ("Failed password ", "Invalid user ", "Connection closed by ", "Disconnected from ")
# sshd escapes these for syslog, and not for stderr.
_ESCAPES = {7: r"\a", 8: r"\b", 9: r"\t", 10: r"\n", 13: r"\r"}
# Before 10.0 it escapes twice what its unprivileged child has said.
_ESCAPES_TWICE = {code: f"\\{text}" for code, text in _ESCAPES.items()}


class Messages:
    def __init__(
        self,
        loop: Loop,
        log: Log,
        name: str,
        on_record: Callable[[Record], object],
        on_listener: Callable[[str], object],
        catch_up: Callable[[], object],
    ) -> None:
        """`on_listener` gets what the listener says; `catch_up` reads all that is waiting."""
        self.listener: int | None = None
        self._loop = loop
        self._log = log
        self._name = name
        self._on_record = on_record
        self._on_listener = on_listener
        self._uid = os.geteuid()
        self._attempts = Attempts(loop, on_record, catch_up)
        self._levels: Levels | None = None  # None for any server but OpenSSH
        self.configure(Settings())

    def configure(self, settings: Settings) -> None:
        self._settings = settings
        self.verbose = Verbose(settings)
        # Another LogVerbose might show a password's refusal and not its test.
        self._of_tests = untested.FUNCTIONS if settings.keeps_announcing else ()
        if settings.version > (0, 0):
            self._levels = Levels(settings.version)
        facility = _FACILITIES.get(settings.values.get("syslogfacility", "").upper())
        self._facility = facility << 3 if facility else AUTHPRIV
        self._child_name = f"{self._name}-session" if settings.version >= (9, 8) else self._name

    def take(self, text: str, writer: Writer) -> None:
        pid = writer[0] if writer else None
        # A logged-in user's own process holds the socket too, and has nothing to tell us.
        believed = writer is None or writer[1] == self._uid
        if text.endswith("\r\n"):
            text = text[:-2]
        elif self._levels and pid not in (self.listener, None):
            return  # from a program that sshd started, which a plain sshd sends to /dev/null
        else:
            text = text.removesuffix("\n")
            if stamp := _DROPBEAR_STAMP.match(text):
                text, pid = text[stamp.end() :], pid or int(stamp[1])
        if text.startswith(_COMMONEST):
            if believed:
                self._believe(text, pid)
            self._forward(INFO, text, pid, writer)
        elif text:
            self._take_other(text, pid, writer, believed)

    def _take_other(self, text: str, pid: int | None, writer: Writer, believed: bool) -> None:
        logged: str | None = text
        if tagged := self.verbose.read(text):
            text, logged = tagged.plain, tagged.logged
            if believed and pid:
                if tagged.function in self._of_tests:
                    self._attempts.untested.take(tagged.function, tagged.said, pid)
                elif tagged.debugging:
                    self._attempts.debugged(tagged, pid)
            if tagged.debugging and not logged:
                return
        elif key_commands.SHELL in text and not text.endswith(" [preauth]"):
            logged = text = key_commands.without_shell(text, self._settings.values)
        level, prefix = self._levels.of(text) if self._levels else (INFO, "")
        if believed:
            self._believe(prefix + text, pid)
        if logged:
            self._forward(level, prefix + logged, pid, writer)
        if pid in (self.listener, None):
            self._on_listener(text)

    def _believe(self, text: str, pid: int | None) -> None:
        if pid and pid in self._attempts.under_way and not self._attempts.heard(text, pid):
            return
        self._loop.call(self._on_record, made(Record, (text, pid, 1)))

    def _forward(self, level: int, text: str, pid: int | None, writer: Writer) -> None:
        if self._levels and not text.isprintable():
            twice = self._settings.version < (10, 0) and text.endswith(" [preauth]")
            text = text.translate(_ESCAPES_TWICE if twice else _ESCAPES)
        if self._levels and self._log.wants_syslog:
            text = text[:_LONGEST_IN_SYSLOG]
        senders: Senders = ()
        if writer:
            # Once the writer has ended, the listener at least files the message under sshd.
            senders = (writer, (self.listener or os.getpid(), writer[1], writer[2]))
        name = self._name if pid in (self.listener, None) else self._child_name
        self._log.write(self._facility | level, name, pid or self.listener or 0, text, senders)
