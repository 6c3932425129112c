"""The packs' patterns, and the search for the one that reads a record.

A pattern must match the whole record, and the first that does so wins. Patterns are filed under
their first letters and compiled when first needed, so a record meets only a few of them.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from operator import itemgetter
from typing import Optional

# What a record says of its connection. `docs/recognition.md` describes each role.
IGNORE = "ignore"
CONNECT = "connect"
NAME = "name"
RENAME = "rename"
UNKNOWN = "unknown"
REFUSED = "refused"
PASSWORD = "password"
PROMPT = "prompt"
VERDICT = "verdict"
ATTEMPT = "attempt"
UNREPORTED = "unreported"
DOUBT = "doubt"
MORE = "more"
AGREED = "agreed"
PASSED = "passed"
LOGIN = "login"
SILENT = "silent"
FAIL = "fail"
LEAVE = "leave"
CLOSE = "close"
GUESSES = frozenset({PASSWORD, PROMPT, VERDICT})
ENDINGS = frozenset({SILENT, FAIL, LEAVE, CLOSE})
OF_PAM = frozenset({DOUBT, MORE, AGREED})
ROLES = GUESSES | ENDINGS | OF_PAM
ROLES |= {IGNORE, CONNECT, NAME, RENAME, UNKNOWN, REFUSED, ATTEMPT, UNREPORTED, PASSED, LOGIN}

# Address or host, port or count, user, and a mark that is not None where the user is invalid.
Fields = tuple[Optional[str], Optional[str], Optional[str], Optional[str]]

_LEAD = 4
_LITERAL_LEAD = re.compile(rf"[\w ]{{{_LEAD}}}(?![?*{{])")
# What sshd puts before a message: its level in syslog, and its origin under LogVerbose.
_PREFIX = re.compile(r"(?:error: |fatal: )?(?:[\w-]+\.c:(\w+)\(\):\d+ \([^()]*\): )?")
_BANNER_EXCHANGE = "kex_exchange_identification"


class Pattern:
    def __init__(
        self, name: str, role: str, source: str = "", user: str | None = None, exists: bool = False
    ) -> None:
        """`user` is a name that the message only implies. With `exists`, it is an account's."""
        self.exists = exists
        self.name = name
        self.role = role
        self.source = source
        self.constants = (user, None)
        # Whether the address may be a host name, and whether the record gives another's pid.
        self.by_name = not source or "(?P<host>" in source
        self.for_child = "(?P<pid>" in source
        self.match: Callable[[str], re.Match[str] | None] = self._first_match
        self.pick: Callable[[tuple[str | None, ...]], Fields]

    def _first_match(self, text: str) -> re.Match[str] | None:
        compiled = re.compile(self.source, re.ASCII | re.DOTALL)
        place = {name: number - 1 for name, number in compiled.groupindex.items()}
        # A group that the pattern lacks is read from `constants`, which follow the groups.
        self.pick = itemgetter(
            place.get("address", place.get("host", -1)),
            place.get("port", place.get("count", -1)),
            place.get("user", -2),
            place.get("invalid", -1),
        )
        self.match = compiled.fullmatch
        return self.match(text)

    def fields(self, found: re.Match[str]) -> Fields:
        return self.pick(found.groups() + self.constants)


class PatternSet:
    def __init__(self, patterns: Iterable[Pattern]) -> None:
        self._by_lead: dict[str, list[Pattern]] = {}
        self._others: list[Pattern] = []
        for pattern in patterns:
            if _LITERAL_LEAD.match(pattern.source):
                self._by_lead.setdefault(pattern.source[:_LEAD], []).append(pattern)
            else:
                self._others.append(pattern)

    def idle(self) -> list[str]:
        """The expressions of the messages that surely count for nothing, as no other goes first."""
        firsts = (patterns[0] for patterns in self._by_lead.values())
        return [
            each.source for each in firsts if each.role == IGNORE and each.source.endswith(".*")
        ]

    def find(self, text: str) -> tuple[Pattern, re.Match[str]] | None:
        """Patterns that begin with four plain letters go before all others."""
        for pattern in self._by_lead.get(text[:_LEAD], ()):
            if found := pattern.match(text):
                return pattern, found
        plain = _without_prefix(text)
        for pattern in self._by_lead.get(plain[:_LEAD], ()) if plain != text else ():
            if found := pattern.match(plain):
                return pattern, found
        for pattern in self._others:
            if found := pattern.match(plain):
                return pattern, found
        return None


def _without_prefix(text: str) -> str:
    prefix = _PREFIX.match(text)
    assert prefix is not None
    # That function's messages carry its name also without LogVerbose.
    kept = f"{_BANNER_EXCHANGE}: " if prefix[1] == _BANNER_EXCHANGE else ""
    return kept + text[prefix.end() :]
