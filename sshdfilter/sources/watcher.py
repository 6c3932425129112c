"""Wakes the loop when files change: by inotify, or where there is none by polling."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from sshdfilter.system.loop import Loop, Timer

WRITTEN = 0x2 | 0x4  # IN_MODIFY, IN_ATTRIB
OPENED = 0x20
# IN_ATTRIB, IN_MOVED_FROM, IN_MOVED_TO, IN_CREATE, IN_DELETE, IN_DELETE_SELF, IN_MOVE_SELF
RENAMED = 0x4 | 0x40 | 0x80 | 0x100 | 0x200 | 0x400 | 0x800

_POLL = 0.05


def libc() -> Any:
    """The C library, or None. Python has neither inotify nor perf events but through ctypes."""
    try:
        import ctypes

        return ctypes.CDLL(None)
    except (ImportError, OSError):
        return None


class Watcher:
    """Says only that something has happened, so a lost or merged event does no harm."""

    def __init__(self, loop: Loop, changed: Callable[[], object]) -> None:
        self._loop = loop
        self._changed = changed
        self._libc = libc()
        self._fd = -1
        self._watches: set[int] = set()
        self._timer: Timer | None = None
        if hasattr(self._libc, "inotify_init1"):
            self._fd = self._libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC)
        if self._fd >= 0:
            loop.watch(self._fd, self._woken)

    def watch(self, wanted: Iterable[tuple[str, int]]) -> None:
        """Watches these paths for these changes, and nothing else."""
        watches = {-1}
        if self._fd >= 0:
            add = self._libc.inotify_add_watch
            watches = {add(self._fd, os.fsencode(path), mask) for path, mask in wanted}
            for stale in self._watches - watches:
                self._libc.inotify_rm_watch(self._fd, stale)
        self._watches = watches
        if -1 in watches and self._timer is None:
            self._timer = self._loop.later(_POLL, self._poll)

    def _woken(self) -> None:
        # A new line is acted on before even its event is taken.
        try:
            self._changed()
        finally:
            self._loop.soon(self._take_events)

    def _take_events(self) -> None:
        if self._fd >= 0:
            with suppress(BlockingIOError):
                os.read(self._fd, 4096)
            self._changed()  # some may have come since

    def _poll(self) -> None:
        self._timer = self._loop.later(_POLL, self._poll) if -1 in self._watches else None
        self._changed()

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        if self._fd >= 0:
            self._loop.unwatch(self._fd)
            os.close(self._fd)
        self._fd = -1
