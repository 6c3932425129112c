"""Checks an address that a server may have taken from a client's reverse DNS name.

Whoever owns an address can give it the name `192.0.2.77`. The kernel knows who is connected.
"""

from __future__ import annotations

import time
from collections import OrderedDict
from collections.abc import Callable, Sequence
from contextlib import closing, suppress

from sshdfilter.core.config import ALL_PORTS
from sshdfilter.system import connections
from sshdfilter.system.netlink.sockets import LISTEN, SocketTable, TcpSocket

# A server reports a failure after its delay, by when the client may have left.
_REMEMBERED = 60
_MOST_REMEMBERED = 10_000
# A look serves for this many times its cost, so that a flood of lines cannot take a whole core.
_REST = 4


def _sockets(ports: Sequence[int]) -> list[TcpSocket]:
    if ALL_PORTS in ports:
        return connections.sockets_on(None)
    with suppress(OSError), closing(SocketTable()) as table:
        return table.on_ports(ports)
    return connections.sockets_on(ports)


class Clients:
    def __init__(self, ports: Callable[[], Sequence[int]]) -> None:
        self._ports = ports
        self._confirmed: OrderedDict[str, float] = OrderedDict()
        self._peers: set[str] | None = None  # None if the server does not listen here
        self._next_look = 0.0

    def has(self, address: str) -> bool:
        """Also true where there is no telling, as for a server in a container."""
        now = time.monotonic()
        if now >= self._next_look:
            started, sockets = time.process_time(), _sockets(self._ports())
            listens = any(each.state == LISTEN for each in sockets)
            self._peers = {each.address for each in sockets} if listens else None
            self._next_look = now + _REST * (time.process_time() - started)
        if self._peers is None:
            return True
        if address in self._peers:
            self._confirmed[address] = now
            self._confirmed.move_to_end(address)
            if len(self._confirmed) > _MOST_REMEMBERED:
                self._confirmed.popitem(last=False)
        return address in self._confirmed and now - self._confirmed[address] < _REMEMBERED
