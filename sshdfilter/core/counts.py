"""The arithmetic of one target's failures and sentences."""

from __future__ import annotations

from operator import attrgetter

from sshdfilter.addresses import Network
from sshdfilter.core.events import FAILED, Event
from sshdfilter.core.options import Options
from sshdfilter.core.rulebook import Rule
from sshdfilter.core.standing import TRANSLATED
from sshdfilter.core.tables import Failure, made
from sshdfilter.text import FOREVER, LONGEST

Failures = tuple[Failure, ...]

_LONGEST_NAME = 64
# ssh-copy-id makes a connection for each key, and people try a few names in a row.
_BURST, _BURST_TIME = 10, 30
# Keeps a few busy addresses of a network from getting more passwords than many would.
_PASSWORDS_PER_MEMBER = 8


def failure_of(event: Event, now: float, count: str = "") -> Failure:
    user = event.user and event.user[:_LONGEST_NAME]
    return made(Failure, (now, event.address, event.kind, user, count, 1))


def split(failures: Failures, rule: Rule, now: float) -> tuple[list[Failure], list[Failure]]:
    """What is still in a rule's separate count, and what is in the other counts."""
    count, oldest = rule.count_name, now - (rule.window or rule.seconds)
    own, others = [], []
    for each in failures:
        if each.count_name != count:
            others.append(each)
        elif each.time > oldest:
            own.append(each)
    return own, others


def add_to_burst(own: list[Failure], failure: Failure) -> None:
    """Lets a recent failure stand for this one too, as long as the two are of one short burst."""
    recent = [n for n, f in enumerate(own) if f.attempts and f.time > failure.time - _BURST_TIME]
    if len(recent) != 1 or (first := own[recent[0]]).attempts >= _BURST:
        own.append(failure)
        return
    own[recent[0]] = first._replace(attempts=first.attempts + 1)
    if all(each.user != failure.user for each in own):
        own.append(failure._replace(attempts=0))  # for the sake of its name


def without_last(failures: Failures, count: str) -> Failures:
    """Takes the newest attempt back from one separate count."""
    for n in reversed(range(len(failures))):
        last = failures[n]
        if last.count_name == count and last.attempts:
            left = [last._replace(attempts=last.attempts - 1)] if last.attempts > 1 else []
            return (*failures[:n], *left, *failures[n + 1 :])
    return failures


def with_failure(failures: Failures, failure: Failure, most_chances: int) -> Failures:
    """Keeps enough of the newest for any window, and as many of the oldest.

    Without the oldest, slow failures that a login forgives could push out those that it does not.
    """
    enough = most_chances + 1
    if len(failures) < 2 * enough:
        return (*failures, failure)
    return (*failures[:enough], *failures[len(failures) - most_chances :], failure)


def neighbourhood(target: str) -> str | None:
    """The network that a NETWORK line counts a target in."""
    if "/" not in target and ":" not in target:
        return f"{target.rpartition('.')[0]}.0/24"
    network = Network.of(target)
    prefix = 24 if network.bits == 32 else 48
    alone = network.prefix <= prefix or target.startswith(TRANSLATED)
    return None if alone else str(network.widened(prefix))


def convicts_network(members: Failures, rule: Rule) -> bool:
    """One member alone never does, unless the rule tolerates none."""
    if len(members) > rule.chances:
        return True
    most = rule.chances * _PASSWORDS_PER_MEMBER
    return len(members) > 1 and sum(map(attrgetter("attempts"), members)) > most


def unforgiven(failures: Failures, login: Event) -> Failures:
    """A login speaks for its own address and account, and for no neighbour or other account."""
    own = (None, login.user and login.user[:_LONGEST_NAME])
    return tuple(
        each
        for each in failures
        if each.address != login.address or (each.kind == FAILED and each.user not in own)
    )


def escalated(seconds: float, offence: int, options: Options) -> float:
    """How long a target's nth block lasts, under a rule that gives `seconds`."""
    if seconds == FOREVER or 0 < options.blacklist_after <= offence:
        return FOREVER
    if offence == 1:
        return seconds
    try:
        grown: float = seconds * options.escalate ** (offence - 1)
    except OverflowError:
        grown = FOREVER
    return max(seconds, round(min(grown, options.escalate_max, LONGEST)))
