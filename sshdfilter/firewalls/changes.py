"""The changes on their way to the firewall: batched, in order for each target, and retried.

A target has at most one change waiting and one running. A newer wish replaces the one that waits.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import islice
from time import monotonic
from typing import Optional

from sshdfilter.firewalls.protocol import Blocks, Firewall, Refused
from sshdfilter.firewalls.task import Task
from sshdfilter.system.log import Logger
from sshdfilter.system.loop import Loop, Timer, back_off
from sshdfilter.text import FOREVER

Done = Callable[[Optional[str]], object]

_MOST_FAILED = 10_000


class Waiters:
    """Each hears the first outcome, and after a failure also of the success that follows."""

    __slots__ = ("new", "told")

    def __init__(self) -> None:
        self.new: tuple[Done, ...] = ()
        self.told: tuple[Done, ...] = ()

    def tell(self, loop: Loop, error: str | None) -> None:
        hearing = self.new if error else self.told + self.new
        self.new, self.told = (), self.told + self.new if error else ()
        for done in hearing:
            loop.call(done, error)


class _Change(Waiters):
    __slots__ = ("end",)

    def __init__(self, seconds: float, done: Done | None = None) -> None:
        self.end = seconds and monotonic() + seconds  # 0 to unblock
        self.new = (done,) if done else ()
        self.told = ()

    def replace(self, older: _Change) -> None:
        self.new = older.new + self.new
        # Whoever was told that a block failed must not hear of success when it is lifted.
        if bool(older.end) == bool(self.end):
            self.told = older.told + self.told


class Changes:
    def __init__(
        self, loop: Loop, log: Logger, limit: float, on_failure: Callable[[bool], None]
    ) -> None:
        """`on_failure` is told whether failed changes had to be forgotten."""
        self._on_failure = on_failure
        self._settled: Callable[[], None] | None = None
        self._loop = loop
        self._log = log
        self._limit = limit
        self._firewall: Firewall | None = None  # None while paused
        self._fresh: dict[str, _Change] = {}
        self._backlog: dict[str, _Change] = {}  # restored or retried: these let fresh ones pass
        self._failed: dict[str, _Change] = {}
        self._running: dict[str, _Change] = {}
        self._tasks: set[Task] = set()
        self._errors: dict[str, str] = {}
        self._rounds = 0
        self._retry: Timer | None = None
        self._flushing = self._flush_due = False

    @property
    def fault(self) -> str | None:
        return next(reversed(self._errors.values()), None)

    @property
    def idle(self) -> bool:
        """Whether every change has had an outcome."""
        return not (self._fresh or self._backlog or self._running)

    def __contains__(self, target: str) -> bool:
        queues = (self._fresh, self._backlog, self._failed, self._running)
        return any(target in queue for queue in queues)

    def add(self, target: str, seconds: float, done: Done | None) -> None:
        change = _Change(seconds, done)
        if older := self._take(target):
            change.replace(older)
        self._fresh[target] = change
        if not self._flush_due:
            self._flush_due = True
            self._loop.soon(self._end_of_turn)

    def _take(self, target: str) -> _Change | None:
        return (
            self._fresh.pop(target, None)
            or self._backlog.pop(target, None)
            or self._failed.pop(target, None)
        )

    def _end_of_turn(self) -> None:
        self._flush_due = False
        self.flush()

    def pause(self) -> None:
        """Stops sending. What is running is ended, and waits with the rest."""
        self._firewall = self._settled = None
        while self._tasks:
            self._tasks.pop().cancel()
        while self._running:
            self._put_back(self._backlog, *self._running.popitem())

    def resume(
        self, firewall: Firewall, backlog: Blocks, settled: Callable[[], None] | None = None
    ) -> None:
        """`settled` is called once, when every change has had an outcome."""
        self._settled = settled or self._settled
        self._firewall = firewall
        for target, seconds in backlog.items():
            if target not in self:
                self._backlog[target] = _Change(seconds)
        self._try_again()

    def fail(self, error: str) -> None:
        """Reports all that waits as failed."""
        waiting = {**self._backlog, **self._fresh}
        self._backlog, self._fresh = {}, {}
        self._failed.update(waiting)
        for change in waiting.values():
            change.tell(self._loop, error)
        self._shed()

    def clear(self, why: str | None = None) -> None:
        """Forgets everything. Those who still wait for an outcome hear `why`."""
        self.pause()
        if why:
            self.fail(why)
        for table in (self._fresh, self._backlog, self._failed, self._errors):
            table.clear()
        if self._retry:
            self._retry.cancel()
            self._retry = None

    def flush(self) -> None:
        if self._flushing:
            return
        self._flushing = True
        try:
            while self._send(self._fresh, 1) or self._send(self._backlog, 2):
                pass
        finally:
            self._flushing = False
        if self.idle and (settled := self._settled):
            self._settled = None
            settled()

    def _send(self, queue: dict[str, _Change], share: int) -> bool:
        """Starts one batch, unless 1/`share` of the places for commands are taken."""
        firewall = self._firewall
        if not queue or firewall is None or len(self._tasks) * share >= firewall.parallel:
            return False
        free = (target for target in queue if target not in self._running)
        batch = {target: queue.pop(target) for target in list(islice(free, firewall.batch))}
        if not batch:
            return False
        self._running.update(batch)
        now = monotonic()
        wanted = {
            target: cap(change.end - now, firewall) if change.end > now else 0
            for target, change in batch.items()
        }
        steps = firewall.change(wanted)
        task: Task = Task(self._loop, self._limit, steps, lambda end: self._ended(task, batch, end))
        self._tasks.add(task)
        task.start()
        return True

    def _ended(self, task: Task, batch: dict[str, _Change], refused: Refused | None) -> None:
        self._tasks.discard(task)
        errors = {}
        if refused:
            errors = self._note_failure(batch, refused)
        for target in batch:
            del self._running[target]
            if self._errors and (target not in errors or (refused and refused.final)):
                self._errors.pop(target, None)
        for target, change in batch.items():
            if target not in errors:
                change.tell(self._loop, None)
            elif refused:
                change.tell(self._loop, errors[target])
                if not refused.final:
                    self._put_back(self._failed, target, change)
        if refused:
            self._plan_retry()
        elif not self._errors:
            self._rounds = 0
        self.flush()

    def _note_failure(self, batch: dict[str, _Change], refused: Refused) -> dict[str, str]:
        errors = dict.fromkeys(batch if refused.targets is None else refused.targets, str(refused))
        for target in errors:
            change = batch[target]
            said = f"could not {'block' if change.end else 'unblock'} {target}: {refused}"
            if refused.final:
                self._log.error(f"{said}; giving up")
            elif not (change.new or self._errors):
                self._log.error(said)
            self._errors[target] = said
        return errors

    def _put_back(self, queue: dict[str, _Change], target: str, change: _Change) -> None:
        if newer := self._fresh.get(target):
            newer.replace(change)
        else:
            queue[target] = change

    def _plan_retry(self) -> None:
        self._on_failure(self._shed())
        if self._retry is None and self._failed:
            self._retry = self._loop.later(back_off(self._rounds), self._try_again)
            self._rounds += 1

    def _shed(self) -> bool:
        """Forgets the failures if they are too many. Only a restore makes up for that."""
        if len(self._failed) <= _MOST_FAILED:
            return False
        self._failed.clear()
        self._errors.clear()
        return True

    def _try_again(self) -> None:
        if self._retry:
            self._retry.cancel()
        self._retry = None
        if self._firewall:
            self._backlog.update(self._failed)
            self._failed.clear()
            self.flush()


def cap(seconds: float, firewall: Firewall) -> float:
    return firewall.longest if firewall.longest < seconds < FOREVER else seconds
