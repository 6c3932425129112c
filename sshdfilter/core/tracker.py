"""Ties each matched record to its connection, and turns what falls due into events."""

from __future__ import annotations

import re
from collections.abc import Sequence

from sshdfilter.addresses import parse_address
from sshdfilter.core.connections import GRACE, LIFETIME, Connection, Connections
from sshdfilter.core.events import ACCEPTED, INVALID, NOAUTH, Event
from sshdfilter.core.pam_failures import PamFailure, PamFailures
from sshdfilter.core.patterns import (
    CLOSE,
    DOUBT,
    ENDINGS,
    FAIL,
    GUESSES,
    LEAVE,
    LOGIN,
    MORE,
    OF_PAM,
    PASSED,
    PASSWORD,
    SILENT,
    UNREPORTED,
    VERDICT,
    Fields,
    Pattern,
)
from sshdfilter.core.tables import made

# The last label starts with a letter, since resolvers read `0xc0.77` as an address.
_HOST_NAME = re.compile(r"(?:[\w-]{1,63}\.){0,20}[A-Za-z][\w-]{0,62}", re.ASCII)
# Of an unknown user's name in sshd's first word of it. Later messages show more.
_SHOWN_OF_NAME = 100
# sshd allows six passwords on a connection unless told otherwise.
_MOST_MORE = 100
_SETTLING = GUESSES | ENDINGS | {LOGIN, PASSED, UNREPORTED}
_BY_PAM = Pattern("a failure that only PAM has logged", UNREPORTED)


