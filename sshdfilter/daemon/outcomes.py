"""Makes one outcome of those of several changes to the firewall."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial

from sshdfilter.firewalls.changes import Done


class Outcomes:
    """`done` hears when all have had one, and unless `once` again when retries have mended all."""

    def __init__(self, parts: Iterable[str], done: Done | None, *, once: bool = False) -> None:
        self._waiting = set(parts)
        self._faults: dict[str, str] = {}
        self._done = done
        self._once = once
        if done and not self._waiting:
            done(None)

    def of(self, part: str) -> Done | None:
        """What to call with the outcome of one part."""
        return partial(self._take, self._done, part) if self._done else None

    def _take(self, done: Done, part: str, fault: str | None) -> None:
        retried = not self._waiting
        self._waiting.discard(part)
        if fault:
            self._faults[part] = fault
        else:
            self._faults.pop(part, None)
        if not (self._waiting or (retried and (self._faults or self._once))):
            done(next(iter(self._faults.values()), None))
