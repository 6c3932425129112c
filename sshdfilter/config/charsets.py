"""Perl's ways to write one character: escapes and bracketed classes."""

from __future__ import annotations

import re
from functools import cache

_CONTROLS = {"a": "\a", "e": "\x1b", "f": "\f", "n": "\n", "r": "\r", "t": "\t"}
_CODE = re.compile(
    r"\\(?:(?:x\{|N\{U\+)([0-9A-Fa-f]{1,6})\}|x(?!\{)([0-9A-Fa-f]{0,2})"
    r"|o\{([0-7]{1,7})\}|([0-7]{1,3})|c([?-_a-z]))"
)
_POSIX_NAME = re.compile(r"\[([:=.])(\^?)(\w*)\1\]")
_POSIX = {
    "alpha": "A-Za-z",
    "alnum": "0-9A-Za-z",
    "ascii": r"\x00-\x7f",
    "blank": r" \t",
    "cntrl": r"\x00-\x1f\x7f",
    "digit": "0-9",
    "graph": "!-~",
    "lower": "a-z",
    "print": " -~",
    "punct": r"!-/:-@\[-`{-~",
    "space": r"\s",
    "upper": "A-Z",
    "word": r"\w",
    "xdigit": "0-9A-Fa-f",
}
_SPACES = {"h": r" \t", "v": r"\n-\r"}
_BEYOND_ASCII = r"\x80-\U0010ffff"
CLASS_LETTERS = "dDsSwWhHvV"


def quoted(character: str) -> str:
    """A character for Python, inside a class or out."""
    if character.isascii() and not character.isprintable():
        return r"\n" if character == "\n" else f"\\x{ord(character):02x}"
    return re.escape(character)


def character_at(text: str, at: int) -> tuple[str, int]:
    """The character that is written here, plainly or by an escape, and where it ends."""
    if text[at] != "\\":
        return text[at], at + 1
    if code := _CODE.match(text, at):
        digits, form = code[code.lastindex or 0], code.lastindex or 0
        if form == 5:
            return chr(ord(digits.upper()) ^ 64), code.end()
        number = int(digits or "0", 16 if form <= 2 else 8)
        if number > 0x10FFFF:
            raise ValueError(f"{code[0]} is no character")
        return chr(number), code.end()
    letter = text[at + 1 : at + 2]
    if not letter:
        raise ValueError("it ends in a backslash")
    if letter.isascii() and letter.isalnum() and letter not in _CONTROLS:
        raise ValueError(f"\\{letter} cannot be translated")
    return _CONTROLS.get(letter, letter), at + 2


@cache
def _complement(members: str) -> str:
    inside = re.compile(f"[{members}]", re.ASCII).match
    return "".join(quoted(chr(n)) for n in range(128) if not inside(chr(n))) + _BEYOND_ASCII


def _named_at(text: str, at: int) -> tuple[str, int] | None:
    """The members of `\\d` or `[:digit:]` and their like."""
    if posix := _POSIX_NAME.match(text, at):
        if posix[1] != ":" or posix[3] not in _POSIX:
            raise ValueError(f"{posix[0]} is no POSIX class")
        return _complement(_POSIX[posix[3]]) if posix[2] else _POSIX[posix[3]], posix.end()
    letter = text[at + 1 : at + 2]
    if text[at] != "\\" or not letter or letter not in CLASS_LETTERS:
        return None
    if letter in "HV":
        return _complement(_SPACES[letter.lower()]), at + 2
    return _SPACES.get(letter, f"\\{letter}"), at + 2


def shorthand(letter: str) -> str:
    """One of CLASS_LETTERS, outside brackets."""
    members = _SPACES.get(letter.lower())
    return f"[{'^' * letter.isupper()}{members}]" if members else f"\\{letter}"


def _member_at(text: str, at: int) -> tuple[str, int]:
    return ("\b", at + 2) if text.startswith(r"\b", at) else character_at(text, at)


def class_at(text: str, at: int) -> tuple[str, int, int]:
    """The class that opens here, where it ends, and how many of its ranges are vast."""
    negated = text.startswith("[^", at)
    at += 1 + negated
    members: list[str] = []
    vast = 0
    while at < len(text):
        if text[at] == "]" and members:
            return f"[{'^' * negated}{''.join(members)}]", at + 1, vast
        if named := _named_at(text, at):
            member, at = named
            vast += member.endswith(_BEYOND_ASCII)
        else:
            low, at = _member_at(text, at)
            member = quoted(low)
            spans = text[at : at + 1] == "-" and text[at + 1 : at + 2] not in ("", "]")
            if spans and not _named_at(text, at + 1):
                high, at = _member_at(text, at + 1)
                if high < low:
                    raise ValueError(f"the range {member}-{quoted(high)} runs backwards")
                member += f"-{quoted(high)}"
                vast += ord(high) - ord(low) > 256
        members.append(member)
    raise ValueError("a [ is never closed")
