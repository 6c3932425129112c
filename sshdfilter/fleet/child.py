"""Keeps the member's process running: one that dies or falls silent is started again."""

from __future__ import annotations

import os
import signal
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from sshdfilter.system import jobs
from sshdfilter.system.channel import Channel
from sshdfilter.system.loop import Loop, Timer, back_off

BEAT = 5  # seconds between two checks of the server, and so between two words from the child

_LONGEST_SILENCE = 120


class Child:
    def __init__(
        self,
        loop: Loop,
        on_start: Callable[[Channel], object],
        on_message: Callable[[Any], object],
        on_drained: Callable[[], object],
        on_fault: Callable[[str], object],
    ) -> None:
        self.channel: Channel | None = None
        self._loop = loop
        self._on_start = on_start
        self._on_message = on_message
        self._on_drained = on_drained
        self._on_fault = on_fault
        self._pid = 0
        self._failures = 0
        self._heard = False
        self._timer: Timer = loop.later(0, self._start)

    def _start(self) -> None:
        try:
            ours, theirs = socket.socketpair()
            self.channel = Channel(
                self._loop, ours, self._hear, lambda: self._fail("ended"), self._on_drained
            )
            with theirs, open(os.devnull, "wb") as null:
                command = jobs.python("sshdfilter.fleet")
                pid = self._pid = jobs.spawn(command, theirs.fileno(), null.fileno(), null.fileno())
        except OSError as error:
            self._fail(f"could not start: {error.strerror}")
            return
        self._loop.on_exit(pid, lambda _: self._reaped(pid))
        self._timer = self._loop.later(_LONGEST_SILENCE, self._check)
        self._on_start(self.channel)

    def _hear(self, message: Any) -> None:
        self._heard = True
        if "crash" in message:
            self._fail(f"failed: {message['crash']}")
        elif self.channel:
            self._on_message(message)

    def _check(self) -> None:
        if self._heard:
            self._heard, self._failures = False, 0
            self._timer = self._loop.later(_LONGEST_SILENCE, self._check)
        else:
            self._fail("hangs")

    def _reaped(self, pid: int) -> None:
        if pid == self._pid:
            self._pid = 0

    def _fail(self, why: str) -> None:
        self.close()
        self._timer = self._loop.later(back_off(self._failures), self._start)
        self._failures += 1
        self._on_fault(f"the Redis client process {why}")

    def close(self) -> None:
        self._timer.cancel()
        if self.channel:
            self.channel.close()
        if self._pid:
            with suppress(OSError):
                os.kill(self._pid, signal.SIGKILL)
        self.channel, self._pid = None, 0
