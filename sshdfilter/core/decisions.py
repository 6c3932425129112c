"""What the ledger answers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from sshdfilter.core.events import INVALID, NOAUTH, NOID, Event
from sshdfilter.core.rulebook import Rule
from sshdfilter.core.tables import Block, Failure
from sshdfilter.text import FOREVER, escape, show_duration

COUNTED = "counted"  # tolerated
BLOCKED = "blocked"  # `block` is new
EXTENDED = "extended"  # seen live during `block`, whose end has moved
STOPPED = "stopped"  # in a replay: `block` would have kept it from reaching sshd
EXEMPT = "exempt"  # `rule` is the exemption
IGNORED = "ignored"  # a `never` rule, or a kind that the rulebook does not count
FORGIVEN = "forgiven"  # a login; `block` is the one that it lifted, if any


class Decision(NamedTuple):
    outcome: str
    target: str  # the address, or its network where counting goes by prefix
    rule: Rule | None = None
    tally: int = 0  # the failures now held against the target
    block: Block | None = None
    failures: Sequence[Failure] = ()  # for BLOCKED: the evidence, oldest first
    offence: int = 0  # for BLOCKED: 1 for a target's first block
    network: Decision | None = None  # if the same attempt has blocked the target's network


def quoted(user: str) -> str:
    return f"'{escape(user[:64])}'"


def attempt(kind: str, user: str | None) -> str:
    """An event in a few words that are safe to show."""
    if kind == NOID:
        return "no SSH identification"
    if kind == NOAUTH:
        return "left without naming a user"
    name = "" if user is None else f" {quoted(user)}"
    if kind == INVALID:
        return f"unknown user{name}"
    return f"{kind} login{name and ' as'}{name}"


def cite(rule: Rule) -> str:
    return f"line {rule.line}: {rule.text}" if rule.line else rule.text


def terms(rule: Rule) -> str:
    """What a rule means once its missing values are filled in."""
    if rule.chances == FOREVER:
        return "never blocked"
    window = f" within {show_duration(rule.window)}" if rule.window else ""
    window += " after its earlier block" * rule.reduced
    return f"{rule.chances:.0f} tolerated{window}, then blocked {lasting(rule.seconds)}"


def lasting(seconds: float | None) -> str:
    return "for good" if seconds in (None, FOREVER) else f"for {show_duration(seconds)}"


def announcement(target: str, block: Block) -> str:
    """A new block, as the log tells of it."""
    return f"blocked {target} {lasting(block.seconds)}: {block.reason} (rule: {block.rule})"


def describe_record(text: str, pattern: str | None) -> str:
    return f"read {text!r}: {f'pattern {pattern}' if pattern else 'no pattern'}"


def describe(event: Event, decision: Decision, attempts: int = 1) -> str:
    """The event, the rule and the count, as `debug` shows them."""
    outcome, rule, block = decision.outcome, decision.rule, decision.block
    parts = [f"event {event.kind} from {event.address}, {attempt(event.kind, event.user)}"]
    if rule is not None:
        parts.append(f"rule {cite(rule)}")
    if rule is not None and outcome in (COUNTED, BLOCKED):
        parts.append(f"count {decision.tally}, {rule.chances:.0f} tolerated")
    if block is not None and outcome == BLOCKED:
        parts.append(f"blocks {decision.target} {lasting(block.seconds)}")
    elif outcome in (EXTENDED, STOPPED):
        parts.append(f"{decision.target} is already blocked")
    elif outcome == FORGIVEN:
        parts.append(f"forgiven, count {decision.tally}{', block lifted' if block else ''}")
    elif outcome != COUNTED:
        parts.append("exempt" if outcome == EXEMPT else "not counted")
    return "; ".join(parts) + (f" ({attempts} attempts)" if attempts > 1 else "")
