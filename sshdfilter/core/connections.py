"""One connection's story so far, and the capped tables that find it again.

A connection is `due` as many failures as it has sent wrong passwords, and at least one once it
has named an unknown user or ended badly. Events make up the difference to what has been
`counted`, as soon as the address is known. That is why one attempt counts once, however many
records tell of it.
"""

from __future__ import annotations

from itertools import islice
from typing import Any

from sshdfilter.core.events import FAILED, INVALID, NOID
from sshdfilter.core.patterns import (
    ATTEMPT,
    CONNECT,
    ENDINGS,
    FAIL,
    GUESSES,
    LEAVE,
    LOGIN,
    NAME,
    PASSED,
    PROMPT,
    REFUSED,
    RENAME,
    SILENT,
    UNKNOWN,
    UNREPORTED,
    VERDICT,
    Pattern,
)

GRACE = 120  # sshd's default LoginGraceTime
LIFETIME = 900
MOST_CONNECTIONS = 10_000
MOST_SESSIONS = 10_000


class Connection:
    __slots__ = (
        "address",
        "ahead",
        "checking",
        "counted",
        "counted_bare",
        "due",
        "ending",
        "evidence",
        "exists",
        "kind",
        "passwords",
        "port",
        "prompts",
        "since",
        "user",
    )

    def __init__(self, since: float) -> None:
        self.since = since
        self.address: str | None = None
        self.port: int | None = None
        self.user: str | None = None
        self.kind: str | None = None  # what a failure would be; None while no user is named
        self.passwords = self.due = self.counted = 0
        self.counted_bare = False  # what has been counted had sent no password
        self.exists = False  # the invalid user is an account
        self.ahead = False  # the last wrong password was counted before sshd's report of it
        self.checking = False  # a password has been announced, and its check has not ended
        self.prompts = 0  # failures that PAM has reported and sshd may report again
        self.ending: str | None = None  # LOGIN, or the name of the pattern that ended it
        self.evidence: str | None = None  # for failures that wait for the address

    def continued_by(
        self, pattern: Pattern, address: str | None, port: int | None, user: str | None
    ) -> bool:
        """Whether a record is about this connection, and not a later one with the same pid."""
        if address != self.address and address and self.address:
            return False
        if port != self.port and port and self.port:
            return False
        role = pattern.role
        if self.ending is None:
            if role in GUESSES:
                return self.user in (user, None) or user is None or self.kind == INVALID
            if role in (CONNECT, RENAME):
                return False
            return self.kind is None or role not in (UNKNOWN, SILENT)
        if role == UNREPORTED:
            return self.ending != LOGIN
        if role not in ENDINGS:
            # The unprivileged child's records may come after the monitor's word of the login.
            return role == NAME and self.ending == LOGIN and port is not None
        # An end may take several records, but never the same one twice.
        if pattern.name == self.ending:
            return False
        if role == SILENT:
            return self.kind == NOID and address is not None
        return user is None or self.kind in (FAILED, INVALID)

    def advance(self, pattern: Pattern, user: str | None, invalid: bool, repeat: int) -> None:
        """Takes in a record of a connection that has not ended."""
        role = pattern.role
        if pattern.exists:
            self.exists = True
        if role in GUESSES:
            if role == VERDICT:
                repeat, self.prompts = max(0, repeat - self.prompts), 0
            elif role == PROMPT:
                self.prompts += repeat
            if self.ahead and repeat:
                repeat, self.ahead = repeat - 1, False
            self.checking = False
            self.passwords += repeat
            if self.passwords > self.due:
                self.due = self.passwords
            self.kind = INVALID if invalid else FAILED
            if user is not None:
                self.user = user
            return
        if self.user is None:
            self.user = user
        if invalid or role == UNKNOWN:
            self.kind = INVALID
            self.due = self.due or 1
        elif self.kind is None and (user is not None or role == FAIL):
            self.kind = FAILED
        if role in ENDINGS:
            self.ending = pattern.name
            if role == SILENT:
                self.kind = NOID
            if self.kind and role in (SILENT, FAIL, LEAVE):
                self.due = self.due or 1
        elif role == LOGIN:
            self.ending, self.checking = LOGIN, False
        elif role == REFUSED:
            self.due = self.due or 1
        elif role in (ATTEMPT, PASSED):
            self.ahead, self.checking = False, role == ATTEMPT

    def add_unreported(self, user: str | None, invalid: bool) -> None:
        """Takes in a wrong password that sshd has not reported, and perhaps never will."""
        self.ahead, self.checking = True, False
        self.passwords += 1
        self.due = max(self.due, self.passwords)
        self.user = user if self.user is None else self.user
        if self.kind not in (FAILED, INVALID):
            self.kind = INVALID if invalid else FAILED


class Connections:
    """Past a cap, the oldest entries give way."""

    def __init__(self) -> None:
        self.by_pid: dict[int, Connection] = {}
        # Without pids, a port of None stands for the address's latest connection.
        self.by_peer: dict[tuple[str, int | None], Connection] = {}
        self.sessions: dict[tuple[str, int], None] = {}
        self._until_sweep = 0

    def open(self, pid: int | None, now: float) -> Connection:
        self._until_sweep -= 1
        if self._until_sweep < 0:
            self._sweep(now)
        connection = Connection(now)
        if pid is not None:
            self.by_pid[pid] = connection
        return connection

    def _sweep(self, now: float) -> None:
        self.by_pid = _recent(self.by_pid, now)
        self.by_peer = _recent(self.by_peer, now)
        self._until_sweep = max(3000, len(self.by_pid) // 2, len(self.by_peer) // 2) - 1

    def logged_in(self, address: str, port: int) -> None:
        self.sessions[address, port] = None
        if len(self.sessions) > MOST_SESSIONS:
            for peer in list(islice(self.sessions, MOST_SESSIONS // 10)):
                del self.sessions[peer]

    def stage(self, address: str, port: int, now: float) -> str | None:
        # Sessions go first: one source port can serve two connections, to two of our addresses.
        if (address, port) in self.sessions:
            return "session"
        connection = self.by_peer.get((address, port))
        if connection and connection.ending is None and 0 <= now - connection.since <= GRACE:
            return "pending"
        return None

    def dump(self) -> dict[str, Any]:
        pids = {id(connection): pid for pid, connection in self.by_pid.items()}
        distinct = {id(each): each for each in (*self.by_pid.values(), *self.by_peer.values())}
        return {
            "connections": [
                [pids.get(key), {name: getattr(each, name) for name in each.__slots__}]
                for key, each in distinct.items()
            ],
            "sessions": [list(peer) for peer in self.sessions],
        }

    def restore(self, data: dict[str, Any]) -> None:
        for pid, values in data.get("connections", ()):
            connection = Connection(0)
            for name in values.keys() & connection.__slots__:
                setattr(connection, name, values[name])
            if pid is not None:
                self.by_pid[pid] = connection
            if connection.address:
                self.by_peer[connection.address, connection.port] = connection
                if pid is None:
                    self.by_peer[connection.address, None] = connection
        for address, port in data.get("sessions", ()):
            self.logged_in(address, port)


def _recent(table: dict[Any, Connection], now: float) -> dict[Any, Connection]:
    """What has not expired, with room left for the connections before the next sweep."""
    oldest, newest = now - LIFETIME, now + LIFETIME
    kept = {key: each for key, each in table.items() if oldest <= each.since <= newest}
    room = MOST_CONNECTIONS * 2 // 3
    if len(kept) <= room:
        return kept
    return dict(sorted(kept.items(), key=lambda row: row[1].since)[-room:])
