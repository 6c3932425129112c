"""The packs' patterns, and the search for the one that reads a record.

A pattern must match the whole record, and the first that does so wins. Patterns are filed under
their first letters and compiled when first needed, so a record meets only a few of them.
"""

from __future__ import annotations

import re
import sys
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
# The pattern's place, what it has read, and the pid of the child that the record is about.
Match = tuple[int, Fields, Optional[int]]

# sshd cuts a message at 500 characters for syslog, its level included, and at 1021 for stderr. A
# long name can so push the real address off the end, and leave a forged one in its place.
MAYBE_CUT = 485
# A cut that falls among spaces leaves no sign once the journal has trimmed them. But sshd shows at
# most 200 bytes of a name, so only escapes reach the cut, and they put the forgery beyond here.
FAR = 340
# No server writes more, and the time that a pattern takes grows faster than the text.
LONGEST = 2048
_NO_FIELDS = (None, None, None, None)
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
        self.role = sys.intern(role)  # it is compared many times for each record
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


class PatternSet:
    def __init__(self, patterns: Iterable[Pattern]) -> None:
        self._by_lead: dict[str, list[tuple[int, Pattern]]] = {}
        self._others: list[tuple[int, Pattern]] = []
        for place, pattern in enumerate(patterns):
            if _LITERAL_LEAD.match(pattern.source):
                self._by_lead.setdefault(pattern.source[:_LEAD], []).append((place, pattern))
            else:
                self._others.append((place, pattern))

    def idle(self) -> list[str]:
        """The expressions of the messages that surely count for nothing, as no other goes first."""
        firsts = (patterns[0][1] for patterns in self._by_lead.values())
        return [
            each.source for each in firsts if each.role == IGNORE and each.source.endswith(".*")
        ]

    def match(self, text: str) -> Match | None:
        """What the packs make of a record. It depends on no other, so it may be done ahead.

        Patterns that begin with four plain letters go before all others.
        """
        if long := len(text) > FAR:
            text = text[:LONGEST]
        for place, pattern in self._by_lead.get(text[:_LEAD], ()):  # noqa: B007
            if found := pattern.match(text):
                break
        else:
            plain = _without_prefix(text)
            by_lead = self._by_lead.get(plain[:_LEAD], ()) if plain != text else ()
            for place, pattern in (*by_lead, *self._others):  # noqa: B007
                if found := pattern.match(plain):
                    break
            else:
                return None
        if pattern.role == IGNORE:
            return place, _NO_FIELDS, None
        fields = pattern.pick(found.groups() + pattern.constants)
        if long and fields[0] and _in_doubt(pattern, found, invalid=fields[3] is not None):
            fields = (None, None, fields[2], fields[3])
        return place, fields, int(found["pid"]) if pattern.for_child else None


def _in_doubt(pattern: Pattern, found: re.Match[str], invalid: bool) -> bool:
    """Whether the address in a long record may be the end of a name, and the real one cut off."""
    far = found.end("host" if pattern.by_name else "address") > FAR
    if len(found.string) < MAYBE_CUT:
        # The message that first names an unknown user shows 100 bytes, which always fit.
        return far and pattern.role != UNKNOWN
    return far or invalid or pattern.role in (NAME, UNKNOWN)


def _without_prefix(text: str) -> str:
    prefix = _PREFIX.match(text)
    assert prefix is not None
    # That function's messages carry its name also without LogVerbose.
    kept = f"{_BANNER_EXCHANGE}: " if prefix[1] == _BANNER_EXCHANGE else ""
    return kept + text[prefix.end() :]