class Tracker:
    def __init__(self, resolve: bool) -> None:
        """With `resolve`, a failure that has only a host name goes out without an address."""
        self.connections = Connections()
        self.pam = PamFailures()
        self._resolve = resolve
        self._silent: Connection | None = None

    def take(
        self, pattern: Pattern, fields: Fields, text: str, pid: int | None, now: float, repeat: int
    ) -> Sequence[Event]:
        given, digits, user, invalid = fields
        connections, role = self.connections, pattern.role
        if role in OF_PAM:
            return self._from_pam(role, fields, text, pid, now)
        port = int(digits) if digits else None
        known = None if pid is None else connections.by_pid.get(pid)
        if known is not None and given == known.address:
            address = given
        elif not given:
            address = None
        elif known is not None and invalid is not None and _may_hide_in_name(known, given):
            given = address = port = None
        else:
            address = parse_address(given)
        if pid is None:
            known = self._without_pid(pattern, address, port, user)
        if known is None or not -LIFETIME <= now - known.since <= LIFETIME:
            connection = connections.open(pid, now)
        elif known.continued_by(pattern, address, port, user):
            connection = known
        elif pattern.by_name and _contradicts(known, address, now):
            return ()
        else:
            connection = connections.open(pid, now)
        if address and (connection.address is None or (port and connection.port is None)):
            connection.address, connection.port = address, port
            if port:
                connections.by_peer[address, port] = connection
            if pid is None:
                connections.by_peer[address, None] = connection

        fresh = connection.ending is None
        if self.pam.held and fresh and role in _SETTLING and pattern is not _BY_PAM:
            self._settle(connection, role, pid, user, now)
        if role == UNREPORTED:
            connection.add_unreported(user, invalid is not None)
        elif fresh:
            connection.advance(pattern, user, invalid is not None, repeat)
        if role == CLOSE and address and port:
            connections.sessions.pop((address, port), None)
        if connection.address is None:
            if pid is None and role == SILENT:
                self._silent = connection
            if not (self._resolve and pattern.by_name and _HOST_NAME.fullmatch(given or "")):
                if connection.due > connection.counted:
                    connection.evidence = connection.evidence or text
                return ()
        if role == LOGIN:
            return self._login(connection, user, text, given)
        if connection.due > connection.counted or (
            connection.counted_bare and connection.passwords
        ):
            return _failures(connection, text, given)
        if role == LEAVE and fresh and not connection.counted and connection.address:
            return (
                Event(
                    NOAUTH, connection.address, None, connection.port, evidence=text, password=False
                ),
            )
        return ()

    def _from_pam(
        self, role: str, fields: Fields, text: str, pid: int | None, now: float
    ) -> Sequence[Event]:
        given, count, user, _ = fields
        held = self.pam.held
        if role == DOUBT:
            known = None if pid is None else self.connections.by_pid.get(pid)
            if known and known.passwords and not known.ahead and known.address == given:
                return ()  # sshd reports this connection's passwords, and may have been first
            address = parse_address(given) if given else None
            wrong = self.pam.add(made(PamFailure, (pid, address, fields, text, now, False)))
            return self._count(wrong, now) if wrong else ()
        failure = None if pid is None else held.pop(pid, None)
        if role == MORE:
            if failure is None:
                return ()  # sshd has reported them, or a login followed
            times = min(int(count or 0), _MOST_MORE) + (not failure.counted)
            return [event for _ in range(times) for event in self._count(failure, now)]
        self._let_in(failure or self.pam.pop_like(None, user, any_pid=True, now=now))
        return ()

    def _let_in(self, failure: PamFailure | None) -> None:
        if failure and failure.counted:
            self.pam.patience = GRACE  # on this host, a later module can take that long

    def _count(self, failure: PamFailure, now: float) -> Sequence[Event]:
        return self.take(_BY_PAM, failure.fields, failure.text, failure.pid, now, 1)

    def overdue(self, now: float) -> list[Event]:
        failures = self.pam.overdue(now)
        return [event for each in failures for event in self._count(each, each.since)]

    def _settle(
        self, connection: Connection, role: str, pid: int | None, user: str | None, now: float
    ) -> None:
        """Pairs sshd's word on a connection with the failure that PAM has logged for it."""
        own = None if pid is None else self.pam.held.pop(pid, None)
        if own and role in GUESSES:
            return
        user = connection.user if user is None else user
        if role in ENDINGS:
            unexplained = not connection.passwords and (user is not None or role == FAIL)
        else:
            unexplained = not (connection.ahead or (role == VERDICT and connection.prompts))
        failure = own
        if not own and unexplained and connection.address:
            any_pid = role not in (PASSWORD, UNREPORTED) or pid is None
            failure = self.pam.pop_like(connection.address, user, any_pid, now)
        if failure is None:
            return
        if role in (LOGIN, PASSED):
            self._let_in(failure)
        elif failure.counted and not own:
            connection.add_unreported(user, failure.fields[3] is not None)
            connection.counted, connection.counted_bare = connection.due, False
        elif role in ENDINGS and not failure.counted:
            connection.add_unreported(user or failure.fields[2], failure.fields[3] is not None)

    def _without_pid(
        self, pattern: Pattern, address: str | None, port: int | None, user: str | None
    ) -> Connection | None:
        """Goes by address and port. Only a silent probe's two records go by being adjacent."""
        silent, self._silent = self._silent, None
        if address is None:
            return None
        peers = self.connections.by_peer
        known = peers.get((address, port)) or peers.get((address, None))
        if silent and pattern.role in ENDINGS and user is None:
            named = known and known.kind and known.port == port and known.ending in (None, LOGIN)
            return known if named else silent
        return known

    def _login(
        self, connection: Connection, user: str | None, text: str, given: str | None
    ) -> Sequence[Event]:
        address, port = connection.address, connection.port
        events = _failures(connection, text, given)
        # Whoever controls a name chooses what it resolves to, so a name is never forgiven.
        if address:
            events.append(Event(ACCEPTED, address, user, port, 1, not connection.counted, text))
            if port:
                self.connections.logged_in(address, port)
        return events


def _may_hide_in_name(known: Connection, given: str) -> bool:
    """Whether a record's address may be a piece of the name, wherever something has cut it."""
    if not (known.address and known.user and known.kind == INVALID):
        return False
    return given in known.user or len(known.user) >= _SHOWN_OF_NAME


def _contradicts(known: Connection, address: str | None, now: float) -> bool:
    """Whether a field that DNS or a file's own pattern filled denies what sshd has just said."""
    open_now = known.port is not None and known.ending is None and now - known.since <= GRACE
    return open_now and address is not None and address != known.address


def _failures(connection: Connection, text: str, given: str | None) -> list[Event]:
    """What is due and has not been counted."""
    counted, password = connection.counted, connection.passwords > 0
    first_password = password and connection.counted_bare
    if connection.due == counted and not first_password:
        return []
    connection.counted, connection.counted_bare = connection.due, not password
    if connection.evidence:
        text, connection.evidence = connection.evidence, None
    assert connection.kind is not None
    values = (
        connection.kind,
        connection.address or "",
        connection.user,
        connection.port,
        connection.due - counted,
        not counted,
        text,
        None if connection.address else given,
        password,
        connection.exists,
    )
    event = made(Event, values)
    if first_password and event.attempts:
        return [made(Event, (*values[:4], 0, *values[5:])), event]  # the first with no attempts
    return [event]
