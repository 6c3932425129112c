"""The edits of the lists behind max_pending, on their way to the firewall.

None is retried: every entry times out, and whoever wants it to stay sends it again.
"""

from __future__ import annotations

from sshdfilter.firewalls.protocol import ADMITTED, FULL, Entries, Entry, Firewall, Refused
from sshdfilter.firewalls.task import Task
from sshdfilter.system.loop import Loop


def _order(edit: tuple[Entry, int]) -> int:
    """Where edits are not atomic, none may hold back a connection that is to go on."""
    entry, seconds = edit
    return 0 if entry.list == ADMITTED and seconds else 1 if entry.list == FULL else 2


class Admissions:
    def __init__(self, loop: Loop, firewall: Firewall) -> None:
        self._loop = loop
        self._firewall = firewall
        self._waiting: dict[Entry, int] = {}
        self._task: Task | None = None
        self._failing = False

    def send(self, entries: Entries) -> None:
        self._waiting.update(entries)
        if self._waiting and self._task is None:
            batch, self._waiting = dict(sorted(self._waiting.items(), key=_order)), {}
            limit = self._firewall.options.command_timeout
            self._task = Task(self._loop, limit, self._firewall.admit(batch), self._sent)
            self._task.start()

    def _sent(self, refused: Refused | None) -> None:
        self._task = None
        if refused and not self._failing:
            self._firewall.owner.warn(f"could not enforce max_pending: {refused}")
        self._failing = bool(refused)
        self.send({})

    def close(self) -> None:
        if self._task:
            self._task.cancel()
