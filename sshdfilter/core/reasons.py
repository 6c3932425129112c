"""Why an address was blocked, in one sentence that is safe to show."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from sshdfilter.core import rulebook
from sshdfilter.core.decisions import attempt, quoted
from sshdfilter.core.events import INVALID, NOID
from sshdfilter.core.rulebook import Rule
from sshdfilter.core.tables import Failure
from sshdfilter.text import show_duration

_MOST_NAMES = 3


def _several(number: float, thing: str) -> str:
    return f"{number:.0f} {thing}{'s' * (number != 1)}"


def _names(failures: Sequence[Failure]) -> str:
    """The most tried first."""
    tried = Counter(each.user for each in failures if each.user is not None).most_common()
    names = [quoted(name) for name, _ in tried[:_MOST_NAMES]]
    if tried[_MOST_NAMES:]:
        names.append(_several(len(tried) - _MOST_NAMES, "other"))
    return " and ".join(filter(None, (", ".join(names[:-1]), *names[-1:])))


def _whom(word: str, failures: Sequence[Failure]) -> str:
    names = _names(failures)
    unknown = all(each.kind == INVALID and each.user == failures[0].user for each in failures)
    return names and f" {word} {'the unknown user ' * unknown}{names}"


def _limit(rule: Rule) -> str:
    allowed = f"{rule.chances:.0f} {'is' if rule.chances == 1 else 'are'} allowed"
    return f", and {allowed}{' after an earlier block' * rule.reduced}"


def reason(rule: Rule, failures: Sequence[Failure]) -> str:
    """`failures` are those that `rule` counted, oldest first."""
    last, about = failures[-1], rule.about
    made = sum(each.attempts for each in failures)
    passwords = _several(made, "wrong password")
    if about == rulebook.BAIT:
        return f"it tried {_names([last])}, a name that guessers try and that has no account here"
    if about == rulebook.NAMES:
        return f"it tried {_several(len(failures), 'name')} ({_names(failures)}){_limit(rule)}"
    if about == rulebook.NETWORK:
        return f"this network sent {passwords} from {len(failures)} of its addresses"
    if about == rulebook.NOPASSWORD:
        tries = f"{_several(made, 'time')}{_whom('as', failures)}"
        return f"it connected {tries} with no password and no key that was accepted"
    if about == rulebook.PASSWORDS:
        return f"it sent {passwords}{_whom('for', failures)}{_limit(rule)}"
    if about == rulebook.KNOWN_PASSWORDS:
        cause = "people log in from there, so it may be a broken script or an insider"
        return f"it sent {passwords}{_whom('for', failures)}; {cause}"
    if rule.count_name and last.kind == NOID:
        within = show_duration(rule.window or rule.seconds)
        return f"it opened {_several(made, 'connection')} within {within} without speaking SSH"
    # Such a count holds failures of any kind.
    words = attempt(last.kind, last.user)
    return f"{made} failures, the last: {words}" if made > 1 else words
