"""Failures that a PAM module has logged, and that sshd has not yet confirmed or denied.

Such a line proves nothing at first: the next module may let the user in. It counts if its
connection ends without a login, or if nothing more is heard for a while. As a rule sshd reports
the same failure, and then that report counts in its place.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from sshdfilter.core.connections import GRACE
from sshdfilter.core.patterns import Fields
from sshdfilter.text import FOREVER

PATIENCE = 10
_MOST = 2000


class PamFailure(NamedTuple):
    pid: int | None  # under keyboard-interactive, of a child that sshd never mentions
    address: str | None
    fields: Fields
    text: str
    since: float
    counted: bool = False


class PamFailures:
    def __init__(self) -> None:
        # Oldest first, by pid. One without a pid gets a negative number.
        self.held: dict[int, PamFailure] = {}
        self.next_due = FOREVER  # nothing is overdue before this
        self.patience: float = PATIENCE
        self._unnumbered = 0

    def add(self, failure: PamFailure) -> PamFailure | None:
        """Returns an uncounted one of the same process, which a further password proves wrong."""
        key = failure.pid
        if key is None:
            last = self.held.get(self._unnumbered)
            if last and last.address == failure.address and _other_module(last, failure):
                return None
            key = self._unnumbered = self._unnumbered - 1
        earlier = self.held.get(key)
        if earlier:
            if _other_module(earlier, failure):
                return None
            del self.held[key]
        self.held[key] = failure
        due = failure.since + self.patience if len(self.held) <= _MOST else -FOREVER
        if due < self.next_due:
            self.next_due = due
        return earlier if earlier and not earlier.counted else None

    def _spent(self, failure: PamFailure, now: float) -> bool:
        """Whether it is too late for sshd to report it."""
        return now > failure.since + GRACE + self.patience

    def pop_like(
        self, address: str | None, user: str | None, any_pid: bool, now: float
    ) -> PamFailure | None:
        """The oldest that agrees with what is given, and has no pid unless `any_pid`."""
        held = self.held
        while held and (oldest := held[key := next(iter(held))]).counted:
            if not self._spent(oldest, now):
                break
            del held[key]
        for key, each in held.items():
            named = each.fields[2]
            same = each.address == address if address else named == user
            if same and (any_pid or key < 0) and (user is None or named in (None, user)):
                return held.pop(key)
        return None

    def overdue(self, now: float) -> list[PamFailure]:
        """Those that count from now on. They are kept for a while, in case sshd reports them."""
        found = []
        self.next_due = FOREVER
        surplus = len(self.held) - _MOST // 2 if len(self.held) > _MOST else 0
        for place, (key, each) in enumerate(list(self.held.items())):
            if not each.counted:
                if place >= surplus and now < each.since + self.patience:
                    self.next_due = each.since + self.patience
                    break
                found.append(each)
                self.held[key] = each._replace(counted=True)
            if place < surplus or self._spent(each, now):
                del self.held[key]
        return found

    def dump(self) -> dict[str, Any]:
        return {"held": [list(each) for each in self.held.values()], "patience": self.patience}

    def restore(self, data: dict[str, Any]) -> None:
        self.patience = data.get("patience", PATIENCE)
        for pid, address, fields, *rest in data.get("held", ()):
            self.add(PamFailure(pid, address, tuple(fields), *rest))


def _other_module(earlier: PamFailure, later: PamFailure) -> bool:
    return earlier.text.partition("(")[0] != later.text.partition("(")[0]
