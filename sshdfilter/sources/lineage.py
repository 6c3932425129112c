"""`logpid`: which pids are one sshd's and its descendants'.

A pid is let through only on evidence: the kernel reported its fork, or /proc showed its parents.
"""

from __future__ import annotations

import os
from contextlib import suppress

from sshdfilter.core.events import PIDS_PER_HOST
from sshdfilter.sources.forks import Forks
from sshdfilter.sources.watcher import OPENED, Watcher
from sshdfilter.system import processes
from sshdfilter.system.log import Logger
from sshdfilter.system.loop import Loop

_MOST_REMEMBERED = 16384
_DEEPEST = 64


def _children(pid: int) -> list[int]:
    return [int(word) for word in processes.read(pid, f"task/{pid}/children").split()]


def descends(pid: int, root: int) -> bool:
    """Whether a living process is `root` or below it."""
    for _ in range(_DEEPEST):
        if pid == root or not pid:
            break
        pid = processes.parent(pid)
    return pid == root != 0


class Lineage:
    def __init__(self, loop: Loop, log: Logger, logpid: int | str) -> None:
        self._logpid = logpid
        self._root = 0
        self._family: dict[int, None] = {}  # the oldest first
        self._forks = Forks(loop, self._catch_up)
        self._programs: set[str] = set()
        self._starts: Watcher | None = None
        if not self._forks.available:
            # sshd runs its program afresh for each connection, and that can be watched anywhere.
            self._starts = Watcher(loop, self._survey)
            log.warning(
                "logpid: this system does not report forks, so a connection that is over within "
                "milliseconds may go uncounted"
            )
        self._catch_up()

    def accepts(self, pid: int | None) -> bool:
        self._catch_up()
        if pid is None:
            return False
        pid %= PIDS_PER_HOST
        # Without the forks, a living process may be a stranger that has been given an old pid.
        if pid in self._family and (self._forks.available or not processes.exists(pid)):
            return True
        if descends(pid, self._root):
            self._remember(pid)
            return True
        self._family.pop(pid, None)
        return False

    @property
    def fault(self) -> str | None:
        self._catch_up()
        if not processes.exists(os.getpid()):
            return "logpid needs Linux's /proc; set logpid=0"
        if not processes.pid_of(self._logpid):
            return f"logpid: {self._logpid} holds no pid; start the server, or correct the path"
        if not processes.exists(self._root):
            return f"logpid: process {self._root} is not running; start it, or name another"
        return None

    def _catch_up(self) -> None:
        root = processes.pid_of(self._logpid) or self._root
        if root != self._root:
            # The connections of an sshd that was restarted go on, and are still its own.
            if processes.exists(self._root):
                self._family.clear()
            self._root = root
            self._survey()
        for child, parent in self._forks.take():
            if parent in self._family or child == root:
                self._remember(child)
            else:
                self._family.pop(child, None)
        if root and root not in self._family:
            self._remember(root)

    def _survey(self) -> None:
        """Notes the descendants that are alive."""
        found = [self._root] if self._root else []
        for pid in found:
            self._remember(pid)
            found += _children(pid)
        if self._starts:
            self._watch_programs(self._starts, [self._root, *_children(self._root)])

    def _watch_programs(self, watcher: Watcher, pids: list[int]) -> None:
        for pid in pids:
            with suppress(OSError):
                self._programs.add(os.readlink(f"/proc/{pid}/exe"))
        self._programs = set(filter(os.path.exists, self._programs))
        watcher.watch((program, OPENED) for program in self._programs)

    def _remember(self, pid: int) -> None:
        self._family.pop(pid, None)
        self._family[pid] = None
        if len(self._family) > _MOST_REMEMBERED:
            self._family = dict.fromkeys([*list(self._family)[_MOST_REMEMBERED // 4 :], self._root])

    def close(self) -> None:
        self._forks.close()
        if self._starts:
            self._starts.close()
