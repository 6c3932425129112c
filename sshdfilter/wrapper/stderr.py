"""sshd's stderr as whole messages.

sshd does not escape line breaks there, so a client can put whole false lines in a message. But it
makes one write() per message, and this socket keeps each write apart and names its writer.

On Linux the socket is connected to itself. So it lasts, with what is queued in it, for as long as
any process of sshd holds it, and the next run of the filter can go on reading it.
"""

from __future__ import annotations

import os
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import Optional

from sshdfilter.system.log import CREDENTIALS
from sshdfilter.system.loop import Loop
from sshdfilter.text import decode

# Pid, uid and gid, where the system tells them.
Writer = Optional[tuple[int, int, int]]

_SO_SNDBUFFORCE = 32
# The kernel doubles this, and charges some 800 bytes for a message.
_ROOM = 8 << 20
# Some 50 ms of work. Each turn ends with a look at the kernel's sockets, which a burst can share.
_PER_TURN = 2000


def name_prefix(chain: str) -> bytes:
    return f"\0sshdfilter.{chain}/".encode()


def _new_ends(chain: str) -> tuple[socket.socket, socket.socket]:
    """Ours and sshd's."""
    if hasattr(socket, "SO_PASSCRED"):
        link = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        try:
            link.setsockopt(socket.SOL_SOCKET, socket.SO_PASSCRED, 1)
            link.bind(name_prefix(chain) + os.urandom(8).hex().encode())
            link.connect(link.getsockname())  # from here on, no other socket can send to it
            return link, link
        except OSError:
            link.close()
    try:
        ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    except OSError:  # macOS
        ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
    if hasattr(socket, "SO_PASSCRED"):
        ours.setsockopt(socket.SOL_SOCKET, socket.SO_PASSCRED, 1)
    return ours, theirs


class Stderr:
    def __init__(
        self,
        loop: Loop,
        chain: str,
        earlier: socket.socket | None,
        on_message: Callable[[str, Writer], object],
    ) -> None:
        """`earlier` is the socket of an earlier run."""
        self._loop = loop
        self._on_message = on_message
        self._ours, self._theirs = (earlier, earlier) if earlier else _new_ends(chain)
        # With no room left, sshd must lose the message rather than wait for us.
        self._theirs.setblocking(False)
        for link, option in (
            (self._ours, socket.SO_RCVBUF),
            (self._theirs, socket.SO_SNDBUF),
            (self._theirs, _SO_SNDBUFFORCE),
        ):
            with suppress(OSError):
                link.setsockopt(socket.SOL_SOCKET, option, _ROOM)

    @property
    def fd(self) -> int:
        """The end that sshd writes to."""
        return self._theirs.fileno()

    def watch(self) -> None:
        self._loop.watch(self._ours.fileno(), self._read_some)

    def _read_some(self) -> None:
        self.drain(_PER_TURN)

    def drain(self, most: int = 30_000) -> None:
        for _ in range(most):
            try:
                data, ancillary, _, _ = self._ours.recvmsg(16384, 32, socket.MSG_DONTWAIT)
            except BlockingIOError:
                return
            writer = None
            for _, kind, body in ancillary:
                if kind == socket.SCM_CREDENTIALS:
                    writer = CREDENTIALS.unpack(body)
            self._loop.call(self._on_message, decode(data), writer)
