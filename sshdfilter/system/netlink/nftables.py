"""Adds and deletes the elements of nftables sets, and hears of what others delete."""

from __future__ import annotations

import socket
import struct
from array import array
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping

from sshdfilter.system.loop import Loop
from sshdfilter.system.netlink.link import (
    NETLINK_NETFILTER,
    NLA_F_NESTED,
    NLM_F_ACK,
    NLM_F_CREATE,
    Link,
    Request,
    Subscription,
    attribute,
    attributes,
    messages,
)

# Whether to add or delete, the set, and each address with its time-out in seconds (0 for none).
Edit = tuple[bool, str, Mapping[str, int]]

_NFNL_SUBSYS_NFTABLES, _NFNLGRP_NFTABLES, _NFPROTO_INET = 10, 7, 1
_NEWSETELEM, _DELSETELEM = 12, 14
# NEWTABLE, which can put a table to sleep, then DEL of TABLE, CHAIN, RULE, SET and SETELEM.
_HARMFUL = (0, 2, 5, 8, 11, 14)
_TABLE, _SET, _ELEMENTS = 1, 2, 3
_LIST_ELEM, _ELEM_KEY, _ELEM_TIMEOUT, _DATA_VALUE = 1, 1, 4, 1
_BEGIN = Request(16, 0, struct.pack(">2xH", _NFNL_SUBSYS_NFTABLES))
_END = _BEGIN._replace(kind=17)
_PER_MESSAGE = 1000  # an attribute's length has 16 bits
_SO_ATTACH_FILTER = 26


def _frame(size: int) -> tuple[bytes, bytes, Callable[..., bytes]]:
    """What stands before an address of this size and before its time-out, and what joins them."""
    key = attribute(NLA_F_NESTED | _ELEM_KEY, attribute(_DATA_VALUE, bytes(size)))
    whole = attribute(NLA_F_NESTED | _LIST_ELEM, key + attribute(_ELEM_TIMEOUT, bytes(8)))
    return whole[:12], whole[-12:-8], struct.Struct(f">12s{size}s4sQ").pack


_FRAMES = {socket.AF_INET: _frame(4), socket.AF_INET6: _frame(16)}


def _encode(elements: Mapping[str, int]) -> Iterator[bytes]:
    family = socket.AF_INET6 if ":" in next(iter(elements)) else socket.AF_INET
    head, middle, frame = _FRAMES[family]
    encoded = [
        frame(head, socket.inet_pton(family, address), middle, seconds * 1000)
        for address, seconds in elements.items()
    ]
    for at in range(0, len(encoded), _PER_MESSAGE):
        yield attribute(NLA_F_NESTED | _ELEMENTS, b"".join(encoded[at : at + _PER_MESSAGE]))


class SetEditor:
    """The sets of one table in the `inet` family."""

    def __init__(self, table: str) -> None:
        self._link = Link(NETLINK_NETFILTER)
        self._head = struct.pack("B3x", _NFPROTO_INET) + attribute(_TABLE, table.encode() + b"\0")
        self.sender: int = self._link.socket.getsockname()[0]

    def commit(self, edits: Iterable[Edit]) -> None:
        """One transaction: all of the edits, or OSError and none."""
        requests = [_BEGIN]
        encoded: dict[int, list[bytes]] = {}  # edits often share their elements
        for add, name, elements in list(edits):
            kind = _NFNL_SUBSYS_NFTABLES << 8 | (_NEWSETELEM if add else _DELSETELEM)
            flags = NLM_F_ACK | NLM_F_CREATE * add
            head = self._head + attribute(_SET, name.encode() + b"\0")
            if id(elements) not in encoded:
                encoded[id(elements)] = list(_encode(elements))
            requests += [Request(kind, flags, head + part) for part in encoded[id(elements)]]
        self._link.send([*requests, _END])

    def close(self) -> None:
        self._link.close()


def watch_tables(
    loop: Loop, tables: Collection[str], harmed: Callable[[bool], object], own: int = 0
) -> Subscription:
    """Calls `harmed(True)` when anyone but the sender `own` takes something out of the tables.

    `harmed(False)` means that notifications were lost, so that someone may have.
    """
    names = [table.encode() + b"\0" for table in tables]

    def read(data: bytes | None) -> None:
        if data is None:
            harmed(False)
        elif any(name in data for name in names) and any(
            kind & 0xFF in _HARMFUL and attributes(body[4:]).get(_TABLE) in names
            for kind, _, body in messages(data)
        ):
            harmed(True)

    subscription = Subscription(loop, NETLINK_NETFILTER, 1 << _NFNLGRP_NFTABLES - 1, read)
    if own:
        try:
            _ignore(subscription.socket, own)
        except OSError:
            subscription.close()
            raise
    return subscription


def _ignore(listener: socket.socket, sender: int) -> None:
    """Has the kernel drop the echo of our own edits, which would wake us and fill the buffer."""
    steps = [
        (0x20, 0, 0, 12),  # load the header's sender
        (0x15, 0, 1, socket.htonl(sender)),  # if it is ours
        (0x06, 0, 0, 0),  # keep nothing
        (0x06, 0, 0, 0xFFFFFFFF),  # else keep all
    ]
    code = array("B", b"".join(struct.pack("HBBI", *step) for step in steps))
    program = struct.pack("HP", len(steps), code.buffer_info()[0])
    listener.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, program)
