"""Lines of JSON over a stream socket, without ever waiting for the other end."""

from __future__ import annotations

import json
import socket
from collections.abc import Callable
from typing import Any

from sshdfilter.system.loop import Loop

_LONGEST_LINE = 16 << 20


def encode(message: object) -> bytes:
    return json.dumps(message, separators=(",", ":")).encode() + b"\n"


class Channel:
    def __init__(
        self,
        loop: Loop,
        link: socket.socket,
        on_message: Callable[[Any], object],
        on_close: Callable[[], object],
        on_drained: Callable[[], object] = lambda: None,
    ) -> None:
        self._on_drained = on_drained
        self._loop = loop
        self._link = link
        self._on_message = on_message
        self._on_close = on_close
        self._incoming = bytearray()
        self._outgoing = bytearray()
        link.setblocking(False)
        loop.watch(link.fileno(), self._read)

    @property
    def closed(self) -> bool:
        return self._link.fileno() < 0

    @property
    def busy(self) -> bool:
        """Whether the other end has yet to take what was sent. `on_drained` tells when it has."""
        return bool(self._outgoing)

    def send(self, message: object) -> None:
        if not self.closed:
            self._outgoing += encode(message)
            self._push()
            if self._outgoing:
                self._loop.watch(self._link.fileno(), self._resume, write=True)

    def _push(self) -> None:
        try:
            del self._outgoing[: self._link.send(self._outgoing)]
        except BlockingIOError:
            pass
        except OSError:
            self._outgoing.clear()  # the reading side will see the end

    def _resume(self) -> None:
        self._push()
        if not self._outgoing:
            self._loop.unwatch(self._link.fileno(), write=True)
            self._on_drained()

    def _read(self) -> None:
        try:
            data = self._link.recv(65536)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        self._incoming += data
        messages = []
        intact = bool(data) and len(self._incoming) <= _LONGEST_LINE
        if intact and b"\n" in data:
            *lines, self._incoming = self._incoming.split(b"\n")
            try:
                messages = [json.loads(line) for line in lines]
            except ValueError:
                intact = False
        for message in messages:
            self._loop.call(self._on_message, message)
        if not intact and not self.closed:
            self.close()
            self._on_close()

    def close(self) -> None:
        if not self.closed:
            self._loop.unwatch(self._link.fileno())
            self._loop.unwatch(self._link.fileno(), write=True)
            self._link.close()
            self._outgoing.clear()
