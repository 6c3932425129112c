"""The rate limit, and what it holds back for the digest. Pure: it is handed the time."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from typing import Any

_MOST_LISTED = 200


class RateLimit:
    def __init__(self, state: Mapping[str, Any] | None = None) -> None:
        """Starts afresh, or from what `dump` gave."""
        state = state or {}
        self._recent: deque[float] = deque(state.get("recent", ()))
        self._listed: list[tuple[str, str]] = state.get("listed", [])
        self._held: int = state.get("held", 0)
        self.digest_due: float | None = state.get("due")

    def dump(self) -> dict[str, Any]:
        held = {"listed": self._listed, "held": self._held, "due": self.digest_due}
        return {"recent": list(self._recent), **held}

    def grant(self, limit: int, period: float, now: float) -> bool:
        """Whether one more alert may go by itself."""
        while self._recent and self._recent[0] <= now - period:
            self._recent.popleft()
        if len(self._recent) >= limit:
            return False
        self._recent.append(now)
        return True

    @property
    def listing(self) -> bool:
        """Whether the digest has room to name another."""
        return len(self._listed) < _MOST_LISTED

    def hold(self, address: str, line: str | None, period: float, now: float) -> None:
        self._held += 1
        if line is not None:
            self._listed.append((address, line))
        if self.digest_due is None:
            # A whole period from now, so that there is never more than one digest in a period.
            self.digest_due = now + period

    def take(self) -> tuple[list[tuple[str, str]], int]:
        """The addresses and lines of the digest, and how many alerts it stands for."""
        taken = self._listed, self._held
        self._listed, self._held, self.digest_due = [], 0, None
        return taken
