"""The three first-match policies, as the rulebook's reader hands them over."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from sshdfilter.addresses import Network
from sshdfilter.core.events import INVALID, NOAUTH, NOID
from sshdfilter.core.regex_tree import Group
from sshdfilter.text import FOREVER

KEYWORDS = ("DEFAULT", "INVALID", "DIRTY", "NOID", "NOAUTH", "TRUSTED")
# These stand before a keyword or a pattern, and say what the line counts.
QUALIFIERS = BAIT, NOPASSWORD, NAMES, NETWORK = "BAIT", "NOPASSWORD", "NAMES", "NETWORK"
# What other lines count, once NOPASSWORD lines have taken the rest.
PASSWORDS, KNOWN_PASSWORDS = "passwords", "passwords of a TRUSTED address"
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
    qualifier: str = ""  # one of QUALIFIERS
    fixed: bool = False


class AddressLine(NamedTuple):
    """An IPPOLICY line: a pattern, or networks and host names (several from a list file)."""

    line: int
    text: str
    exempt: bool
    pattern: Matcher | None = None
    networks: Sequence[Network] = ()
    names: Sequence[str] = ()
    tree: Group | None = None  # the pattern's shape
    file: tuple[str, float] | None = None  # the list file, and its time of change when it was read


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
    about: str = ""  # what it counts: a qualifier or passwords; empty for failures of any kind
    count_name: str = ""  # of its separate count; empty for the address's main one
    fixed: bool = False  # its blocks neither grow nor are remembered
    reduced: bool = False  # `chances` is what an earlier block has left


def _filled(line: UserLine, base: Rule, about: str = "") -> Rule:
    counts = base if line.chances is None else line
    assert counts.chances is not None
    if line.fixed:
        count = f"fixed {line.text.partition('= ')[2]}"
    else:
        count = "" if line.qualifier == BAIT else line.qualifier
    terms = counts.chances, counts.window, line.seconds or base.seconds
    # A line that tolerates nothing does not wait for a password.
    about = line.qualifier or (about if counts.chances else "")
    return Rule(line.line, line.text, *terms, about, count, line.fixed)


class Qualified:
    """The lines of one qualifier."""

    def __init__(self, lines: Sequence[UserLine], qualifier: str, base: Rule) -> None:
        self.keywords: dict[str, Rule] = {}
        self._patterns: list[tuple[Matcher, Rule]] = []
        self.lines = [line for line in lines if line.qualifier == qualifier]
        self.fewest_chances = FOREVER
        for line in self.lines:
            rule = _filled(line, base)
            self.fewest_chances = min(self.fewest_chances, rule.chances)
            if isinstance(line.subject, str):
                self.keywords.setdefault(line.subject, rule)
            else:
                self._patterns.append((line.subject, rule))

    def rule(self, kind: str, user: str | None) -> Rule | None:
        if user is not None:
            for pattern, rule in self._patterns:
                if pattern.search(user):
                    return rule
        for_unknown = self.keywords.get("INVALID") if kind == INVALID else None
        return for_unknown or self.keywords.get("DEFAULT")


class UserPolicy:
    def __init__(
        self, lines: Sequence[UserLine], sanitise: Matcher, chances: int, seconds: float
    ) -> None:
        forms = {(line.qualifier, line.subject) for line in lines}
        about = PASSWORDS if (NOPASSWORD, "DEFAULT") in forms else ""
        self._sanitise = sanitise
        self._default = Rule(0, "maxchances, maxblocktime", chances_of(chances), None, seconds)
        self._for_existing: list[tuple[Matcher, Rule]] = []
        self._for_unknown: list[tuple[Matcher, Rule]] = []
        self._keywords: dict[str, Rule] = {}
        invalid: Rule | None = None
        for line in (line for line in lines if line.qualifier in ("", BAIT)):
            for_unknown = _filled(line, invalid or self._default, about)
            if not isinstance(line.subject, str):
                self._for_unknown.append((line.subject, for_unknown))
                if not line.qualifier:
                    self._for_existing.append((line.subject, _filled(line, self._default, about)))
            elif line.subject == "DEFAULT":
                self._default = _filled(line, self._default, about)
            elif line.subject == "INVALID":
                invalid = for_unknown
            elif line.subject == "DIRTY":
                self._keywords.setdefault("DIRTY", for_unknown)
            else:
                known = line.subject == "TRUSTED" and (NOPASSWORD, "TRUSTED") in forms
                rule = _filled(line, self._default, KNOWN_PASSWORDS if known else "")
                self._keywords.setdefault(line.subject, rule)
        self._invalid = invalid or self._default
        # An unknown user's name and first password ask three times in a row.
        self._last: tuple[str | None, bool, Rule] = (None, False, self._invalid)
        self.trusted = self._keywords.get("TRUSTED")
        self.no_password = Qualified(lines, NOPASSWORD, self._default)
        self.names = Qualified(lines, NAMES, self._default)
        network = Qualified(lines, NETWORK, self._default).keywords.get("DEFAULT")
        self.network = network if network and network.chances < FOREVER else None
        # The lines whose blocks need not grow.
        self.lesser = {line.text for line in lines if line.fixed or line.qualifier == NOPASSWORD}
        self.minds_passwords = bool(self.no_password.lines or self.network)
        counts = (chances, *(line.chances or 0 for line in lines))
        self.most_chances = int(max((n for n in counts if n <= MOST_CHANCES), default=0))

    def dirty(self, kind: str, user: str | None) -> bool:
        """Only an unknown user can be dirty: `john.doe` may well have an account."""
        return kind == INVALID and user is not None and bool(self._sanitise.search(user))

    def rule(self, kind: str, user: str | None, exists: bool = False) -> Rule | None:
        """The rule for a failure, or None for one that this rulebook does not count.

        `exists` says that an invalid user has an account, and so is no bait.
        """
        if kind == NOAUTH:
            return self._keywords.get("NOAUTH")
        if kind == NOID:
            return self._keywords.get("NOID", self._default)
        if user is None:
            return self._invalid if kind == INVALID else self._default
        if kind == INVALID:
            if self._last[0] != user or self._last[1] != exists:
                self._last = user, exists, self._for_invalid(user, exists)
            return self._last[2]
        for pattern, rule in self._for_existing:
            if pattern.search(user):
                return rule
        return self._default

    def _for_invalid(self, user: str, exists: bool) -> Rule:
        if "DIRTY" in self._keywords and self._sanitise.search(user):
            return self._keywords["DIRTY"]
        for pattern, rule in self._for_unknown:
            if pattern.search(user) and not (exists and rule.about == BAIT):
                return rule
        return self._invalid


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
