"""Notices that someone has taken our rules out of the firewall."""

from __future__ import annotations

from collections.abc import Callable

from sshdfilter.firewalls.protocol import Closable, Firewall, Steps
from sshdfilter.firewalls.task import Task
from sshdfilter.system.loop import Loop, Timer

# Lets a reload that takes several commands finish, and keeps a tug of war slow.
_SETTLE = 0.2
_CHECK_BESIDE_NOTIFICATIONS = 60


class Watchdog:
    """Watches one set-up, calls `damaged` at most once, and is then closed."""

    def __init__(
        self,
        loop: Loop,
        firewall: Firewall,
        check: Callable[[], Steps[bool]],
        damaged: Callable[[], None],
    ) -> None:
        self._loop = loop
        self._limit = firewall.options.command_timeout
        self._outdated = firewall.outdated
        self._may_glance = True
        self._closed = False
        self._check = check
        self._damaged = damaged
        self._timer: Timer | None = None
        self._task: Task | None = None
        self._suspected = self._certain = False
        self._watch: Closable | None
        try:
            self._watch = firewall.watch(loop, self.suspect)
        except OSError:
            self._watch = None
        self._every = firewall.check_every
        if self._watch:
            self._every = None if firewall.watch_is_enough else _CHECK_BESIDE_NOTIFICATIONS
            # For what happened between the set-up and the subscription.
            self.suspect(False)
        else:
            self._plan(self._every)

    def suspect(self, certain: bool) -> None:
        if certain and self._task:
            self._task.cancel()
            self._task = None
            self._suspected = False
        if not (self._suspected or self._task):
            self._plan(_SETTLE)
        self._suspected = True
        self._certain |= certain

    def glance(self) -> None:
        """Asks at leisure whether the host has changed in a way that nothing notifies."""
        if self._may_glance:
            self._may_glance = False
            self._loop.at_leisure(self._glance)

    def _glance(self) -> None:
        self._may_glance = True
        if not self._closed and self._outdated():
            self.suspect(True)

    def _plan(self, seconds: float | None) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = self._loop.later(seconds, self._look) if seconds else None

    def _look(self) -> None:
        self._suspected = False
        if self._certain or self._outdated():
            self._damaged()
        else:
            self._task = Task(self._loop, self._limit, self._check(), self._looked)
            self._task.start()

    def _looked(self, intact: object) -> None:
        self._task = None
        if intact is True:
            self._plan(_SETTLE if self._suspected else self._every)
        else:
            self._damaged()

    def close(self) -> None:
        self._closed = True
        self._plan(None)
        if self._task:
            self._task.cancel()
        if self._watch:
            self._watch.close()
