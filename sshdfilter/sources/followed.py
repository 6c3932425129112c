"""A log file, followed by its name across rotation, truncation and absence."""

from __future__ import annotations

import os
import stat
import time
from collections.abc import Callable

from sshdfilter.sources.logfile import LogFile
from sshdfilter.sources.source import CHUNK, Channel, Stream
from sshdfilter.sources.watcher import RENAMED, WRITTEN, Watcher
from sshdfilter.system.loop import Timer

# syslog writes on to a rotated file until it is told. That file is let go once its successor is
# in use and it has itself been quiet for this long.
_LINGER = 60.0
_MOST_FILES = 4
# A burst reaches the firewall sooner if the log and the disk get their turn only after it.
_READS_A_TURN = 10
# A file that turns up with nothing newer than this in it has been moved or mounted there.
_STALE = 30.0


class _Open:
    def __init__(self, channel: Channel, file: LogFile) -> None:
        self.file = file
        self.active = True
        self._channel = channel
        self._stream = Stream(channel)

    def read(self) -> bool:
        """Whether there may be more to read."""
        for _ in range(_READS_A_TURN):
            if self._channel.busy:
                return True
            restarts = self.file.restarts
            data = self.file.read(CHUNK)
            if self.file.restarts != restarts:
                self._stream = Stream(self._channel)
            if data:
                self.active = True
                self._stream.feed(data)
            if data is None or len(data) < CHUNK:
                break
        return data is not None


def _nearest_folder(path: str) -> str:
    folder = os.path.dirname(path)
    return folder if os.path.isdir(folder) else _nearest_folder(folder)


class FollowedFile:
    def __init__(self, channel: Channel, became_fifo: Callable[[], None]) -> None:
        self._channel = channel
        self._became_fifo = became_fifo
        self._path = os.path.abspath(channel.name)
        self._files: list[_Open] = []  # the oldest first
        self._timer: Timer | None = None
        self._due = False
        self._closed = False
        # Apart, so that a new line costs no look at the folder before it is acted on.
        self._writes = Watcher(channel.loop, self._read)
        self._names = Watcher(channel.loop, self.check)
        self._look(starting=True)

    def _read(self) -> None:
        if self._due or self._closed:
            return
        try:
            # A file is read only once the older ones are at their ends, to keep lines in order.
            self._due = any(each.read() for each in self._files)
        except OSError as error:
            self._channel.report(error.strerror)
        if self._due:
            self._channel.loop.soon(self._read_on)

    def _read_on(self) -> None:
        self._due = False
        self._read()

    def check(self) -> None:
        self._look(starting=False)

    def _look(self, starting: bool) -> None:
        self._watch_folders()
        try:
            found = os.stat(self._path)
            if stat.S_ISFIFO(found.st_mode) and not starting:
                self._became_fifo()
                return
            self._adopt((found.st_dev, found.st_ino), starting)
            self._channel.report(None)
        except FileNotFoundError:
            cure = "have syslog write it, or use logsource='journal'"
            self._channel.report(f"no such file; {cure}")
            # Its folder may have been made since the watch above was chosen.
            self._watch_folders()
        except OSError as error:
            self._channel.report(error.strerror)

    def _watch_folders(self) -> None:
        names = {self._path, os.path.realpath(self._path)}
        self._names.watch((_nearest_folder(name), RENAMED) for name in names)

    def _adopt(self, identity: tuple[int, int], starting: bool) -> None:
        """Makes the file that now has the name the newest of those being read."""
        files = self._files
        if any(each.file.identity == identity for each in files):
            files.sort(key=lambda each: each.file.identity == identity)
            return
        file = LogFile(self._path, files[-1].file.head if files else b"")
        if starting or file.modified < time.time() - _STALE:
            file.seek(file.size)
        files.append(_Open(self._channel, file))
        self._keep(files[-_MOST_FILES:])
        self._channel.loop.soon(self._read)

    def _keep(self, kept: list[_Open]) -> None:
        for each in self._files:
            if each not in kept:
                each.file.close()
        self._files = kept
        self._writes.watch((f"/proc/self/fd/{each.file.fd}", WRITTEN) for each in kept)
        if len(kept) > 1 and self._timer is None:
            self._timer = self._channel.loop.later(_LINGER, self._retire)

    def _retire(self) -> None:
        self._timer = None
        *rotated, newest = self._files
        kept = [each for each in rotated if each.active or not newest.file.offset]
        for each in kept:
            each.active = False
        self._keep([*kept, newest])

    def close(self) -> None:
        self._closed = True
        self._keep([])
        self._writes.close()
        self._names.close()
        if self._timer:
            self._timer.cancel()
