"""The connections that this host has forwarded to SSH servers in its containers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from time import monotonic

from sshdfilter.system import connections
from sshdfilter.system.netlink import conntrack
from sshdfilter.system.netlink.link import NETLINK_NETFILTER, Link
from sshdfilter.system.netlink.sockets import LISTEN, TcpSocket

_SEARCH_EVERY = 5  # a search reads all of /proc


class Containers:
    def __init__(self) -> None:
        self._servers: list[int] = []
        self._search_at = 0.0

    def sockets(self, ports: Sequence[int], chosen: Callable[[TcpSocket], bool]) -> list[TcpSocket]:
        """Their listeners, and the chosen connections that dialled or reached one of the ports."""
        if monotonic() >= self._search_at:
            self._search_at = monotonic() + _SEARCH_EVERY
            self._servers = connections.servers_in_containers() if conntrack.in_use() else []
        sockets = [each for pid in self._servers for each in connections.sockets_on(None, pid)]
        found = [each for each in sockets if each.state == LISTEN]
        if wanted := [each for each in sockets if each.state != LISTEN and chosen(each)]:
            with suppress(OSError), closing(Link(NETLINK_NETFILTER)) as link:
                for each in wanted:
                    dialled = conntrack.published_port(link, each.local, each.peer)
                    if dialled and (dialled in ports or each.local[1] in ports):
                        found.append(each)
        return found
