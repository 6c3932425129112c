"""Cuts a stream of bytes into lines. However the reads fall, the lines are the same."""

from __future__ import annotations

import codecs

# In characters. sshd's messages stop at 1,024, and syslog daemons' at 8,192 by default.
LONGEST_LINE = 65536

# UTF-32 goes first, since its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_SNIFF = 4
_OR_LATIN_1 = "sshdfilter.latin-1"


def _as_latin_1(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("latin-1"), error.end


codecs.register_error(_OR_LATIN_1, _as_latin_1)


def _encoding(start: bytes) -> str:
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    # Without a mark, UTF-16 shows by every other byte being zero.
    zeros = [byte == 0 for byte in start[:_SNIFF]]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else "utf-8"


class LineSplitter:
    """Only LF ends a line: a lone CR may be a client's. The lines keep no line end."""

    def __init__(self) -> None:
        self.skipped = 0  # lines that were too long; each comes out empty, to keep the numbering
        self._start = b""
        self._decoder: codecs.IncrementalDecoder | None = None
        self._rest = ""
        self._too_long = False

    def feed(self, data: bytes) -> list[str]:
        """The lines that these bytes complete."""
        if self._decoder is None:
            self._start += data
            if len(self._start) < _SNIFF:
                return []
            data = b""
        return self._split(self._decode(data, final=False))

    def finish(self) -> list[str]:
        """The last line of a file without a final newline.

        Not for a live log: a line that is still being written may end in a forged address.
        """
        lines = self._split(self._decode(b"", final=True))
        return lines + self._split("\n") if self._rest or self._too_long else lines

    def _decode(self, data: bytes, final: bool) -> str:
        if self._decoder is None:
            data, self._start = self._start, b""
            encoding = _encoding(data)
            errors = _OR_LATIN_1 if encoding == "utf-8" else "backslashreplace"
            self._decoder = codecs.getincrementaldecoder(encoding)(errors)
        return self._decoder.decode(data, final)

    def _split(self, text: str) -> list[str]:
        text = self._rest + text
        lines = text.split("\n")
        self._rest = lines.pop()
        room_for_one = len(text) - len(lines) > LONGEST_LINE  # spares most reads the search
        if lines and (self._too_long or (room_for_one and max(map(len, lines)) > LONGEST_LINE)):
            self._blank_long(lines)
        if len(self._rest) > LONGEST_LINE:
            self._rest, self._too_long = "", True
        if "\r" in text:
            lines = [line.rstrip("\r") for line in lines]
        # Files that were joined have a mark in the middle too.
        return [line.lstrip("\ufeff") for line in lines] if "\ufeff" in text else lines

    def _blank_long(self, lines: list[str]) -> None:
        for index, line in enumerate(lines):
            if self._too_long or len(line) > LONGEST_LINE:
                lines[index], self._too_long = "", False
                self.skipped += 1
