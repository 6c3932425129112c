"""A named pipe that syslog writes to."""

from __future__ import annotations

import os
import stat
from contextlib import suppress

from sshdfilter.sources.source import CHUNK, Channel, Stream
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
        self._fd: int | None = None
        self._timer: Timer | None = None
        self._reopen()
        if self._fd is not None and not backlog:
            # rsyslog holds the pipe open, and so has filled it while nobody was reading.
            with suppress(BlockingIOError):
                os.read(self._fd, _LARGEST_PIPE)

    def _reopen(self) -> None:
        # The new end is opened before the old one closes: a writer must always find a reader.
        try:
            fd = _open(self._channel.name)
        except OSError as error:
            self.close()
            self._channel.report(error.strerror)
            self._timer = self._channel.loop.later(_RETRY, self._reopen)
            return
        self.close()
        self._fd = fd
        self._heard = False
        self._stream = Stream(self._channel)
        self._channel.loop.watch(fd, self._read)
        self._channel.report(None)

    def _read(self) -> None:
        assert self._fd is not None
        try:
            data = os.read(self._fd, CHUNK)
        except BlockingIOError:
            return
        if data:
            self._heard = True
            self._stream.feed(data)
        elif self._heard:
            self._reopen()
        else:
            # Some kernels report the end again and again while there is no writer.
            self._channel.loop.unwatch(self._fd)
            self._timer = self._channel.loop.later(_RETRY / 20, self._reopen)

    def check(self) -> None:
        """A pipe that was removed while it had no writer gives no sign of it."""
        with suppress(OSError):
            if self._fd is not None and os.path.samefile(self._fd, self._channel.name):
                return
        self._reopen()

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        if self._fd is not None:
            self._channel.loop.unwatch(self._fd)
            os.close(self._fd)
        self._fd = None
