"""Our messages and sshd's, to syslog, stderr or a file. A stuck reader never holds the loop up."""

from __future__ import annotations

import errno
import os
import select
import socket
import struct
import time
from collections import deque
from typing import Protocol

from sshdfilter.system.loop import Loop
from sshdfilter.text import escape

CRITICAL, ERROR, WARNING, NOTICE, INFO, DEBUG = 2, 3, 4, 5, 6, 7
AUTHPRIV = 10 << 3
TAG = "sshdfilt"

_SYSLOG_SOCKETS = ("/dev/log", "/var/run/syslog", "/var/run/log")
_MOST_WAITING = 20_000
_LONGEST = 3900  # a pipe that polls writable takes this much without blocking
CREDENTIALS = struct.Struct("iII")

# Processes in whose name a message is sent, as pid, uid and gid. The first that lives is used.
Senders = tuple[tuple[int, int, int], ...]


class Logger(Protocol):
    """What the parts of the daemon need of a log. Messages are escaped on the way out."""

    def debug(self, message: str) -> None: ...

    def info(self, message: str) -> None: ...

    def warning(self, message: str) -> None: ...

    def error(self, message: str) -> None: ...


def _connect_syslog() -> socket.socket | None:
    for path in _SYSLOG_SOCKETS:
        for kind in (socket.SOCK_DGRAM, socket.SOCK_STREAM):
            link = socket.socket(socket.AF_UNIX, kind)
            link.setblocking(False)
            if link.connect_ex(path) == 0:
                return link
            link.close()
    return None


class Log:
    """Messages wait until the loop is at leisure, so that the firewall always goes first."""

    def __init__(self, loop: Loop, fd: int = 2, *, syslog: bool = False) -> None:
        """Writes to `fd`; with `syslog`, only while there is no syslog."""
        self.dropped = 0
        self._loop = loop
        self._fd = fd
        self.wants_syslog = syslog
        self._may_speak_for_others = hasattr(socket, "SCM_CREDENTIALS")
        self._syslog: socket.socket | None = None
        self._ending = b""
        self._second, self._stamp = 0, ""
        self._waiting: deque[tuple[int, str, int, float, str, Senders]] = deque()
        self._stuck_on: int | None = None

    def debug(self, message: str) -> None:
        self.write(DEBUG, TAG, os.getpid(), message)

    def info(self, message: str) -> None:
        self.write(NOTICE, TAG, os.getpid(), message)

    def warning(self, message: str) -> None:
        self.write(WARNING, TAG, os.getpid(), message)

    def error(self, message: str) -> None:
        self.write(ERROR, TAG, os.getpid(), message)

    def write(self, priority: int, tag: str, pid: int, message: str, senders: Senders = ()) -> None:
        """`priority` is a level, with a facility unless that is authpriv."""
        if not self._waiting:
            self._loop.at_leisure(self.flush)
        elif len(self._waiting) == _MOST_WAITING // 2:
            self._loop.soon(self.flush)
        if len(self._waiting) < _MOST_WAITING:
            self._waiting.append((priority, tag, pid, time.time(), message, senders))
        else:
            self.dropped += 1

    @property
    def idle(self) -> bool:
        return not self._waiting

    @property
    def on_stderr(self) -> bool:
        """Whether the last message went to stderr."""
        return self._fd == 2 and self._syslog is None

    def flush(self) -> None:
        if self._stuck_on is not None:
            self._loop.unwatch(self._stuck_on, write=True)
        self._stuck_on = None
        while self._waiting:
            self._stuck_on = self._send(*self._waiting[0])
            if self._stuck_on is not None:
                self._loop.watch(self._stuck_on, self.flush, write=True)
                return
            self._waiting.popleft()

    def _send(
        self, priority: int, tag: str, pid: int, when: float, message: str, senders: Senders
    ) -> int | None:
        """Returns the descriptor to wait for, if it takes nothing now."""
        if int(when) != self._second:
            self._second, self._stamp = int(when), time.ctime(when)[4:19]
        line = f"{self._stamp} {tag}[{pid}]: {escape(message)}"[:_LONGEST].encode()
        # Twice, since syslog may have been restarted since the last message.
        for _ in range(2 if self.wants_syslog else 0):
            link = self._syslog or self._connect()
            if link is None:
                break
            try:
                priority |= 0 if priority > DEBUG else AUTHPRIV
                self._send_as(senders, link, b"<%d>%s%s" % (priority, line, self._ending))
                return None
            except BlockingIOError:
                return link.fileno()
            except OSError:
                link.close()
                self._syslog = None
        fd = self._fd
        try:
            # stderr is shared with whoever started us, so it cannot be made non-blocking.
            if not select.select([], [fd], [], 0)[1]:
                return fd
            host = socket.gethostname().partition(".")[0].encode()
            os.write(fd, b"%s %s %s\n" % (line[:15], host, line[16:]))
        except OSError:
            self.dropped += 1
        return None

    def _connect(self) -> socket.socket | None:
        link = self._syslog = _connect_syslog()
        self._ending = b"\0" if link and link.type == socket.SOCK_STREAM else b""
        return link

    def _send_as(self, senders: Senders, link: socket.socket, data: bytes) -> None:
        """The journal files a message under the process that the kernel names as its sender."""
        for sender in senders if self._may_speak_for_others else ():
            name = (socket.SOL_SOCKET, socket.SCM_CREDENTIALS, CREDENTIALS.pack(*sender))
            try:
                link.sendmsg([data], [name])
                return
            except PermissionError:
                self._may_speak_for_others = False
                break
            except OSError as error:
                if error.errno not in (errno.ESRCH, errno.EINVAL):
                    raise
        link.send(data)
