"""Host names, looked up in a child so that DNS never holds the loop up."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterable

from sshdfilter.core.events import ACCEPTED, Event
from sshdfilter.daemon.blocker import Blocker
from sshdfilter.system.jobs import Job, Result, python
from sshdfilter.system.log import Logger
from sshdfilter.system.loop import Loop, Timer

_PATIENCE = 20
_RETRY = 30
_MOST_WAITING = 1000


def _look_up(
    loop: Loop, names: Iterable[str], done: Callable[[dict[str, list[str]]], object]
) -> Job:
    def finished(result: Result) -> None:
        done({} if result.status else json.loads(result.out))

    # In a new order each time, so that names which hang cannot starve the same others for good.
    salt = os.urandom(8)
    asked = "\n".join(sorted(names, key=lambda name: hash((salt, name)))).encode()
    command = python("sshdfilter.system.lookup", str(_PATIENCE), stdin=asked)
    return Job(loop, command, _PATIENCE + 10, finished)


class PolicyNames:
    """Refreshes the names in IPPOLICY. Each keeps its last good answer, also across a restart."""

    def __init__(self, loop: Loop, log: Logger, blocker: Blocker) -> None:
        self.unanswered: list[str] = []
        self._loop = loop
        self._log = log
        self._blocker = blocker
        self._pending: Job | Timer | None = None

    def refresh(self) -> None:
        self.close()
        if names := self._blocker.ledger.policy.names:
            self._pending = _look_up(self._loop, names, self._answered)
        else:
            self.unanswered = []

    def _answered(self, found: dict[str, list[str]]) -> None:
        blocker = self._blocker
        names, old = blocker.ledger.policy.names, blocker.store.meta.get("names", {})
        unanswered = [name for name in names if not found.get(name)]
        for name in set(unanswered).difference(self.unanswered):
            kept = "its last answer stays" if old.get(name) else "it matches no address yet"
            self._log.warning(f"could not look up {name}; {kept}")
        self.unanswered = unanswered
        interval = blocker.config.options.names_refresh
        wait = min(interval, _RETRY) if unanswered else interval
        self._pending = self._loop.later(wait, self.refresh)
        answers = {name: found.get(name) or old.get(name, []) for name in names}
        if answers != old:
            blocker.store.set_meta("names", answers)
            blocker.ledger.policy.set_answers(answers)
            blocker.review_all()
            blocker.settle()

    def close(self) -> None:
        if self._pending:
            self._pending.cancel()


class EventNames:
    """`resolve_hostnames`: finds the address for an event that has only a host name."""

    def __init__(self, loop: Loop, deliver: Callable[[Event], object]) -> None:
        self._loop = loop
        self._deliver = deliver
        self._waiting: list[Event] = []
        self._busy = False

    def resolve(self, event: Event) -> None:
        # Whoever owns a name chooses its address, so a name is never grounds to forgive.
        if event.kind != ACCEPTED and len(self._waiting) < _MOST_WAITING:
            self._waiting.append(event)
            self._ask()

    def _ask(self) -> None:
        if self._waiting and not self._busy:
            events, self._waiting, self._busy = self._waiting, [], True
            names = {event.hostname or "" for event in events}
            _look_up(self._loop, names, lambda found: self._answered(events, found))

    def _answered(self, events: list[Event], found: dict[str, list[str]]) -> None:
        self._busy = False
        self._ask()
        for event in events:
            addresses = found.get(event.hostname or "", [])
            if len(addresses) == 1:
                self._deliver(event._replace(address=addresses[0]))
