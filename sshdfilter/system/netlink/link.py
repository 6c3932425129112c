"""Netlink's framing: requests whose every acknowledgement is checked, and notifications."""

from __future__ import annotations

import errno
import os
import socket
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from sshdfilter.system.loop import Loop

NETLINK_ROUTE, NETLINK_SOCK_DIAG, NETLINK_NETFILTER = 0, 4, 12
NLM_F_ACK, NLM_F_CREATE = 0x4, 0x400
NLA_F_NESTED = 0x8000

_NLM_F_REQUEST, _NLM_F_DUMP = 0x1, 0x300
_NLMSG_ERROR, _NLMSG_DONE = 2, 3
_SO_SNDBUFFORCE = 32
_HEADER = struct.Struct("=IHHII")  # length, kind, flags, sequence number, sender
_ATTRIBUTE = struct.Struct("=HH")  # length, kind
_LARGEST_REPLY = 65536


class Request(NamedTuple):
    kind: int
    flags: int
    body: bytes


def attribute(kind: int, value: bytes) -> bytes:
    return _ATTRIBUTE.pack(4 + len(value), kind) + value + bytes(-len(value) % 4)


def attributes(data: bytes) -> dict[int, bytes]:
    found, at = {}, 0
    while at + 4 <= len(data):
        length, kind = _ATTRIBUTE.unpack_from(data, at)
        found[kind & ~NLA_F_NESTED] = data[at + 4 : at + length]
        at += max(4, length + 3 & ~3)
    return found


def messages(data: bytes) -> Iterator[tuple[int, int, bytes]]:
    """The kind, sequence number and body of each message in a datagram."""
    at = 0
    while at + 16 <= len(data):
        length, kind, _, sequence, _ = _HEADER.unpack_from(data, at)
        yield kind, sequence, data[at + 16 : at + length]
        at += max(16, length + 3 & ~3)


def _check(body: bytes) -> None:
    if code := -struct.unpack_from("=i", body)[0]:
        raise OSError(code, os.strerror(code))


class Link:
    """The kernel answers while a request is being sent, so nothing here waits.

    An answer that is missing raises OSError, like one that reports an error.
    """

    def __init__(self, protocol: int, groups: int = 0) -> None:
        family = getattr(socket, "AF_NETLINK", None)
        if family is None:
            raise OSError(errno.EAFNOSUPPORT, "this system has no netlink")
        self.socket = socket.socket(family, socket.SOCK_RAW, protocol)
        try:
            self.socket.setblocking(False)
            self.socket.bind((0, groups))
        except OSError:
            self.socket.close()
            raise
        with suppress(OSError):
            self.socket.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, 1 << 20)
        self._sequence = 0

    def send(self, requests: Sequence[Request]) -> None:
        """Sends them as one datagram, and sees each NLM_F_ACK answered."""
        awaited = sum(1 for request in requests if request.flags & NLM_F_ACK)
        for kind, body in self._exchange(requests):
            if kind == _NLMSG_ERROR:
                _check(body)
                awaited -= 1
            if not awaited:
                return

    def ask(self, kind: int, body: bytes) -> bytes:
        """For a request that has one answer."""
        answer, content = next(self._exchange([Request(kind, 0, body)]))
        if answer == _NLMSG_ERROR:
            _check(content)
        return content

    def dump(self, kind: int, body: bytes) -> list[bytes]:
        found = []
        for answer, content in self._exchange([Request(kind, _NLM_F_DUMP, body)]):
            if answer in (_NLMSG_ERROR, _NLMSG_DONE):
                _check(content)
                break
            found.append(content)
        return found

    def _exchange(self, requests: Sequence[Request]) -> Iterator[tuple[int, bytes]]:
        # The number tells these answers from any that a failed exchange left unread.
        ours = self._sequence = self._sequence % 0xFFFFFFFF + 1
        parts = []
        for kind, flags, body in requests:
            parts += [_HEADER.pack(16 + len(body), kind, flags | _NLM_F_REQUEST, ours, 0), body]
        self.socket.send(b"".join(parts))
        while True:
            for kind, sequence, body in messages(self.socket.recv(_LARGEST_REPLY)):
                if sequence == ours:
                    yield kind, body

    def close(self) -> None:
        self.socket.close()


class Subscription:
    """Passes on each datagram that the kernel sends to `groups`, or None where some were lost."""

    def __init__(
        self, loop: Loop, protocol: int, groups: int, deliver: Callable[[bytes | None], object]
    ) -> None:
        self.socket = Link(protocol, groups).socket
        self._loop = loop
        self._deliver = deliver
        loop.watch(self.socket.fileno(), self._read)

    def _read(self) -> None:
        try:
            data = self.socket.recv(_LARGEST_REPLY)
        except BlockingIOError:
            return
        except OSError:
            data = None
        self._deliver(data)

    def close(self) -> None:
        self._loop.unwatch(self.socket.fileno())
        self.socket.close()
