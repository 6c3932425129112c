"""What members tell each other. Anyone with the password can write anything, so all is checked."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from sshdfilter.addresses import Network, parse_network
from sshdfilter.text import FOREVER, decode, escape

VERSION = b"1"
BLOCK = "block"  # replaces the sender's earlier report on the target
WITHDRAW = "withdraw"  # takes the sender's own report back
UNBLOCK = "unblock"  # an administrator's: cancels everyone's reports

LONGEST_NAME = 100
LONGEST_REASON = 200

_NAME = re.compile(rb"[ -~]{1,%d}" % LONGEST_NAME)
_TIME = re.compile(rb"[0-9]{1,11}(?:\.[0-9]{1,6})?")


class Message(NamedTuple):
    kind: str
    host: str
    target: str
    sent: float
    until: float = 0
    reason: str = ""


class Malformed(ValueError):
    """Says which field is at fault, and never quotes it."""


class OtherVersion(Malformed):
    pass


def fields_of(message: Message, offset: float) -> list[str]:
    """`offset` is how far the server's clock is ahead of ours."""
    kind, host, target, sent, until, reason = message
    fields = ["v", VERSION.decode(), "kind", kind, "host", host, "address", target]
    fields += ["sent", f"{sent + offset:.3f}"]
    if kind == BLOCK:
        seconds = "forever" if until == FOREVER else f"{until - sent:.3f}"
        fields += ["seconds", seconds, "reason", reason[:LONGEST_REASON]]
    return fields


def _time(named: dict[bytes, bytes], name: str) -> float:
    value = named.get(name.encode(), b"")
    if not _TIME.fullmatch(value):
        raise Malformed(f"bad {name}")
    return float(value)


def parse(fields: Sequence[bytes] | None, offset: float, latest: float) -> Message:
    """No message counts as sent after `latest`. Fields that a later release adds are ignored."""
    if fields is None:
        raise Malformed("too large")
    named = dict(zip(fields[::2], fields[1::2]))
    version = named.get(b"v", b"")
    if version != VERSION:
        raise OtherVersion("another version") if version.isdigit() else Malformed("no version")
    kind, host = decode(named.get(b"kind", b"")), named.get(b"host", b"")
    network = parse_network(decode(named.get(b"address", b"")))
    if kind not in (BLOCK, WITHDRAW, UNBLOCK):
        raise Malformed("bad kind")
    if not _NAME.fullmatch(host):
        raise Malformed("bad host")
    if network is None:
        raise Malformed("bad address")
    sent = min(_time(named, "sent") - offset, latest)
    if kind != BLOCK:
        return Message(kind, host.decode(), str(network), sent)
    seconds = FOREVER if named.get(b"seconds") == b"forever" else _time(named, "seconds")
    reason = escape(decode(named.get(b"reason", b"")))[:LONGEST_REASON]
    return Message(kind, host.decode(), str(network), sent, sent + seconds, reason)


def ended_by(message: Message) -> list[str]:
    """The targets that an ending applies to. As by hand, an unblock opens a covering network."""
    if message.kind == WITHDRAW:
        return [message.target]
    network = Network.of(message.target)
    return [str(network.widened(prefix)) for prefix in range(network.prefix + 1)]
