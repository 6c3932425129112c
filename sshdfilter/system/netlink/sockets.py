"""Lists and destroys TCP sockets, as `ss` and `ss -K` do."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from socket import AF_INET, AF_UNSPEC, IPPROTO_TCP
from typing import NamedTuple

from sshdfilter.addresses import unpack
from sshdfilter.system.netlink.link import NETLINK_SOCK_DIAG, NLM_F_ACK, Link, Request, attribute

ESTABLISHED, SYN_RECV, CLOSE_WAIT, LISTEN = 1, 3, 8, 10
# In any other state the server has closed its end already.
OPEN_STATES = (ESTABLISHED, SYN_RECV, CLOSE_WAIT, LISTEN)

# The older request, since it alone covers both families in one walk of the kernel's table.
_TCPDIAG_GETSOCK = 18
_SOCK_DESTROY = 21
_INET_DIAG_REQ_BYTECODE = 1
_INET_DIAG_BC_JMP, _INET_DIAG_BC_S_COND = 1, 7
_ANSWER = struct.Struct("=BB2x48s16xI")  # family, state, identity, inode


class TcpSocket(NamedTuple):
    state: int
    address: str  # of the far end
    port: int
    inode: int  # 0 until a process accepts the connection
    handle: bytes = b""  # names this very socket to the kernel
    local: tuple[str, int] = ("", 0)  # its address only where /proc tells

    @property
    def peer(self) -> tuple[str, int]:
        return self.address, self.port


def _port_filter(ports: Sequence[int]) -> bytes:
    """Bytecode that accepts by reaching its end, and rejects by jumping 4 bytes past it."""
    code = b""
    for port in ports:
        accept = struct.pack("=BBH", _INET_DIAG_BC_JMP, 4, len(code) + 4) if code else b""
        test = struct.pack("=BBHBB2xi", _INET_DIAG_BC_S_COND, 12, 16, AF_UNSPEC, 0, port)
        code = test + accept + code
    return attribute(_INET_DIAG_REQ_BYTECODE, code)


class SocketTable:
    def __init__(self) -> None:
        self._link = Link(NETLINK_SOCK_DIAG)

    def on_ports(self, ports: Sequence[int]) -> list[TcpSocket]:
        """The open sockets with one of these local ports."""
        request = struct.pack("=52xI4x", sum(1 << state for state in OPEN_STATES))
        found = []
        for body in self._link.dump(_TCPDIAG_GETSOCK, request + _port_filter(ports)):
            family, state, identity, inode = _ANSWER.unpack_from(body)
            address = unpack(identity[20 : 24 if family == AF_INET else 36])
            handle = struct.pack("=BB6x48s", family, IPPROTO_TCP, identity)
            ours, port = struct.unpack_from(">HH", identity)
            found.append(TcpSocket(state, address, port, inode, handle, ("", ours)))
        return found

    def destroy(self, connection: TcpSocket) -> None:
        """Resets the far end, and fails the next read or write at this one."""
        self._link.send([Request(_SOCK_DESTROY, NLM_F_ACK, connection.handle)])

    def close(self) -> None:
        self._link.close()
