"""The lines of a log file, a pipe or standard input, compressed or not."""

from __future__ import annotations

import os
import stat
import time
import zlib
from collections.abc import Generator, Iterator
from importlib import import_module
from io import BufferedReader, RawIOBase
from typing import Any

from sshdfilter.errors import Fault
from sshdfilter.sources.lines import LineSplitter

STDIN = "-"

_CHUNK = 65536
_LOOKED_OVER = 20  # of the lines of each read
_COMPRESSED = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "lzma"}
_UNREADABLE = {
    b"\x28\xb5\x2f\xfd": "is compressed with zstd; pipe `zstdcat` into `replay -`",
    b"PK\x03\x04": "is a zip archive; unpack it first",
    b"LPKSHHRH": "is a binary journal; pipe `journalctl --file` into `replay -`",
}
_MARKS = (*_COMPRESSED, *_UNREADABLE)


class _Bytes(RawIOBase):
    """Reads a descriptor, counts how much, and lets its first bytes be seen beforehand."""

    def __init__(self, fd: int) -> None:
        self._fd = fd
        self.consumed = 0
        self.start = b""
        while any(mark.startswith(self.start) and mark != self.start for mark in _MARKS):
            if not (more := os.read(fd, 8 - len(self.start))):
                break
            self.start += more

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data, self.start = self.start or os.read(self._fd, len(buffer)), b""
        buffer[: len(data)] = data
        self.consumed += len(data)
        return len(data)


class LogFile:
    def __init__(self, path: str) -> None:
        self.path = path
        self.name = "standard input" if path == STDIN else path
        try:
            status = os.fstat(0) if path == STDIN else os.stat(path)
        except OSError as error:
            raise self._unreadable(error) from None
        if stat.S_ISDIR(status.st_mode):
            raise Fault(f"{self.name} is a directory; expected log files, such as auth.log*")
        self.identity = status.st_dev, status.st_ino
        regular = stat.S_ISREG(status.st_mode)
        self.rereadable = regular and path != STDIN
        self.size = status.st_size if regular else None
        self.written = status.st_mtime if regular else time.time()
        self.consumed = 0  # bytes
        self.skipped = 0  # lines that were too long
        self.damage: str | None = None
        self.oddity: str | None = None  # what an editor has done that may hide lines

    def _unreadable(self, error: OSError) -> Fault:
        cure = "run this as root" if isinstance(error, PermissionError) else "expected a log file"
        return Fault(f"cannot read {self.name}: {error.strerror}; {cure}")

    def batches(self) -> Generator[list[str], None, None]:
        """The lines, as many at a time as one read brings."""
        splitter = LineSplitter()
        self.damage = None
        for data in self._chunks():
            yield self._looked_over(splitter.feed(data))
        # A line that damage has cut short may end in an address that a client wrote.
        if not self.damage:
            yield self._looked_over(splitter.finish())
        self.skipped = splitter.skipped

    def _looked_over(self, lines: list[str]) -> list[str]:
        """Neither oddity is mended here, since a client may send such characters."""
        if lines and "\r" in lines[0] and len(lines) == 1:
            self.oddity = f"{self.name} has lines that end in CR alone; convert them to LF"
        elif any("\xa0" in line for line in lines[:_LOOKED_OVER]):
            self.oddity = f"{self.name} has no-break spaces, as from a web page; make them spaces"
        return lines

    def _chunks(self) -> Iterator[bytes]:
        try:
            fd = os.dup(0) if self.path == STDIN else os.open(self.path, os.O_RDONLY)
        except OSError as error:
            raise self._unreadable(error) from None
        failures: tuple[type[Exception], ...] = (OSError, EOFError, zlib.error)
        try:
            raw = _Bytes(fd)
            stream = BufferedReader(raw, _CHUNK)
            for mark, why in _UNREADABLE.items():
                if raw.start.startswith(mark):
                    raise Fault(f"{self.name} {why}")
            for module in [
                name for mark, name in _COMPRESSED.items() if raw.start.startswith(mark)
            ]:
                library = import_module(module)
                stream = library.open(stream)
                failures += (getattr(library, "LZMAError", EOFError),)
            while data := stream.read1(_CHUNK):
                self.consumed = raw.consumed
                yield data
        except failures as error:
            self.damage = f"{self.name} could not be read to its end: {error}"
        finally:
            os.close(fd)
