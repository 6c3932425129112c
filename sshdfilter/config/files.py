"""Gets the text of a rulebook or a list file, however it was saved."""

from __future__ import annotations

import codecs
import os
import stat

from sshdfilter.config.problems import Problems
from sshdfilter.core.config import Problem

LARGEST = 16 << 20
TOO_LARGE = f"the file is larger than the limit of {LARGEST >> 20} MiB"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What typesetters and word processors make of ASCII, and the marks that they hide in it.
_TYPESET = {
    "'": "\u2018\u2019\u201a\u201b\u2032",
    '"': "\u201c\u201d\u201e\u201f\u2033",
    "-": "\u2010\u2011\u2012\u2013\u2212",
    "--": "\u2014",
    "^": "\u02c6",
    "~": "\u02dc",
    "*": "\u2217",
    " ": "\xa0\u2002\u2003\u2007\u2009\u202f\u3000",
    "": "\xad\u200b\u200e\u200f\u2060\ufeff",
}


def _read(path: str) -> tuple[bytes, os.stat_result]:
    """Up to one byte more than LARGEST. Raises ValueError."""
    try:
        # Opening a FIFO must not wait for a writer: sshd has yet to start.
        with open(path, "rb", opener=lambda name, flags: os.open(name, flags | os.O_NONBLOCK)) as f:
            status = os.fstat(f.fileno())
            os.set_blocking(f.fileno(), True)
            data = f.read(LARGEST + 1)
    except OSError as fault:
        raise ValueError(fault.strerror) from None
    if stat.S_ISFIFO(status.st_mode) and not data:
        raise ValueError("it is a pipe with nothing in it")
    return data, status


def _open_to_others(path: str, status: os.stat_result) -> str | None:
    """How someone else could change the file, with the cure."""
    if not stat.S_ISREG(status.st_mode):
        return None
    if status.st_mode & 0o022:
        return f"others can write this file (mode {status.st_mode & 0o777:o}); run chmod go-w on it"
    if status.st_uid not in (0, os.geteuid()):
        return f"user {status.st_uid} owns this file and can write it; run chown root on it"
    folder = os.path.dirname(os.path.realpath(path))
    try:
        mode = os.stat(folder).st_mode
    except OSError:
        return None
    if mode & 0o022 and not mode & stat.S_ISVTX:
        return f"others can write its folder and so replace this file; run chmod go-w {folder}"
    return None


def read_rulebook(problems: Problems) -> bytes:
    data, status = _read(problems.path)
    if how := _open_to_others(problems.path, status):
        problems.warn(0, f"{how}, since a rulebook holds commands that run as root")
    return data


def read_list(path: str, problems: Problems) -> str:
    if os.path.exists(path) and not os.path.isfile(path):
        raise ValueError("it is not a plain file")
    data, status = _read(path)
    if len(data) > LARGEST:
        raise ValueError(TOO_LARGE)
    if how := _open_to_others(path, status):
        problems.add(Problem(path, 0, f"{how}, since it decides who is blocked", error=False))
    return decode(data)


def beside(rulebook: str, path: str) -> str:
    """A relative path starts at the rulebook's folder, so that every command finds one file."""
    if not path or os.path.isabs(path):
        return path
    return os.path.abspath(os.path.join(os.path.dirname(rulebook), path))


def _to_text(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    head = data[:512]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) // 4:
        return data.decode("utf-16-le" if odd > even else "utf-16-be", "replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        # Byte by byte, since a file that is edited for years comes to mix encodings.
        # Windows' form of Latin-1 is the one with typographic quotes.
        latin = {0xDC00 + n: bytes([n]).decode("cp1252", "replace") for n in range(128, 256)}
        return data.decode("utf-8", "surrogateescape").translate(latin)


def decode(data: bytes | str) -> str:
    """Text with plain punctuation and `\\n` line ends."""
    text = data if isinstance(data, str) else _to_text(data)
    if not text.isascii():
        for plain, forms in _TYPESET.items():
            for form in forms:
                text = text.replace(form, plain)
    return text.rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
