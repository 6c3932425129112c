"""The three first-match policies, as the rulebook's reader hands them over."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from sshdfilter.addresses import Network
from sshdfilter.core.events import INVALID, NOAUTH, NOID
from sshdfilter.core.regex_tree import Group
from sshdfilter.text import FOREVER

KEYWORDS = ("DEFAULT", "INVALID", "DIRTY", "NOID", "NOAUTH", "TRUSTED")
MOST_CHANCES = 1000


def chances_of(count: int) -> float:
    """The Perl program had no `never`, so its files say it with a huge count."""
    return FOREVER if count > MOST_CHANCES else count


class Matcher(Protocol):
    """A compiled pattern, or a stand-in that gives up on one that runs too long."""

    @property
    def pattern(self) -> str: ...

    def search(self, text: str, /) -> object: ...


class UserLine(NamedTuple):
    """A USERPOLICY line as written: None marks a value that it leaves out."""

    line: int
    text: str  # without its comment, such as `2,5d = '^root$'`
    subject: str | Matcher  # one of KEYWORDS, or a pattern
    chances: float | None = None  # infinite for `never`
    window: float | None = None
    seconds: float | None = None  # infinite for `forever`


class AddressLine(NamedTuple):
    """An IPPOLICY line: a pattern, or networks and host names (several from a list file)."""

    line: int
    text: str
    exempt: bool
    pattern: Matcher | None = None
    networks: Sequence[Network] = ()
    names: Sequence[str] = ()
    tree: Group | None = None  # the pattern's shape


class MailLine(NamedTuple):
    line: int
    text: str
    send: bool
    subject: str | Matcher  # DEFAULT, INVALID, DIRTY, NOID, NOAUTH, or a pattern


class Rule(NamedTuple):
    """What applies to an event, with every value filled in."""

    line: int  # 0 for `maxchances` and `maxblocktime`
    text: str
    chances: float
    window: float | None
    seconds: float


def _filled(line: UserLine, base: Rule) -> Rule:
    counts = base if line.chances is None else line
    assert counts.chances is not None
    return Rule(line.line, line.text, counts.chances, counts.window, line.seconds or base.seconds)


class UserPolicy:
    def __init__(
        self, lines: Sequence[UserLine], sanitise: Matcher, chances: int, seconds: float
    ) -> None:
        self._sanitise = sanitise
        self._default = Rule(0, "maxchances, maxblocktime", chances_of(chances), None, seconds)
        self._patterns: list[tuple[Matcher, Rule, Rule]] = []
        self._keywords: dict[str, Rule] = {}
        invalid: Rule | None = None
        for line in lines:
            for_unknown = _filled(line, invalid or self._default)
            if not isinstance(line.subject, str):
                self._patterns.append((line.subject, _filled(line, self._default), for_unknown))
            elif line.subject == "DEFAULT":
                self._default = _filled(line, self._default)
            elif line.subject == "INVALID":
                invalid = for_unknown
            elif line.subject == "DIRTY":
                self._keywords.setdefault("DIRTY", for_unknown)
            else:
                self._keywords.setdefault(line.subject, _filled(line, self._default))
        self._invalid = invalid or self._default
        self.trusted = self._keywords.get("TRUSTED")
        counts = (chances, *(line.chances or 0 for line in lines))
        self.most_chances = int(max((n for n in counts if n <= MOST_CHANCES), default=0))

    def dirty(self, kind: str, user: str | None) -> bool:
        """Only an unknown user can be dirty: `john.doe` may well have an account."""
        return kind == INVALID and user is not None and bool(self._sanitise.search(user))

    def rule(self, kind: str, user: str | None) -> Rule | None:
        """The rule for a failure, or None for one that this rulebook does not count."""
        if kind == NOAUTH:
            return self._keywords.get("NOAUTH")
        if kind == NOID:
            return self._keywords.get("NOID", self._default)
        unknown = kind == INVALID
        if user is not None:
            if unknown and "DIRTY" in self._keywords and self._sanitise.search(user):
                return self._keywords["DIRTY"]
            for pattern, for_existing, for_unknown in self._patterns:
                if pattern.search(user):
                    return for_unknown if unknown else for_existing
        return self._invalid if unknown else self._default


def wants_mail(lines: Sequence[MailLine], kind: str, user: str | None, dirty: bool) -> bool:
    """MAILPOLICY. DEFAULT applies last wherever it stands; with no match, mail is sent."""
    kinds = {kind.upper(), "DIRTY"} if dirty else {kind.upper()}
    for line in lines:
        if isinstance(line.subject, str):
            if line.subject in kinds:
                return line.send
        elif user is not None and line.subject.search(user):
            return line.send
    return next((line.send for line in lines if line.subject == "DEFAULT"), True)
