"""What a pack says of a service. `docs/service-packs.md` describes each field."""

from __future__ import annotations

import re
from fnmatch import fnmatchcase
from typing import NamedTuple

# What a message says.
FAILED = "failed"
INVALID = "invalid"
SUSPECT = "suspect"
LOGIN = "login"
CONNECT = "connect"
CLOSE = "close"
SPLIT = "split"
IGNORE = "ignore"
ROLES = (FAILED, INVALID, SUSPECT, LOGIN, CONNECT, CLOSE, SPLIT, IGNORE)

GROUPS = ("address", "host", "user", "port", "invalid", "attempts", "void", "session", "witness")
HEADER_GROUPS = ("pid", "stamp", "year", "month", "day", "clock", "zone")


def field_of(group: str) -> str:
    """An expression cannot use a name twice, so `user2` is `user` too."""
    return group.rstrip("0123456789")


def fields_in(found: re.Match[str]) -> dict[str, str]:
    """The groups that took part."""
    return {field_of(name): text for name, text in found.groupdict().items() if text is not None}


class ServicePattern(NamedTuple):
    name: str
    role: str
    expression: re.Pattern[str]
    witness: str = ""
    twice: bool = False  # syslog is sent each such message twice
    advice: str = ""  # for `status`, when such a failure can be held against nobody

    @property
    def open_ended(self) -> bool:
        """Whether it reads a message the same wherever the end has been cut off."""
        source = self.expression.pattern.removesuffix(")?")
        return source.endswith(".*") and not source.endswith(r"\.*")


class ServicePack(NamedTuple):
    name: str
    title: str
    path: str
    processes: tuple[str, ...] = ()  # see `runs_as`
    ports: tuple[int, ...] = ()
    udp_ports: tuple[int, ...] = ()
    tags: tuple[str, ...] = ()  # may hold `*`
    logs: tuple[str, ...] = ()  # may hold `*`
    users: tuple[str, ...] = ()
    tested: str = ""  # empty if the pack has never met its server
    headers: tuple[re.Pattern[str], ...] = ()
    patterns: tuple[ServicePattern, ...] = ()
    spans: re.Pattern[str] | None = None
    spans_live: re.Pattern[str] | None = None

    def runs_as(self, command: str, program: str) -> bool:
        """By a process's name, or by its program's path where servers share a name."""
        paths = (each for each in self.processes if "/" in each)
        return command in self.processes or any(fnmatchcase(program, each) for each in paths)

    def header_of(self, text: str) -> re.Match[str] | None:
        for header in self.headers:
            if found := header.match(text):
                return found
        return None
