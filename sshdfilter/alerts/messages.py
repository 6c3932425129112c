"""The words of an alert and of a digest.

Client text is escaped and never starts a line, where `mail` would take a `~` for a command.
A chat service gets a shorter form, in which client text has been through `defuse`.
"""

from __future__ import annotations

import os
import re
import time
from collections.abc import Sequence
from typing import NamedTuple

from sshdfilter.core.config import SSH
from sshdfilter.core.decisions import Decision, attempt, lasting
from sshdfilter.core.events import Event
from sshdfilter.core.login_methods import method_of
from sshdfilter.core.tables import BAN, NETWORK, Block
from sshdfilter.resources import resource
from sshdfilter.templates import inert
from sshdfilter.text import FOREVER, escape

_MOST_FAILURES = 20
_LONGEST_QUOTE = 500
_MOST_IN_CHAT = 10
# What no chat service reads as a mention, a link, a command, an emoji or formatting.
# Not `_` either: older Apprise passes it unescaped into Telegram's Markdown.
_PLAIN_IN_CHAT = r"[A-Za-z0-9 ,;'()-]|[.:](?= )"


class Alert(NamedTuple):
    event: Event
    decision: Decision
    failed: str | None  # what the firewall said, if it refused
    time: float  # Unix time
    service: str = SSH

    @property
    def block(self) -> Block:
        assert self.decision.block is not None
        return self.decision.block


class Chat(NamedTuple):
    title: str
    body: str


class Message(NamedTuple):
    subject: str
    body: str
    # For the `mail` command's variables.
    event: str
    ip: str
    user: str = ""
    chat: Chat = Chat("", "")


def defuse(text: str) -> str:
    """Services make links of bare domains too, and each has its own escapes, so none is used."""
    spelt = {".": "(.)", "@": "(at)"}
    return re.sub(
        f"({_PLAIN_IN_CHAT})|.",
        lambda found: found[1] or spelt.get(found[0], "?"),
        text[:_LONGEST_QUOTE],
        flags=re.DOTALL,
    )


def _quote(text: str) -> str:
    return escape(text[:_LONGEST_QUOTE])[:_LONGEST_QUOTE]


def _date(moment: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S %Z", time.localtime(moment))


def _length(alert: Alert) -> str:
    return f"from {alert.service} " * (alert.service != SSH) + lasting(alert.block.seconds)


def _cause(alert: Alert) -> str:
    """Words that are safe in a command and in a header."""
    event, tally, origin = alert.event, alert.decision.tally, alert.block.origin
    if origin == BAN:
        return "banned address"
    if origin == NETWORK:
        return f"guesses from {tally} addresses"
    failures = f"{tally} failure{'s' * (tally != 1)}"
    return f"{failures}, user {inert(event.user)}" if event.user else f"{failures}, {event.kind}"


def digest_line(alert: Alert) -> str:
    refused = " (the firewall refused)" if alert.failed else ""
    what = f"{alert.decision.target} {_length(alert)}{refused}"
    return f"{_date(alert.time)}  {what}: {_quote(alert.block.reason)}"


class Composer:
    def __init__(self, host: str, config_path: str | None) -> None:
        """`config_path` is the rulebook, where the commands would not find it unaided."""
        self._host = host
        self._config = ""
        if config_path:
            from shlex import quote

            self._config = f" --config {escape(quote(os.path.abspath(config_path)))}"

    @classmethod
    def for_this_host(cls, config_path: str | None) -> Composer:
        usual = config_path in ("/etc/sshdfilterrc", resource("etc", "sshdfilterrc"))
        return cls(escape(os.uname().nodename), None if usual else config_path)

    def alert(self, alert: Alert) -> Message:
        event, target, block = alert.event, alert.decision.target, alert.block
        verb = "could not block" if alert.failed else "blocked"
        lines = [f"sshdfilter on {self._host} {verb} {target} {_length(alert)}.", ""]
        lines += [*self._facts(alert), "", *self._evidence(alert), ""]
        lines += self._undo(target, alert.service)
        if block.origin == BAN:
            lines.append("The address is blocked again for as long as IPPOLICY bans it.")
        title = f"sshdfilter on {self._host}: {verb} {target} {_length(alert)}"
        phrase = f"{'block failed' if alert.failed else 'blocked'} {_length(alert)}"
        brief = [f"Why: {defuse(block.reason)}"]
        brief += [f"Firewall: {defuse(alert.failed)}"] if alert.failed else []
        brief += [f"To undo: {self._command(f'unblock {target}', alert.service)}"]
        return Message(
            f"{title} ({_cause(alert)})",
            "\n".join(lines) + "\n",
            f"{phrase}, {_cause(alert)}",
            event.address,
            event.user or "",
            Chat(title, "\n".join(brief)),
        )

    def _facts(self, alert: Alert) -> list[str]:
        decision, block = alert.decision, alert.block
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
        secret, user, address = method_of(event) or "password", event.user or "", event.address
        secret = f"{service} " * (service != SSH) + secret
        phrase = f"change the {secret} of {inert(user)}"
        known = f"on {self._host} is now known to the guesser at {address}. Change it."
        lines = [
            f"The {secret} of '{_quote(user)}' {known}",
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
        chat = Chat(
            f"sshdfilter on {self._host}: a guesser knows a {secret}",
            f"The {secret} of '{defuse(user[:64])}' {known}\n"
            "It came on a connection that was already cut, so no one got in.",
        )
        return Message(subject, "\n".join(lines) + "\n", phrase, address, user, chat)

    def test(self) -> Message:
        subject = f"sshdfilter on {self._host}: test alert"
        body = f"This was sent by sshdfilter testalert at {_date(time.time())}. No one is blocked."
        return Message(subject, f"{body}\n", "test alert", "192.0.2.1", chat=Chat(subject, body))

    def digest(self, listed: Sequence[tuple[str, str]], total: int) -> Message:
        """One message for `total` alerts, given the address and the line of the first few."""
        phrase = f"digest of {total} block{'s' * (total != 1)}"
        lines = [f"sshdfilter on {self._host}: a {phrase}, held back by the mail rate limit.", ""]
        lines += [f"  {line}" for _, line in listed]
        if total > len(listed):
            lines.append(f"  and {total - len(listed)} more")
        lines += ["", f"To see them all:    sshdfilter list{self._config}", *self._undo("ADDRESS")]
        subject = f"sshdfilter on {self._host}: {phrase}"
        parts = (line.partition(": ") for _, line in listed[:_MOST_IN_CHAT])
        brief = [f"{what}: {defuse(why)}"[:160] for what, _, why in parts]
        brief += [f"and {total - len(brief)} more"] * (total > len(brief))
        chat = Chat(subject, "\n".join([*brief, f"To see them all: {self._command('list', SSH)}"]))
        return Message(subject, "\n".join(lines) + "\n", phrase, listed[0][0], chat=chat)


def bundle(messages: Sequence[Message]) -> Message:
    """Several messages as one, for when there is no time to send each."""
    if len(messages) == 1:
        return messages[0]
    more = f"and {len(messages) - 1} more"
    first, body = messages[0], "\n----\n\n".join(message.body for message in messages)
    others = ["\n".join(message.chat) for message in messages[1 : _MOST_IN_CHAT + 1]]
    chat = Chat(f"{first.chat.title}, {more}", "\n\n".join([first.chat.body, *others]))
    return first._replace(
        subject=f"{first.subject}, {more}", body=body, event=f"{first.event}, {more}", chat=chat
    )
