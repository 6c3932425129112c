"""What this host has yet to tell the fleet: the difference between its blocks and the stream.

Nothing is queued on disk. After any break the stream is read, and what it lacks is sent.
"""

from __future__ import annotations

from sshdfilter.fleet.messages import BLOCK, UNBLOCK, WITHDRAW, Message, ended_by
from sshdfilter.fleet.rate_limit import RateLimit

# Ends this close are one block's: the connections that a block cuts off move its end a little.
SAME_END = 60
# A little under the rate that the others accept, so that they never have to drop a block.
_MARGIN = 0.9


class Outbox:
    def __init__(self, name: str, rate: int) -> None:
        self._name = name
        self._rate = rate * _MARGIN
        self._pace = RateLimit(self._rate)
        self._own: dict[str, tuple[float, str]] = {}  # the end and the reason
        self._published: dict[str, float] = {}  # as read from the stream
        self._cancelled: dict[str, tuple[float, str]] = {}  # the end, and whose unblock it was
        self._pardons: set[str] = set()  # not yet read back
        self._endings: dict[tuple[str, str], None] = {}
        self._blocks: dict[str, None] = {}
        self._flying: dict[bytes, Message] = {}  # sent, and not yet read back

    @property
    def unsent(self) -> int:
        return len(self._endings) + len(self._blocks)

    def blocked(self, target: str, until: float, reason: str, fresh: bool) -> None:
        if target in self._own:
            self._shorten(target, self._own[target][0], until)
        self._own[target] = until, reason
        if fresh:
            self._blocks.pop(target, None)
            self._blocks[target] = None

    def _shorten(self, target: str, old: float, new: float) -> None:
        # Else the longer report would count again once the shorter had been trimmed away.
        if old > new + SAME_END:
            self._endings[WITHDRAW, target] = self._blocks[target] = None

    def freed(self, target: str, now: float) -> None:
        self._blocks.pop(target, None)
        until, _ = self._own.pop(target, (0, ""))
        if until > now and target not in self._pardons:
            self._endings[WITHDRAW, target] = None

    def pardoned(self, target: str) -> None:
        self._pardons.add(target)
        self._endings[UNBLOCK, target] = None

    def start_over(self) -> None:
        self._published.clear()
        self._pace = RateLimit(self._rate)

    def expects(self, entry: bytes) -> bool:
        return entry in self._flying

    def read(self, entry: bytes, message: Message, stored: float) -> str | None:
        """Takes note of any member's message. Returns a pardon of ours that has now arrived."""
        ours, echo = message.host == self._name, self._flying.pop(entry, None)
        if ours and message.kind == BLOCK:
            self._published[message.target] = message.until
            self._cancelled.pop(message.target, None)
            if not echo:
                self._pace.take(stored)
        elif ours or message.kind == UNBLOCK:
            for target in ended_by(message):
                until = self._published.pop(target, None)
                if ours:
                    self._cancelled.pop(target, None)
                elif until is not None:
                    self._cancelled[target] = until, message.host
        if echo and echo.kind == UNBLOCK and (UNBLOCK, echo.target) not in self._endings:
            self._pardons.discard(echo.target)
            return echo.target
        return None

    def overruled(self) -> list[tuple[str, str]]:
        """Our blocks that another host's administrator has lifted. They are not sent again."""
        if not self._cancelled:
            return []
        cancelled, self._cancelled = self._cancelled, {}
        newer = {message.target for message in self._flying.values()}.union(self._blocks)
        found = []
        for target, (until, host) in cancelled.items():
            own = self._own.get(target)
            if own and target not in newer and own[0] <= until + SAME_END:
                del self._own[target]
                found.append((target, host))
        return found

    def reconcile(self, now: float) -> None:
        """Call once the stream has been read to its end."""
        self._flying.clear()
        self._endings.update(dict.fromkeys((UNBLOCK, target) for target in self._pardons))
        self.sweep(now)
        for target, until in self._published.items():
            if target in self._own:
                self._shorten(target, until, self._own[target][0])
            else:
                self._endings[WITHDRAW, target] = None
        missing = (
            target
            for target, (until, _) in self._own.items()
            if target not in self._published or self._published[target] + SAME_END < until
        )
        self._blocks = {**dict.fromkeys(missing), **self._blocks}

    def due(self, now: float, most: int) -> list[Message]:
        """Endings first, since a block that stands is newer. Then blocks, the newest first."""
        messages: list[Message] = []
        while self._endings and len(messages) < most:
            kind, target = self._endings.popitem()[0]
            messages.append(Message(kind, self._name, target, now))
            for each in self._own.keys() & ended_by(messages[-1]):
                self._blocks[each] = None
        while self._blocks and len(messages) < most and self._pace.take(now):
            target = self._blocks.popitem()[0]
            until, reason = self._own.get(target, (0, ""))
            if until > now:
                messages.append(Message(BLOCK, self._name, target, now, until, reason))
        return messages

    def sent(self, entry: bytes, message: Message) -> None:
        self._flying[entry] = message

    def failed(self, message: Message) -> None:
        if message.kind == BLOCK:
            self._blocks[message.target] = None
        else:
            self._endings[message.kind, message.target] = None

    def sweep(self, now: float) -> None:
        self._published = {key: until for key, until in self._published.items() if until > now}
        self._own = {key: own for key, own in self._own.items() if own[0] > now}
