"""Reads USERPOLICY and MAILPOLICY."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from sshdfilter.config import patterns
from sshdfilter.config.lines import Line, Value, value_of
from sshdfilter.config.problems import Problems, shown, unexpected
from sshdfilter.core.rulebook import (
    BAIT,
    KEYWORDS,
    NAMES,
    NETWORK,
    NOPASSWORD,
    QUALIFIERS,
    MailLine,
    Matcher,
    UserLine,
    chances_of,
)
from sshdfilter.text import FOREVER, parse_duration

_ADDRESS_LIKE = re.compile(r"""\s*(?:[\w.-]*[.:/]|['"]?\^[0-9]+\\?\.[0-9]+\\?\.)""")
_MAIL_KEYWORDS = tuple(word for word in KEYWORDS if word != "TRUSTED")
# The keywords that may follow each qualifier, and whether a pattern may.
_AFTER = {
    BAIT: ((), True),
    NOPASSWORD: (("DEFAULT", "INVALID", "TRUSTED"), True),
    NAMES: (("DEFAULT", "INVALID"), True),
    NETWORK: ((), False),
}


def read_users(lines: Iterable[Line], problems: Problems) -> list[UserLine]:
    rules = []
    for line in lines:
        limits, equals, rest = line.text.partition("=")
        if not equals or "#" in limits:
            expected = "COUNT,TIME = 'PATTERN', such as 3,10m = '^root$'"
            problems.error(line.number, unexpected("bad USERPOLICY line", line.text, expected))
        elif rule := _user_line(line.number, limits, rest, problems):
            rules.append(rule)
    return rules


def _user_line(number: int, limits: str, rest: str, problems: Problems) -> UserLine | None:
    """Each field is read by itself, so that all the faults of a line show at once."""
    count, _, time = limits.partition(",")
    time, fixed = re.subn(r"(?i)[,\s]\s*fixed\s*$", "", time)
    faults = []
    try:
        chances, window = _count(count.strip())
    except ValueError as fault:
        faults.append(fault)
    try:
        seconds = _time("block time", time.strip()) if time.strip() else None
    except ValueError as fault:
        faults.append(fault)
    try:
        qualifier, subject, written = _qualified(rest, number, problems)
    except ValueError as fault:
        faults.append(fault)
    for each in faults:
        problems.error(number, each)
    if faults:
        return None
    text = f"{''.join(limits.lower().split())} = {written}".lstrip()
    return UserLine(number, text, subject, chances, window, seconds, qualifier, bool(fixed))


def _qualified(rest: str, number: int, problems: Problems) -> tuple[str, str | Matcher, str]:
    """The qualifier if there is one, the subject, and how the line's text shows them."""
    # In capitals only, since older files may have these words as patterns without quotes.
    found = re.fullmatch(rf"""\s*({"|".join(QUALIFIERS)})(?=[\s#'"]|$)\s*(.*)""", rest)
    if not found:
        value = value_of(rest)
        first = value.text.partition(" ")[0]
        known = value.quote or first.upper() in KEYWORDS
        doubtful = not known and (first.isupper() or first != value.text)
        if doubtful and (word := problems.nearest(first.upper(), QUALIFIERS, 0.8)):
            raise unexpected("unknown keyword", first, word)
        return "", *_subject(value, KEYWORDS, number, problems)
    qualifier, who = found.groups()
    keywords, patterns_too = _AFTER[qualifier]
    value = value_of(who)
    word = value.text.upper()
    if value.quote and patterns_too:
        subject, written = _subject(value, keywords, number, problems)
        return qualifier, subject, f"{qualifier} {written}"
    if not value.quote and word in keywords:
        return qualifier, word, f"{qualifier} {word}"
    if not (value.quote or word or qualifier == BAIT):
        return qualifier, "DEFAULT", qualifier
    choices = [*["a quoted pattern"] * patterns_too, *keywords, *["nothing"] * (qualifier != BAIT)]
    raise unexpected(f"bad subject after {qualifier}:", who, " or ".join(choices))


def _count(text: str) -> tuple[float | None, float | None]:
    """The chances and the window."""
    if not text:
        return None, None
    if text.lower() == "never":
        return FOREVER, None
    found = re.fullmatch(r"([0-9]{1,40})\s*(?:/(.*))?", text)
    if not found:
        expected = "a whole number, a number in a window such as 2/90s, or never"
        raise unexpected("bad count", text, expected)
    window = FOREVER if found[2] is None else _time("window", found[2])
    return chances_of(int(found[1])), None if window == FOREVER else window


def _time(what: str, text: str) -> float:
    try:
        return parse_duration(text)
    except ValueError as expected:
        raise unexpected(f"bad {what}", text, str(expected)) from None


def _subject(
    value: Value, keywords: Sequence[str], number: int, problems: Problems
) -> tuple[str | Matcher, str]:
    """A keyword or a pattern, and how the line's text shows it."""
    text, word = value.text, value.text.upper()
    expected = f"a quoted pattern or one of {', '.join(keywords)}"
    if value.quote:
        if re.search(rf"(?<!\\){value.quote}[\s,]", text):
            raise unexpected("more than one pattern in", str(value), "one on each line")
        if text in keywords:
            problems.warn(number, f"{value} is a pattern; expected no quotes around the keyword")
    elif word in keywords:
        return word, word
    elif not text or re.search(r"""[\s=]|['"]$""", text):
        raise unexpected("bad subject", text, expected)
    elif re.fullmatch(r"[\w-]+[;,.]?", text):
        # A misspelt keyword must not pass for a pattern that matches no one.
        meant = problems.nearest(word, keywords, 0.7)
        if meant or text.isupper():
            raise unexpected("unknown keyword", text, meant or expected)
        message = f"{shown(text)} matches any name that holds it; expected '^{text[:64]}$'"
        problems.warn(number, message)
    return patterns.for_names(text, problems.stalls), str(value)


def read_mail(lines: Iterable[Line], problems: Problems) -> list[MailLine]:
    rules = []
    for number, text in lines:
        sign = text[0]
        # What does not belong here may be a lost header or an exemption, so it is not contained.
        if sign not in "+-" or _ADDRESS_LIKE.match(text, 1):
            expected = "+ or - before a keyword or a quoted pattern; addresses go in IPPOLICY"
            problems.error(number, unexpected("bad MAILPOLICY line", text, expected))
            continue
        try:
            subject, written = _subject(value_of(text[1:]), _MAIL_KEYWORDS, number, problems)
        except ValueError as fault:
            problems.error(number, fault, contained=True)
        else:
            rules.append(MailLine(number, sign + written, sign == "+", subject))
    return rules
