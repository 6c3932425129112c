"""The arithmetic of one target's failures and sentences."""

from __future__ import annotations

from sshdfilter.core.events import FAILED, Event
from sshdfilter.core.options import Options
from sshdfilter.core.tables import Failure
from sshdfilter.text import FOREVER, LONGEST

Failures = tuple[Failure, ...]

_LONGEST_NAME = 64


def failure_of(event: Event, now: float) -> Failure:
    return Failure(now, event.address, event.kind, event.user and event.user[:_LONGEST_NAME])


def with_failure(failures: Failures, failure: Failure, most_chances: int) -> Failures:
    """Keeps enough of the newest for any window, and as many of the oldest.

    Without the oldest, slow failures that a login forgives could push out those that it does not.
    """
    enough = most_chances + 1
    if len(failures) < 2 * enough:
        return (*failures, failure)
    return (*failures[:enough], *failures[len(failures) - most_chances :], failure)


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
    try:
        grown: float = seconds * options.escalate ** (offence - 1)
    except OverflowError:
        grown = FOREVER
    return max(seconds, round(min(grown, options.escalate_max, LONGEST)))
