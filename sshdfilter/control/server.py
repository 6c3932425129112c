"""The daemon's end of the command socket, which only root can open.

A request is `{"op", "arguments"}`. It is answered by any number of `{"rows"}`, and then one
`{"answer"}` or `{"error"}`.
"""

from __future__ import annotations

import os
import socket
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

from sshdfilter.errors import Fault
from sshdfilter.system.channel import Channel
from sshdfilter.system.loop import Loop

Answer = dict[str, Any]
Reply = Callable[[Answer], object]
Perform = Callable[[str, Answer, Reply], object]

_ROWS_PER_TURN = 200
_MOST_CALLERS = 256


class _Caller:
    def __init__(self, loop: Loop, link: socket.socket, perform: Perform) -> None:
        self._loop = loop
        self._perform = perform
        self._unsent: tuple[Iterator[Answer], Answer] | None = None
        self.channel = Channel(loop, link, self._asked, lambda: None, self._drained)

    def _asked(self, request: Answer) -> None:
        try:
            self._perform(request["op"], request["arguments"], self._reply)
        except Fault as fault:
            self.channel.send({"error": str(fault)})
        except Exception as error:
            self.channel.send({"error": f"the daemon failed with {error!r}; see its log"})
            raise

    def _reply(self, answer: Answer) -> None:
        if "rows" in answer:
            self._stream(answer.pop("rows"), answer)
        else:
            self.channel.send({"answer": answer})

    def _drained(self) -> None:
        if self._unsent:
            self._stream(*self._unsent)

    def _stream(self, rows: Iterator[Answer], answer: Answer) -> None:
        """A few rows a turn, so that a long list never delays a block."""
        self._unsent = None
        some = list(islice(rows, _ROWS_PER_TURN))
        self.channel.send({"rows": some})
        if not some:
            self.channel.send({"answer": answer})
        elif self.channel.busy:
            self._unsent = rows, answer
        elif not self.channel.closed:
            self._loop.soon(lambda: self._stream(rows, answer))


class Server:
    def __init__(self, loop: Loop, path: str, perform: Perform) -> None:
        """Raises OSError. The caller holds the pid file, so an old socket is a dead one."""
        self._loop = loop
        self._path = path
        self._perform = perform
        self._callers: list[_Caller] = []
        self._socket = socket.socket(socket.AF_UNIX)
        with suppress(FileNotFoundError):
            os.unlink(path)
        self._socket.bind(path)
        os.chmod(path, 0o600)  # before listen(), so no one else can have connected
        self._socket.listen(128)
        self._socket.setblocking(False)
        loop.watch(self._socket.fileno(), self._accept)

    def _accept(self) -> None:
        self._callers = [caller for caller in self._callers if not caller.channel.closed]
        if len(self._callers) >= _MOST_CALLERS:
            self._callers.pop(0).channel.close()
        with suppress(BlockingIOError, ConnectionError):
            self._callers.append(_Caller(self._loop, self._socket.accept()[0], self._perform))

    def close(self) -> None:
        with suppress(OSError):
            os.unlink(self._path)
        self._loop.unwatch(self._socket.fileno())
        self._socket.close()
        for caller in self._callers:
            caller.channel.close()
