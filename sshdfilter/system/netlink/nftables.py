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
# In a set of addresses and ports, an element is written as nft has it: `192.0.2.9 . 4000`.
Edit = tuple[bool, str, Mapping[str, int]]

_NFNL_SUBSYS_NFTABLES, _NFNLGRP_NFTABLES, _NFPROTO_INET = 10, 7, 1
_GETTABLE, _NEWRULE, _GETRULE, _NEWSETELEM, _DELSETELEM = 1, 6, 7, 12, 14
# NEWTABLE, which can put a table to sleep, then DEL of TABLE, CHAIN, RULE, SET and SETELEM.
_HARMFUL = (0, 2, 5, 8, 11, 14)
_TABLE, _SET, _ELEMENTS = 1, 2, 3
_TABLE_FLAGS, _RULE_USERDATA, _TABLE_F_DORMANT = 2, 7, 1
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


_FRAMES = {size: _frame(size) for size in (4, 8, 16, 20)}


def _pack_with_port(family: int, element: str) -> bytes:
    address, _, port = element.split()
    return socket.inet_pton(family, address) + struct.pack(">H2x", int(port))


def _encode(elements: Mapping[str, int]) -> Iterator[bytes]:
    first = next(iter(elements))
    family = socket.AF_INET6 if ":" in first else socket.AF_INET
    pack = _pack_with_port if " " in first else socket.inet_pton
    head, middle, frame = _FRAMES[len(pack(family, first))]
    encoded = [
        frame(head, pack(family, address), middle, seconds * 1000)
        for address, seconds in elements.items()
    ]
    for at in range(0, len(encoded), _PER_MESSAGE):
        yield attribute(NLA_F_NESTED | _ELEMENTS, b"".join(encoded[at : at + _PER_MESSAGE]))


class SetEditor:
    """The sets of one table in the `inet` family."""

    def __init__(self, table: str) -> None:
        self._link = Link(NETLINK_NETFILTER)
        self._name = table.encode() + b"\0"
        self._head = struct.pack("B3x", _NFPROTO_INET) + attribute(_TABLE, self._name)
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

    def comments(self) -> set[str]:
        """Those of the table's rules. None if it is missing or dormant."""
        flags = [table[_TABLE_FLAGS] for table in self._dump(_GETTABLE)]
        if not flags or int.from_bytes(flags[0], "big") & _TABLE_F_DORMANT:
            return set()
        # A comment comes first in a rule's data, after a type and a length.
        data = (rule.get(_RULE_USERDATA, b"") for rule in self._dump(_GETRULE))
        return {each[2:].partition(b"\0")[0].decode("latin-1") for each in data}

    def _dump(self, kind: int) -> list[dict[int, bytes]]:
        bodies = self._link.dump(_NFNL_SUBSYS_NFTABLES << 8 | kind, self._head)
        found = (attributes(body[4:]) for body in bodies)
        return [each for each in found if each.get(_TABLE) == self._name]

    def close(self) -> None:
        self._link.close()


def watch_tables(
    loop: Loop,
    tables: Collection[str],
    harmed: Callable[[bool], object],
    own: int = 0,
    new_rule: Callable[[bool], object] = lambda _: None,
) -> Subscription:
    """Calls `harmed(True)` when anyone but the sender `own` takes something out of the tables.

    `harmed(False)` means that notifications were lost, so that someone may have. `new_rule` hears
    of rules that are added anywhere, and whether to one of the tables.
    """
    names = [table.encode() + b"\0" for table in tables]

    def read(data: bytes | None) -> None:
        if data is None:
            harmed(False)
            return
        named = any(name in data for name in names)
        changes = {
            (kind & 0xFF, named and attributes(body[4:]).get(_TABLE) in names)
            for kind, _, body in messages(data)
        }
        if any(ours and kind in _HARMFUL for kind, ours in changes):
            harmed(True)
        elif added := [ours for kind, ours in changes if kind == _NEWRULE]:
            new_rule(any(added))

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
