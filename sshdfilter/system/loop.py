"""The one loop: descriptors, timers, signals and children. It sleeps until there is work."""

from __future__ import annotations

import gc
import heapq
import os
import select
import signal
import time
from collections.abc import Callable
from contextlib import suppress

Callback = Callable[[], object]

# poll() takes a C int of milliseconds.
_LONGEST_SLEEP = 86400.0
_LONGEST_PUT_OFF = 0.5


def back_off(failures: int) -> float:
    """Seconds to wait before the next try."""
    return min(0.25 * 2.0 ** min(failures, 8), 30)


class Timer:
    __slots__ = ("callback", "when")

    def __init__(self, when: float, callback: Callback) -> None:
        self.when = when
        self.callback: Callback | None = callback

    def __lt__(self, other: Timer) -> bool:
        return self.when < other.when

    def cancel(self) -> None:
        self.callback = None


class Loop:
    """An exception in a callback goes to `on_error`; with none given, it ends `run`."""

    def __init__(self, on_error: Callable[[Exception], None] | None = None) -> None:
        self._on_error = on_error
        self._poll = select.poll()
        self._readers: dict[int, Callback] = {}
        self._writers: dict[int, Callback] = {}
        self._timers: list[Timer] = []
        self._compact_at = 256
        self._soon: list[Callback] = []
        self._deferred: list[Callback] = []
        self._deferred_due = 0.0
        self._collection_waits = False
        self._signals: dict[int, Callback] = {}
        self._children: dict[int, Callable[[int], object]] = {}
        self._previous: dict[int, Callable[..., object] | int | None] = {}
        self._wakeup: tuple[int, int] | None = None

    def watch(self, fd: int, callback: Callback, *, write: bool = False) -> None:
        """Calls back whenever `fd` is ready, closed at the far end or in error."""
        (self._writers if write else self._readers)[fd] = callback
        self._register(fd)

    def unwatch(self, fd: int, *, write: bool = False) -> None:
        if (self._writers if write else self._readers).pop(fd, None):
            self._register(fd)

    def _register(self, fd: int) -> None:
        mask = select.POLLIN * (fd in self._readers) | select.POLLOUT * (fd in self._writers)
        if mask:
            self._poll.register(fd, mask)
        else:
            self._poll.unregister(fd)

    def later(self, seconds: float, callback: Callback) -> Timer:
        if len(self._timers) > self._compact_at:
            self._timers[:] = sorted(timer for timer in self._timers if timer.callback)
            self._compact_at = 256 + 2 * len(self._timers)
        timer = Timer(time.monotonic() + seconds, callback)
        heapq.heappush(self._timers, timer)
        return timer

    def soon(self, callback: Callback) -> None:
        """Calls back once this turn's descriptors have been served."""
        self._soon.append(callback)

    def at_leisure(self, callback: Callback) -> None:
        """Calls back once there is nothing else to do, or has not been for half a second."""
        if not self._deferred:
            self._deferred_due = time.monotonic() + _LONGEST_PUT_OFF
            # So does the garbage collector, which would take a tenth of a burst.
            self._collection_waits = gc.isenabled()
            gc.disable()
        self._deferred.append(callback)

    def _resume_collecting(self) -> None:
        if self._collection_waits:
            gc.enable()
        self._collection_waits = False

    def on_signal(self, number: int, callback: Callback) -> None:
        """The handler only wakes the loop; the callback runs between other work."""
        if self._wakeup is None:
            self._wakeup = os.pipe()
            for fd in self._wakeup:
                os.set_blocking(fd, False)
            signal.set_wakeup_fd(self._wakeup[1], warn_on_full_buffer=False)
            self.watch(self._wakeup[0], self._dispatch_signals)
        self._signals[number] = callback
        self._previous.setdefault(number, signal.signal(number, lambda *_: None))

    def _dispatch_signals(self) -> None:
        assert self._wakeup is not None
        for number in os.read(self._wakeup[0], 4096):
            if number in self._signals:
                self.call(self._signals[number])

    def on_exit(self, pid: int, callback: Callable[[int], object]) -> None:
        """Reaps a child and passes on its exit status, or minus the signal that ended it."""
        self._children[pid] = callback
        if signal.SIGCHLD not in self._signals:
            self.on_signal(signal.SIGCHLD, self._reap)
            self.soon(self._reap)

    def _reap(self) -> None:
        # As a container's first process we inherit orphans, which nobody else will reap.
        for wanted in [-1] if os.getpid() == 1 else list(self._children):
            with suppress(ChildProcessError):
                while (ended := os.waitpid(wanted, os.WNOHANG))[0]:
                    if callback := self._children.pop(ended[0], None):
                        self.call(callback, os.waitstatus_to_exitcode(ended[1]))

    def call(self, callback: Callable[..., object], *arguments: object) -> None:
        """Calls now, and keeps a bug in the callback from taking the caller with it."""
        try:
            callback(*arguments)
        except Exception as error:
            if self._on_error is None:
                raise
            self._on_error(error)

    def run(self, until: Callable[[], object], timeout: float | None = None) -> bool:
        """Turns until the condition holds. False if `timeout` came first."""
        limit = None if timeout is None else self.later(timeout, lambda: None)
        while not until():
            if limit and limit.callback is None:
                return False
            self._turn()
        if limit:
            limit.cancel()
        return True

    def _turn(self) -> None:
        timers = self._timers
        while timers and timers[0].callback is None:
            heapq.heappop(timers)
        sleep = timers[0].when - time.monotonic() if timers else _LONGEST_SLEEP
        sleep = 0 if self._soon or self._deferred else min(max(sleep, 0), _LONGEST_SLEEP)
        ready = self._poll.poll(sleep * 1000)
        for fd, mask in ready:
            if mask & ~select.POLLOUT and fd in self._readers:
                self.call(self._readers[fd])
            if mask & ~select.POLLIN and fd in self._writers:
                self.call(self._writers[fd])
        soon, self._soon = self._soon, []
        for callback in soon:
            self.call(callback)
        now = time.monotonic()
        if self._deferred and (now >= self._deferred_due or not (ready or soon)):
            deferred, self._deferred = self._deferred, []
            self._resume_collecting()
            for callback in deferred:
                self.call(callback)
        while timers and timers[0].when <= now:
            timer = heapq.heappop(timers)
            due, timer.callback = timer.callback, None
            if due:
                self.call(due)

    def close(self) -> None:
        """Gives the signals back."""
        self._resume_collecting()
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        if self._wakeup:
            signal.set_wakeup_fd(-1)
            for fd in self._wakeup:
                os.close(fd)
            self._wakeup = None
