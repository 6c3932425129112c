"""The messages that wait for one way of sending. They go one at a time, and are retried."""

from __future__ import annotations

from collections import deque

from sshdfilter.alerts.messages import Message, bundle
from sshdfilter.alerts.routes import Route
from sshdfilter.system.jobs import Job, Result
from sshdfilter.system.log import Logger
from sshdfilter.system.loop import Loop, Timer
from sshdfilter.text import show_duration

MOST_WAITING = 200
RETRIES = (10.0, 60.0, 600.0)


class Outbox:
    def __init__(self, loop: Loop, log: Logger, route: Route) -> None:
        self.fault: str | None = None
        self._loop = loop
        self._log = log
        self.route = route
        self._waiting: deque[Message] = deque()
        self._sending = 0
        self._failures = 0
        self._retry: Timer | None = None
        self._closed = False

    @property
    def idle(self) -> bool:
        return not self._waiting and not self._sending

    @property
    def room(self) -> int:
        return MOST_WAITING - len(self._waiting)

    def put(self, messages: list[Message]) -> None:
        self._waiting += messages
        while self.room < 0:
            subject = self._waiting.popleft().subject
            self._log.error(f"{self.route.noun} dropped, the queue is full: {subject}")
        self._send_next()

    def retry_now(self) -> None:
        if self._retry:
            self._retry.cancel()
        self._retry = None
        self._send_next()

    def _send_next(self) -> None:
        if self._waiting and not self._sending and self._retry is None:
            self._send(self._waiting.popleft())

    def _send(self, message: Message) -> None:
        self._sending += 1
        command, timeout = self.route.command(message), self.route.timeout
        Job(self._loop, command, timeout, lambda result: self._sent(message, result))

    def _sent(self, message: Message, result: Result) -> None:
        self._sending -= 1
        self.fault = (
            f"could not send {self.route.noun}: {result.complaint}" if result.status else None
        )
        if self.fault and self._failures < len(RETRIES) and not self._closed:
            pause = RETRIES[self._failures]
            self._log.warning(f"{self.fault}; trying again in {show_duration(pause)}")
            self._failures += 1
            self._waiting.appendleft(message)
            self._retry = self._loop.later(pause, self.retry_now)
            return
        if self.fault:
            self._log.error(f"{self.fault}; giving up on: {message.subject}")
        elif result.err.strip():
            self._log.warning(f"{self.route.noun} was sent, with a warning: {result.complaint}")
        self._failures = 0
        self._send_next()

    def close(self, last: list[Message]) -> None:
        """Tries once more, at once and in one message, whatever has not gone."""
        self._closed = True
        messages = [*self._waiting, *last]
        self._waiting.clear()
        self.retry_now()
        if messages:
            self._send(bundle(messages))
