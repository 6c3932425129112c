"""From records to events. Only an address that the server itself wrote is ever blamed."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from sshdfilter.addresses import parse_address
from sshdfilter.core.config import LogPattern
from sshdfilter.core.events import PIDS_PER_HOST, Event
from sshdfilter.core.ownpatterns import OwnPatterns, Reading
from sshdfilter.core.patterns import (
    CONNECT,
    FAR,
    GUESSES,
    IGNORE,
    LONGEST,
    UNKNOWN,
    Fields,
    Match,
    Pattern,
    PatternSet,
)
from sshdfilter.core.tracker import Tracker

_UNUSUAL = (CONNECT, IGNORE)


class Recogniser:
    def __init__(
        self,
        packs: Iterable[Pattern],
        log_patterns: Sequence[LogPattern] = (),
        *,
        builtin: bool = True,
        resolve: bool = False,
    ) -> None:
        """Without `builtin`, the packs make no events and only keep `log_patterns` honest."""
        self.unrecognised = 0
        self.last_pattern: str | None = None
        self.opened: tuple[str, int] | None = (
            None  # the peer, if the last record began a connection
        )
        self._patterns = list(packs)
        known = PatternSet(self._patterns)
        self.match = known.match
        # Records that match these may be kept from `feed`, and the events stay the same.
        self.idle = known.idle() if builtin and not log_patterns else []
        self._builtin = builtin
        # Whether each needs only the tracker.
        plain = builtin and not log_patterns
        self._usual = [plain and x.role not in _UNUSUAL and not x.for_child for x in self._patterns]
        self._tracker = Tracker(resolve)
        self.pam = self._tracker.pam  # its `next_due` is when `overdue` may next give something
        self._own = OwnPatterns(log_patterns, self._address_of) if log_patterns else None

    def feed(self, text: str, pid: int | None, now: float, repeat: int = 1) -> Sequence[Event]:
        """The events that a record gives, having come `repeat` times in a row."""
        overdue = self.overdue(now) if now >= self.pam.next_due else None
        events = self.take(self.match(text), text, pid, now, repeat)
        return [*overdue, *events] if overdue else events

    def overdue(self, now: float) -> list[Event]:
        """The failures that PAM has logged, and on which sshd has been silent for too long."""
        return self._tracker.overdue(now)

    def take(
        self, match: Match | None, text: str, pid: int | None, now: float, repeat: int
    ) -> Sequence[Event]:
        """The rest of `feed`, apart from `overdue`."""
        self.opened = None
        if match is None:
            return self._feed_own(text, pid, now, repeat, match)
        place, fields, child = match
        pattern = self._patterns[place]
        self.last_pattern = pattern.name
        if repeat == 1 and self._usual[place]:
            return self._tracker.take(pattern, fields, text, pid, now, 1)
        if pattern.role == CONNECT and (address := parse_address(fields[0] or "")):
            self.opened = address, int(fields[1] or 0)
        if not self._builtin:
            in_no_log = pattern.name.startswith("openssh-wrapper/")
            return () if in_no_log else self._feed_own(text, pid, now, repeat, match)
        if self._own is not None:
            # Of all that the packs know, only a connection's start is free of client text.
            self._own.interrupt(pid)
            if pattern.role == CONNECT:
                self._own.remember(text, pid)
        if pattern.role == IGNORE:
            return ()
        if child is not None and pid is not None:
            pid += child - pid % PIDS_PER_HOST
        return self._repeated(pattern, fields, text, pid, now, repeat)

    def _repeated(
        self, pattern: Pattern, fields: Fields, text: str, pid: int | None, now: float, repeat: int
    ) -> Sequence[Event]:
        take = self._tracker.take
        if pattern.role in GUESSES:
            return take(pattern, fields, text, pid, now, repeat)
        # Other messages come once in a connection, so each repeat is a connection of its own.
        return [event for _ in range(repeat) for event in take(pattern, fields, text, pid, now, 1)]

    def _feed_own(
        self, text: str, pid: int | None, now: float, repeat: int, match: Match | None
    ) -> Sequence[Event]:
        written = match[1][0] if match else None
        # Of a long record, only an address that the packs believe shows that it is whole.
        whole = len(text) <= FAR or (written is not None and len(text) <= LONGEST)
        reading = self._own.read(text, pid) if self._own and whole else None
        if reading is None or (match and not _agrees(reading, written)):
            self.unrecognised += 1
            self.last_pattern = None
            return ()
        pattern = reading.pattern
        self.last_pattern = pattern.name
        if pattern.role == IGNORE or self._borrows_blindly(reading.fields[0], pid):
            return ()
        if match and self._patterns[match[0]].role == UNKNOWN and pattern.role in GUESSES:
            # SSHDLOG has one key for naming an unknown user and for that user's passwords.
            pattern = Pattern(pattern.name, UNKNOWN)
        return self._repeated(pattern, reading.fields, text, pid, now, repeat)

    def _borrows_blindly(self, given: str | None, pid: int | None) -> bool:
        """A process that only a file's patterns know may serve many, and so lends no address."""
        connection = None if pid is None else self._tracker.connections.by_pid.get(pid)
        if connection is None or connection.address is None or connection.port:
            return False
        return parse_address(given or "") is None

    def _address_of(self, pid: int) -> str | None:
        connection = self._tracker.connections.by_pid.get(pid)
        return connection.address if connection and connection.ending is None else None

    def stage(self, address: str, port: int, now: float) -> str | None:
        """`session` for a connection that logged in, `pending` for one that surely has not."""
        return self._tracker.connections.stage(address, port, now)

    def checking(self, address: str, port: int) -> bool:
        """Whether the wrapper has announced a password that is neither counted nor accepted yet."""
        connection = self._tracker.connections.by_peer.get((address, port))
        return connection is not None and connection.checking

    def adopt(self, other: Recogniser) -> None:
        """Carries on from the recogniser of the rulebook before a reload."""
        self.unrecognised = other.unrecognised
        self._tracker.connections = other._tracker.connections
        self.pam = self._tracker.pam = other.pam
        if self._own and other._own:
            self._own.addresses = other._own.addresses

    def dump(self) -> dict[str, Any]:
        """The connections as JSON data. Their times are on the clock that `feed` was given."""
        return {
            **self._tracker.connections.dump(),
            "pam": self.pam.dump(),
            "pids": self._own.addresses if self._own else {},
        }

    def restore(self, data: dict[str, Any]) -> None:
        self._tracker.connections.restore(data)
        self.pam.restore(data.get("pam") or {})
        if self._own:
            self._own.addresses.update(data.get("pids", {}))


def _agrees(reading: Reading, written: str | None) -> bool:
    """Whether a file's pattern has read the server's words, and not the client's within them."""
    read = reading.fields[0]
    return reading.anchored if written is None or read is None else written == read
