"""A named pipe that syslog writes to."""

from __future__ import annotations

import os
import stat
from contextlib import suppress

from sshdfilter.sources.source import CHUNK, Channel, Stream
from sshdfilter.sources.watcher import RENAMED, Watcher
from sshdfilter.system.loop import Timer

_RETRY = 1.0
_LARGEST_PIPE = 1 << 20


def is_fifo(path: str) -> bool:
    """Whether a path is a FIFO or, where nothing is there, is named like one."""
    try:
        return stat.S_ISFIFO(os.stat(path).st_mode)
    except OSError:
        name = os.path.basename(path).lower()
        return "fifo" in name or name.endswith("pipe")


def _create(path: str) -> None:
    import grp

    os.makedirs(os.path.dirname(os.path.abspath(path)), 0o755, exist_ok=True)
    os.mkfifo(path, 0o600)
    # Ubuntu's rsyslog gives up root for this group.
    with suppress(KeyError, PermissionError):
        os.chown(path, -1, grp.getgrnam("syslog").gr_gid)
        os.chmod(path, 0o620)


def _open(path: str) -> int:
    if not os.path.lexists(path):
        _create(path)
    fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY)
    if not stat.S_ISFIFO(os.fstat(fd).st_mode):
        os.close(fd)
        raise OSError(0, "no longer a FIFO; remove what is in its place")
    return fd


class Fifo:
    def __init__(self, channel: Channel, *, backlog: bool = False) -> None:
        """With `backlog`, what already waits in the pipe is news too."""
        self._channel = channel
        self._fd: int | None = None  # the pipe that has the name
        # Also pipes that have lost it: syslog writes on to those until it is told.
        self._streams: dict[int, Stream] = {}
        self._heard = False
        self._timer: Timer | None = None
        self._names = Watcher(channel.loop, self.check)
        self._reopen()
        if self._fd is not None and not backlog:
            # rsyslog holds the pipe open, and so has filled it while nobody was reading.
            with suppress(BlockingIOError):
                os.read(self._fd, _LARGEST_PIPE)

    def _reopen(self) -> None:
        channel, former = self._channel, self._fd
        if self._timer:
            self._timer.cancel()
        self._fd, self._heard = None, False
        try:
            self._fd = fd = _open(channel.name)
        except OSError as error:
            channel.report(error.strerror)
            self._timer = channel.loop.later(_RETRY, self._reopen)
        else:
            self._streams[fd] = Stream(channel)
            channel.loop.watch(fd, lambda: self._read(fd))
            self._names.watch([(os.path.dirname(os.path.abspath(channel.name)), RENAMED)])
            channel.report(None)
        # The old end closes only now: a writer must always find a reader.
        if former is not None and self._fd is not None and os.path.sameopenfile(former, self._fd):
            self._drop(former)
        elif former is not None:
            channel.loop.watch(former, lambda: self._read(former))
            self._read(former)

    def _read(self, fd: int) -> None:
        if self._channel.busy:
            return
        try:
            data = os.read(fd, CHUNK)
        except BlockingIOError:
            return
        if data:
            self._heard |= fd == self._fd
            self._streams[fd].feed(data)
        elif fd != self._fd:
            self._drop(fd)
        elif self._heard:
            self._reopen()
        else:
            # Some kernels report the end again and again while there is no writer.
            self._channel.loop.unwatch(fd)
            self._timer = self._channel.loop.later(_RETRY / 20, self._reopen)

    def check(self) -> None:
        with suppress(OSError):
            if self._fd is not None and os.path.samefile(self._fd, self._channel.name):
                return
        self._reopen()

    def _drop(self, fd: int) -> None:
        self._channel.loop.unwatch(fd)
        del self._streams[fd]
        os.close(fd)

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._names.close()
        for fd in list(self._streams):
            self._drop(fd)
