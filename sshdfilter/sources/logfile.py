"""An open log file and a place in it, which stays right when the file is truncated or rewritten."""

from __future__ import annotations

import os
import stat
from contextlib import suppress

_TAIL = 256
# A log that starts with this much of the former one is a copy of it, not its successor.
_HEAD = 1024


class LogFile:
    def __init__(self, path: str, former_head: bytes = b"") -> None:
        """Opens at the start. Raises OSError."""
        self.fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY)
        found = os.fstat(self.fd)
        if not stat.S_ISREG(found.st_mode):
            os.close(self.fd)
            raise OSError(0, "neither a file nor a FIFO")
        self.identity = (found.st_dev, found.st_ino)
        self.modified = found.st_mtime
        self.head = former_head
        self.offset = 0
        self.tail = b""  # the bytes just before `offset`
        self.restarts = 0
        self._mid_line = False

    @property
    def size(self) -> int:
        return os.fstat(self.fd).st_size

    def seek(self, offset: int) -> None:
        """Goes on from the first line that starts at or after `offset`."""
        start = max(0, offset - _TAIL)
        self.offset = offset
        self.tail = os.pread(self.fd, offset - start, start)
        # Only what lies behind us, or a file would be taken for a copy of itself.
        self.head = os.pread(self.fd, min(_HEAD, offset), 0)
        # The rest of a line is client text as likely as not, and must not pass for a line.
        self._mid_line = self.tail[-1:] not in (b"", b"\n", b"\0")

    def read(self, most: int) -> bytes | None:
        """The next bytes, which may be none, or None at the end of the file."""
        known = len(self.tail)
        data = os.pread(self.fd, known + most, self.offset - known)
        # The size cannot tell: a truncated file may have grown past our place already.
        if not data.startswith(self.tail):
            self.offset, self.tail, self._mid_line = 0, b"", False
            self.restarts += 1
            return b""
        if len(data) == known:
            return None
        if self.offset == 0 and self._skip_old(data):
            return b""
        self.offset += len(data) - known
        self.tail = data[-_TAIL:]
        if self.offset - len(data) + known < _HEAD:
            self.head = os.pread(self.fd, _HEAD, 0)
        if self._mid_line:
            _, end, rest = data[known:].partition(b"\n")
            self._mid_line = not end
            return rest
        return data[known:]

    def _skip_old(self, start: bytes) -> bool:
        """Passes over a copy of the former log, such as an editor saves, or over a hole."""
        if len(self.head) == _HEAD and start.startswith(self.head):
            self.seek(self.size)
        elif start.startswith(b"\0\0"):
            # A writer without O_APPEND goes on at its old place after a truncation.
            hole = 0
            with suppress(OSError, AttributeError):
                hole = os.lseek(self.fd, 0, os.SEEK_DATA)
            block = os.pread(self.fd, len(start), hole)
            self.seek(hole + len(block) - len(block.lstrip(b"\0")))
        return self.offset > 0

    def close(self) -> None:
        os.close(self.fd)
