"""Cuts a rulebook into sections and lines, and a value out of its quotes and comment."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

from sshdfilter.config.problems import MOST, Problems, shown, unexpected

LONGEST = 65536
SECTIONS = ("OPTIONS", "USERPOLICY", "IPPOLICY", "MAILPOLICY", "SSHDLOG")

_HEADER = re.compile(r"(?im)^[^\S\n]*section\b(.*)")
_SERVICE = re.compile(r"""service\s+['"]?([a-z0-9][a-z0-9-]{0,63})['"]?""")
_ACTIVE = re.compile(r"(?m)^[^\S\n]*([^#\s].*)")
_CONTROL = re.compile("[\0-\x08\x0e-\x1f\x7f\ud800-\udfff]")
_ASSIGNMENT = re.compile(r"([A-Za-z_][\w-]*)\s*=(.*)")
_BARE = re.compile(r"""(?:\\.|"[^"]*"|'[^']*'|[^#])*""")
_QUOTE = re.compile(r"""\\.|(['"])(?=(\s*(?:#|$))?)""")


class Line(NamedTuple):
    number: int
    text: str  # trimmed, but with its comment


class Value(NamedTuple):
    text: str
    quote: str = ""

    def __str__(self) -> str:
        return f"{self.quote}{self.text}{self.quote}"


def active_lines(text: str, first: int = 1) -> Iterator[Line]:
    """The lines that are neither blank nor a comment."""
    number, position = first, 0
    for found in _ACTIVE.finditer(text):
        number += text.count("\n", position, found.start())
        position = found.start()
        yield Line(number, found[1].rstrip())


class Sections:
    """A section may come more than once. Lines above the first header are options."""

    def __init__(self, text: str, problems: Problems, options_only: bool) -> None:
        self.services: dict[str, int] = {}  # each `SECTION SERVICE`, with its line
        self._problems = problems
        self._parts: dict[str, list[tuple[str, int]]] = {
            name: [] for name in (("OPTIONS",) if options_only else SECTIONS)
        }
        name, start, number = "OPTIONS", 0, 1
        for header in _HEADER.finditer(text):
            if problems.hopeless:
                return
            self._parts.get(name, []).append((text[start : header.start()], number))
            number += text.count("\n", start, header.start())
            name, start = self._name(header[1], number), header.end()
        self._parts.get(name, []).append((text[start:], number))

    def _name(self, rest: str, number: int) -> str:
        written = rest.partition("#")[0].strip()
        name = "MAILPOLICY" if written.upper() == "EMAILPOLICY" else written.upper()
        if service := _SERVICE.fullmatch(written.lower()):
            name = f"SERVICE {service[1]}"
            self.services.setdefault(service[1], number)
            self._parts.setdefault(name, [])
        elif name.startswith("SERVICE"):
            expected = "SECTION SERVICE and one name, such as SECTION SERVICE dovecot"
            self._problems.error(number, unexpected("bad section", written, expected))
        elif name not in SECTIONS:
            expected = self._problems.nearest(name, SECTIONS, 0.8) or " or ".join(SECTIONS)
            self._problems.error(number, unexpected("unknown section", written, expected))
        return name

    def lines(self, name: str) -> Iterator[Line]:
        for text, first in self._parts.get(name, ()):
            for line in active_lines(text, first):
                # Options are worth a look even so: they say how to start sshd.
                if self._problems.hopeless and (name != "OPTIONS" or line.number > MOST):
                    return
                if len(line.text) > LONGEST:
                    message = f"a line of {len(line.text)} characters; expected at most {LONGEST}"
                    self._problems.error(line.number, message)
                elif _CONTROL.search(line.text.partition("#")[0]) or "\0" in line.text:
                    message = f"a control character in {shown(line.text)}; expected plain text"
                    self._problems.error(line.number, message)
                else:
                    yield line


def assignment(text: str) -> tuple[str, str] | None:
    """The lower-case name and the rest of `name=value`."""
    found = _ASSIGNMENT.fullmatch(text)
    # `never = ...` is a line of USERPOLICY that has strayed.
    return (found[1].lower(), found[2]) if found and found[1].lower() != "never" else None


def value_of(rest: str) -> Value:
    """The value with which a line ends. Backslashes stay. Raises ValueError."""
    rest = rest.strip()
    if not rest.startswith(("'", '"')):
        bare = _BARE.match(rest) if "#" in rest else None
        return Value(bare[0].rstrip() if bare else rest)
    return Value(rest[1 : _closing(rest)], rest[0])


def _closing(rest: str) -> int:
    """Real files nest quotes of one kind unescaped, so the value ends where the line could."""
    quotes = [found for found in _QUOTE.finditer(rest, 1) if found[1] == rest[0]]
    endings = [(inner, found) for inner, found in enumerate(quotes) if found[2] is not None]
    for inner, found in endings:
        opens_a_word = found[2] == "#" and rest[found.start() - 1].isspace()
        if inner % 2 == 0 and not opens_a_word:
            return found.start()
    if endings:
        return endings[0][1].start()
    if quotes:
        raise unexpected("text after the closing quote in", rest, "a # before a comment")
    raise unexpected("no closing quote in", rest, f"{rest[0]} at its end")


def unescape(text: str) -> str:
    """The text that a Perl string stands for."""
    return re.sub(r"""\\(["'@$\\])""", r"\1", text)
