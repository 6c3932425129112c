"""Finds the client of a message in which the server may have put a reverse DNS name.

Whoever owns an address can give it the name `192.0.2.77`. The kernel knows who is connected.
"""

from __future__ import annotations

import os
import socket
import time
from collections import OrderedDict
from collections.abc import Callable, Collection, Sequence
from contextlib import closing, suppress

from sshdfilter.addresses import parse_address, unpack
from sshdfilter.core.config import ALL_PORTS
from sshdfilter.core.service_pack import ServicePack
from sshdfilter.core.service_recogniser import ADVICE_TIME
from sshdfilter.system import connections, processes
from sshdfilter.system.netlink.sockets import LISTEN, SocketTable, TcpSocket
from sshdfilter.text import FOREVER

# A server reports a failure after its delay, by when the client may have left.
_REMEMBERED = 60
_MOST_REMEMBERED = 10_000
# A look serves for this many times its cost, so that a flood of lines cannot take a whole core.
_REST = 4
_SO_PEERNAME = 28
# The size of its answer, and the address within that.
_PEER_NAMES = {socket.AF_INET: (16, slice(4, 8)), socket.AF_INET6: (28, slice(8, 24))}
_NO_PIDS = (
    "its log does not name the writing process, so a reverse DNS name can blame another client "
    "that is connected; use logsource='journal', or have the server log its pid"
)


def _on_listening_ports(pid: int | str) -> list[TcpSocket]:
    sockets = connections.sockets_on(None, pid)
    ports = {each.local[1] for each in sockets if each.state == LISTEN}
    return [each for each in sockets if each.local[1] in ports]


def _sockets(ports: Sequence[int]) -> list[TcpSocket]:
    if ALL_PORTS in ports:
        return _on_listening_ports("self")
    with suppress(OSError), closing(SocketTable()) as table:
        return table.on_ports(ports)
    return connections.sockets_on(ports)


def _former_peer(pid: int, fd: int, ports: Collection[int]) -> str | None:
    """A connection that its client has reset is in no table, but its socket still knows."""
    if (copy := processes.copy_descriptor(pid, fd)) is None:
        return None
    try:
        link = socket.socket(fileno=copy)
    except OSError:  # the process has put another file in its place
        os.close(copy)
        return None
    with link, suppress(OSError):
        if link.family in _PEER_NAMES and link.getsockname()[1] in ports:
            size, address = _PEER_NAMES[link.family]
            return unpack(link.getsockopt(socket.SOL_SOCKET, _SO_PEERNAME, size)[address])
    return None


class Clients:
    def __init__(self, pack: ServicePack, ports: Callable[[], Sequence[int]]) -> None:
        self.warning: str | None = None
        self._pack = pack
        self._ports = ports
        self._peers: dict[str, str] = {}  # by the socket, as /proc names it
        self._connected: set[str] = set()  # also by sockets that no process holds
        self._listening: set[int] = set()  # ports
        self._next_look = 0.0
        # Once it does, a writer that has ended is no reason to believe its text.
        self._log_has_pids = False
        self._confirmed: OrderedDict[str, float] = OrderedDict()
        self._names_until = -FOREVER

    def client_of(self, pid: int | None, host: str) -> str | None:
        """The address behind a message in which this process has named `host`."""
        if pid and self._pack.runs_as(*processes.program(pid)):
            self._log_has_pids, self.warning = True, None
            return self._peer_of(pid)
        return None if self._log_has_pids else self._if_connected(host)

    def _peer_of(self, pid: int) -> str | None:
        held = processes.files(pid)
        if self._peers.keys().isdisjoint(held):
            self._look(pid)
        peers = {self._peers[each] for each in held if each in self._peers}
        if not peers:
            sockets = (fd for name, fd in held.items() if name.startswith("socket:"))
            peers = set(filter(None, (_former_peer(pid, fd, self._listening) for fd in sockets)))
        return peers.pop() if len(peers) == 1 else None

    def _if_connected(self, host: str) -> str | None:
        now, address = time.monotonic(), parse_address(host)
        if host and not address:
            # This server looks names up, so any address of its may be a name that spells one.
            self._names_until = now + ADVICE_TIME
        if not address or now < self._names_until:
            return None
        if now >= self._next_look:
            self._look()
        if not self._listening:  # there is no telling, as for a server on another host
            return address
        self.warning = _NO_PIDS
        if address in self._connected:
            self._confirmed[address] = now
            self._confirmed.move_to_end(address)
            if len(self._confirmed) > _MOST_REMEMBERED:
                self._confirmed.popitem(last=False)
        return address if now - self._confirmed.get(address, -FOREVER) < _REMEMBERED else None

    def _look(self, pid: int | None = None) -> None:
        started, sockets = time.process_time(), _sockets(self._ports())
        if pid and not sockets:  # it has a network of its own
            sockets = _on_listening_ports(pid)
        self._listening = {each.local[1] for each in sockets if each.state == LISTEN}
        self._peers = {f"socket:[{x.inode}]": x.address for x in sockets if x.state != LISTEN}
        self._connected = {x.address for x in sockets if x.state != LISTEN}
        self._next_look = time.monotonic() + _REST * (time.process_time() - started)
