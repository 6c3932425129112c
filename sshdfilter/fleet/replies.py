"""Reads the server's replies in bounded memory.

The redis package reads a reply whole, and any member can store an entry of half a gigabyte.
Here such an entry is read past, so it can be counted and dropped like any other bad message.
"""

from __future__ import annotations

from typing import IO, Any

from sshdfilter.text import decode

_LONGEST_STRING = 1024
_MOST_STRINGS = 32  # in one array
_MOST_ARRAYS = 5000  # in one reply
_DEEPEST = 6


class Refusal(str):
    """An error reply."""


class Replies:
    def __init__(self, source: IO[bytes]) -> None:
        self._source = source
        self._arrays = 0

    def read(self) -> Any:
        """An array with too many or too long strings reads as None. Raises OSError, ValueError."""
        self._arrays = 0
        return self._value(0)

    def _value(self, depth: int) -> Any:
        line = self._source.readline(_LONGEST_STRING)
        if not line:
            raise ConnectionError("the server closed the connection")
        kind, rest = line[:1], line[1:-2]
        if not line.endswith(b"\r\n") or kind not in b"$*+:-":
            raise ValueError("not RESP")
        if kind == b"$":
            return self._string(int(rest))
        if kind == b"*":
            return self._array(int(rest), depth)
        return Refusal(decode(rest)) if kind == b"-" else rest

    def _string(self, length: int) -> Any:
        if length < 0:
            return None
        left, data = length + 2, b""
        while left:
            if not (data := self._source.read(min(left, 65536))):
                raise ConnectionError("the server closed the connection")
            left -= len(data)
        return data[:-2] if length <= _LONGEST_STRING else ...

    def _array(self, length: int, depth: int) -> list[Any] | None:
        self._arrays += 1
        if depth > _DEEPEST or self._arrays > _MOST_ARRAYS:
            raise ValueError("the server sent more data than requested")
        items: list[Any] = []
        strings, whole = 0, length >= 0
        for _ in range(length):
            item = self._value(depth + 1)
            strings += not isinstance(item, list)
            whole = whole and item is not ... and strings <= _MOST_STRINGS
            if whole:
                items.append(item)
        return items if whole else None
