"""A rate limit."""

from __future__ import annotations


class RateLimit:
    """Allows a minute's worth at once, and refills evenly. Time that runs back earns nothing."""

    __slots__ = ("_rate", "_tokens", "_when")

    def __init__(self, per_minute: float) -> None:
        self._rate = per_minute
        self._tokens = max(per_minute, 1)
        self._when = -float("inf")

    def take(self, now: float) -> bool:
        if now > self._when:
            earned = (now - self._when) * self._rate / 60
            self._tokens = min(self._tokens + earned, max(self._rate, 1))
            self._when = now
        if self._tokens < 1:
            return False
        self._tokens -= 1
        return True
