"""The words of an alert and of a digest.

Client text is escaped and never starts a line, where `mail` would take a `~` for a command.
"""

from __future__ import annotations

import os
import time
from collections.abc import Sequence
from typing import NamedTuple

from sshdfilter.core.config import SSH
from sshdfilter.core.decisions import Decision, attempt, lasting
from sshdfilter.core.events import Event
from sshdfilter.core.tables import BAN
from sshdfilter.templates import inert
from sshdfilter.text import FOREVER, escape

_MOST_FAILURES = 20
_LONGEST_QUOTE = 500


class Alert(NamedTuple):
    event: Event
    decision: Decision
    failed: str | None  # what the firewall said, if it refused
    time: float  # Unix time
    service: str = SSH


class Message(NamedTuple):
    subject: str
    body: str
    # For the `mail` command's variables.
    event: str
    ip: str
    user: str = ""


def _quote(text: str) -> str:
    return escape(text[:_LONGEST_QUOTE])[:_LONGEST_QUOTE]


def _date(moment: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S %Z", time.localtime(moment))


def _length(alert: Alert) -> str:
    block = alert.decision.block
    assert block is not None
    return f"from {alert.service} " * (alert.service != SSH) + lasting(block.seconds)


def _cause(alert: Alert) -> str:
    """Words that are safe in a command and in a header."""
    event, tally = alert.event, alert.decision.tally
    if alert.decision.block and alert.decision.block.origin == BAN:
        return "banned address"
    failures = f"{tally} failure{'s' * (tally != 1)}"
    return f"{failures}, user {inert(event.user)}" if event.user else f"{failures}, {event.kind}"


def digest_line(alert: Alert) -> str:
    assert alert.decision.block is not None
    refused = " (the firewall refused)" if alert.failed else ""
    what = f"{alert.decision.target} {_length(alert)}{refused}"
    return f"{_date(alert.time)}  {what}: {_quote(alert.decision.block.reason)}"


class Composer:
    def __init__(self, host: str, config_path: str | None) -> None:
        """`config_path` is the rulebook, where the commands would not find it unaided."""
        self._host = host
        self._config = ""
        if config_path:
            from shlex import quote

            self._config = f" --config {escape(quote(os.path.abspath(config_path)))}"

    def alert(self, alert: Alert) -> Message:
        event, target = alert.event, alert.decision.target
        verb = "could not block" if alert.failed else "blocked"
        lines = [f"sshdfilter on {self._host} {verb} {target} {_length(alert)}.", ""]
        lines += [*self._facts(alert), "", *self._evidence(alert), ""]
        lines += self._undo(target, alert.service)
        if alert.decision.block and alert.decision.block.origin == BAN:
            lines.append("The address is blocked again for as long as IPPOLICY bans it.")
        subject = f"sshdfilter on {self._host}: {verb} {target} {_length(alert)} ({_cause(alert)})"
        phrase = f"{'block failed' if alert.failed else 'blocked'} {_length(alert)}"
        body = "\n".join(lines) + "\n"
        return Message(subject, body, f"{phrase}, {_cause(alert)}", event.address, event.user or "")

    def _facts(self, alert: Alert) -> list[str]:
        decision, block = alert.decision, alert.decision.block
        assert block is not None
        line = f" (line {decision.rule.line})" if decision.rule and decision.rule.line else ""
        end = "until lifted by hand"
        if block.seconds != FOREVER:
            end = f"until {_date(alert.time + block.seconds)}"
        facts = {
            "Address": alert.event.address,
            "Why": _quote(block.reason),
            "Rule": _quote(block.rule) + line,
            "Time": _date(alert.time),
            "Block": end + (f" (block number {decision.offence})" if decision.offence > 1 else ""),
        }
        if alert.failed:
            facts["Firewall"] = f"{_quote(alert.failed)}; the block will be tried again"
        return [f"{name + ':':10}{value}" for name, value in facts.items()]

    def _evidence(self, alert: Alert) -> list[str]:
        failures = alert.decision.failures[-_MOST_FAILURES:]
        lines = ["The attempts:"] if failures else []
        for each in failures:
            when = _date(alert.time - (failures[-1].time - each.time))
            lines.append(f"  {when}  {each.address}  {_quote(attempt(each.kind, each.user))}")
        return [*lines, "The last message:", f"  > {_quote(alert.event.evidence)}"]

    def _command(self, words: str, service: str) -> str:
        return f"sshdfilter {words}{f' --service {service}' * (service != SSH)}{self._config}"

    def _undo(self, target: str, service: str = SSH) -> list[str]:
        return [
            f"To undo:            {self._command(f'unblock {target}', service)}",
            f"To never block it:  {self._command(f'allow {target}', service)}",
        ]

    def password_known(self, event: Event, service: str, moment: float) -> Message:
        by_key = event.evidence.startswith(("Accepted publickey ", "Accepted hostbased "))
        secret, user, address = "key" if by_key else "password", event.user or "", event.address
        phrase = f"change the {f'{service} ' * (service != SSH)}{secret} of {inert(user)}"
        lines = [
            f"The {secret} of '{_quote(user)}' on {self._host} is now known to the guesser"
            f" at {address}. Change it.",
            "",
            f"At {_date(moment)}, {service} accepted it on a connection that sshdfilter had",
            f"already cut. No one got in and the block stands, but the {secret} will work from",
            "any other address.",
            "",
            "The message:",
            f"  > {_quote(event.evidence)}",
            "",
            f"To see the attempts:  {self._command(f'explain {address}', service)}",
            f"If it was the owner:  {self._command(f'unblock {address}', service)}",
        ]
        subject = f"sshdfilter on {self._host}: {phrase}, it is known to {address}"
        return Message(subject, "\n".join(lines) + "\n", phrase, address, user)

    def digest(self, listed: Sequence[tuple[str, str]], total: int) -> Message:
        """One message for `total` alerts, given the address and the line of the first few."""
        phrase = f"digest of {total} block{'s' * (total != 1)}"
        lines = [f"sshdfilter on {self._host}: a {phrase}, held back by the mail rate limit.", ""]
        lines += [f"  {line}" for _, line in listed]
        if total > len(listed):
            lines.append(f"  and {total - len(listed)} more")
        lines += ["", f"To see them all:    sshdfilter list{self._config}", *self._undo("ADDRESS")]
        subject = f"sshdfilter on {self._host}: {phrase}"
        return Message(subject, "\n".join(lines) + "\n", phrase, listed[0][0])


def bundle(messages: Sequence[Message]) -> Message:
    """Several messages as one, for when there is no time to send each."""
    if len(messages) == 1:
        return messages[0]
    more = f"and {len(messages) - 1} more"
    first, body = messages[0], "\n----\n\n".join(message.body for message in messages)
    return first._replace(
        subject=f"{first.subject}, {more}", body=body, event=f"{first.event}, {more}"
    )
