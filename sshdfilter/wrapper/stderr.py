"""sshd's stderr as whole records.

sshd does not escape line breaks there, so a client can put whole false lines in a message. But it
makes one write() per message, and this socket keeps each write apart and names its writer.
"""

from __future__ import annotations

import os
import re
import socket
import struct
from collections.abc import Callable
from contextlib import suppress

from sshdfilter.core.events import Record
from sshdfilter.system.loop import Loop
from sshdfilter.text import decode

# From 9.3 only this function's verbose messages tell a silent probe from a host-key scan.
LOG_VERBOSE = "kex.c:kex_exchange_identification():*"

_TAGGED = re.compile(r"(debug\d: )?kex\.c:(kex_exchange_identification)\(\):\d+ \([^()]*\): ")
_DROPBEAR_STAMP = re.compile(r"\[(\d+)\] \w{3} [ \d]\d \d\d:\d\d:\d\d ")
# That function's verbose messages, and those that sshd writes without the function's name.
_ASKED_FOR = ("Connection closed by remote host", "banner line ", "client sent invalid protocol ")
_UNNAMED = ("Bad remote ", "Protocol major ", "Connection timed ", "probed from ", "scanned from ")
_CREDENTIALS = struct.Struct("iII")
_SO_SNDBUFFORCE = 32
# Some 50 ms of work. Each turn ends with a look at the kernel's sockets, which a burst can share.
_PER_TURN = 2000


class Stderr:
    def __init__(self, loop: Loop, on_record: Callable[[Record, bool, bool], object]) -> None:
        """`on_record` is also told whether to believe the record, and whether to log it."""
        self.hide_verbose = False
        self._loop = loop
        self._on_record = on_record
        self._uid = os.geteuid()
        try:
            self._ours, self._theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        except OSError:  # macOS
            self._ours, self._theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._ours.setblocking(False)
        # With no room left, sshd must lose the message rather than wait for us.
        self._theirs.setblocking(False)
        if hasattr(socket, "SO_PASSCRED"):
            self._ours.setsockopt(socket.SOL_SOCKET, socket.SO_PASSCRED, 1)
        for link, option in (
            (self._ours, socket.SO_RCVBUF),
            (self._theirs, socket.SO_SNDBUF),
            (self._theirs, _SO_SNDBUFFORCE),
        ):
            with suppress(OSError):
                link.setsockopt(socket.SOL_SOCKET, option, 2 << 20)
        loop.watch(self._ours.fileno(), self._read_some)

    @property
    def fd(self) -> int:
        """The end that sshd writes to."""
        return self._theirs.fileno()

    def _read_some(self) -> None:
        self.drain(_PER_TURN)

    def drain(self, most: int = 10_000) -> None:
        for _ in range(most):
            try:
                data, ancillary, _, _ = self._ours.recvmsg(16384, 64)
            except BlockingIOError:
                return
            pid, uid = None, self._uid
            for _, kind, body in ancillary:
                if kind == socket.SCM_CREDENTIALS:
                    pid, uid, _ = _CREDENTIALS.unpack(body)
            self._loop.call(self._deliver, decode(data), pid, uid)

    def _deliver(self, text: str, pid: int | None, uid: int) -> None:
        text = text[:-2] if text.endswith("\r\n") else text.removesuffix("\n")
        shown = True
        if stamp := _DROPBEAR_STAMP.match(text):
            text, pid = text[stamp.end() :], pid or int(stamp[1])
        elif tag := _TAGGED.match(text):
            if self.hide_verbose and tag[1]:
                return
            said = text[tag.end() :]
            text = said if said.startswith(_UNNAMED) else f"{tag[1] or ''}{tag[2]}: {said}"
            shown = not (self.hide_verbose and said.startswith(_ASKED_FOR))
        # A logged-in user's own process holds this socket too, and has nothing to tell us.
        if text:
            self._on_record(Record(text, pid), uid == self._uid, shown)
