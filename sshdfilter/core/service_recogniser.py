"""From a service's records to events, by its pack."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from sshdfilter.addresses import parse_address
from sshdfilter.core import service_pack as roles
from sshdfilter.core.events import ACCEPTED, FAILED, INVALID, Event
from sshdfilter.core.patterns import MAYBE_CUT as PADDED
from sshdfilter.core.service_pack import ServicePack, ServicePattern, field_of, fields_in
from sshdfilter.core.witnesses import Report, Witnesses

# Many loggers cut a line at 1024 bytes, their own header included.
MAYBE_CUT = 900
# No pattern sees more of a message, which bounds the time that one takes.
LONGEST = 4096
MOST_ATTEMPTS = 1000  # in one record
MOST_SESSIONS = 10_000
SESSION_TIME = 3600
COPY_TIME = 1
ADVICE_TIME = 3600
UNATTRIBUTED = "a wrong password could be held against nobody"
_LONGEST_FIELD = 256

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")

# A longer message may have lost its address to a cut, which a client can bring about.
_WHOLE = 400


class ServiceMatch(NamedTuple):
    pattern: int  # its place in the pack
    pid: int | None  # from the server's own header
    address: str | None
    host: str | None  # what stands for the address, where that may be a reverse DNS name
    user: str | None
    port: int | None
    invalid: bool
    attempts: int
    session: str | None
    witness: str


class _Session(NamedTuple):
    since: float
    address: str
    user: str | None
    port: int | None


class ServiceRecogniser:
    def __init__(
        self, pack: ServicePack, client_of: Callable[[int | None, str], str | None] | None = None
    ) -> None:
        """`client_of` gives the address behind a writer's pid and its `host`. A replay has none."""
        self.unrecognised = 0
        self.last_pattern: str | None = None
        self.idle: list[str] = []
        self._pack = pack
        self._client_of = client_of
        self._advised: dict[tuple[str, str], float] = {}  # by advice and witness
        self._hears_server = False  # its own reports of failures, and not only a witness's
        self._borrows = [not _has_address(pattern) for pattern in pack.patterns]
        self._sessions: OrderedDict[str | int, _Session] = OrderedDict()
        self._uncopied: OrderedDict[int, tuple[int, float]] = OrderedDict()
        self._split: OrderedDict[int | None, bool] = OrderedDict()  # by the logger's pid
        self._failures, self._logins = Witnesses(), Witnesses()
        self._pairs_reports = any(map(_names_witness, pack.patterns))

    def feed(self, text: str, pid: int | None, now: float, repeat: int = 1) -> Sequence[Event]:
        """The events that a record gives, having come `repeat` times in a row."""
        return self.take(self.match(text), text, pid, now, repeat)

    def match(self, text: str) -> ServiceMatch | None:
        """What the pack makes of a record. It depends on no other, so it may be done ahead."""
        message, pid = text[:LONGEST], None
        if header := self._pack.header_of(message):
            message, pid = message[header.end() :].lstrip(" "), fields_in(header).get("pid")
        for place, pattern in enumerate(self._pack.patterns):
            if found := pattern.expression.fullmatch(message):
                fields = {name: each[:_LONGEST_FIELD] for name, each in fields_in(found).items()}
                whole = pattern.open_ended or not _maybe_cut(text)
                attempts = _number(fields.get("attempts"))
                host = fields.get("host")
                address = parse_address(fields.get("address") or host or "") if whole else None
                return ServiceMatch(
                    place,
                    _number(pid),
                    address,
                    host and (host if address or len(text) < _WHOLE else ""),
                    fields.get("user"),
                    _number(fields.get("port")),
                    "invalid" in fields or pattern.role == roles.INVALID,
                    1 if attempts is None else max(0, attempts - ("void" in fields)),
                    fields.get("session"),
                    fields.get("witness", pattern.witness),
                )
        return None

    def take(
        self, match: ServiceMatch | None, text: str, pid: int | None, now: float, repeat: int
    ) -> Sequence[Event]:
        """The rest of `feed`."""
        is_rest = self._split.pop(pid, False)
        if match is None:
            self.unrecognised += 1
            self.last_pattern = None
            return ()
        pattern = self._pack.patterns[match.pattern]
        self.last_pattern = pattern.name
        if pattern.role == roles.SPLIT:
            _keep(self._split, pid, True)
            if pattern.advice:
                self._advised[pattern.advice, match.witness] = now
        if is_rest or pattern.role in (roles.IGNORE, roles.SPLIT):
            return ()
        if match.host is not None and self._client_of:
            match = match._replace(address=self._client_of(match.pid or pid, match.host))
        key = match.session or match.pid or pid
        if pattern.role in (roles.CONNECT, roles.CLOSE):
            if key:
                self._sessions.pop(key, None)
                if pattern.role == roles.CONNECT and match.address:
                    _keep(self._sessions, key, _Session(now, match.address, match.user, match.port))
            return ()
        if key and match.address is None and self._borrows[match.pattern]:
            match = self._joined(match, key, now)
        if pattern.twice and pid is not None:
            repeat = self._without_copies(text, pid, now, repeat)
        if pattern.advice and match.address is None:
            self._advised[pattern.advice, match.witness] = now
        return self._events(pattern.role, match, text, now, repeat)

    def faults(self, now: float) -> list[str]:
        """Why wrong passwords have lately gone uncounted, and the cure."""
        return [
            f"{UNATTRIBUTED}: {advice}; then run sshdfilter reload"
            for (advice, witness), when in self._advised.items()
            if now - when < ADVICE_TIME and not (witness and self._hears_server)
        ]

    def adopt(self, other: ServiceRecogniser) -> None:
        """Carries on from the recogniser of the pack before a reload."""
        self.unrecognised, self._split = other.unrecognised, other._split
        self._sessions, self._uncopied = other._sessions, other._uncopied
        self._failures, self._logins = other._failures, other._logins

    def _events(
        self, role: str, match: ServiceMatch, text: str, now: float, repeat: int
    ) -> Sequence[Event]:
        address, user = match.address, match.user
        if address is None:
            return ()
        if role == roles.LOGIN:
            self._failures.logged_in(address, user)
            kind, count, witnesses = ACCEPTED, 1, self._logins
        else:
            kind, witnesses = INVALID if match.invalid else FAILED, self._failures
            count = min(match.attempts * repeat, MOST_ATTEMPTS)
            self._hears_server |= not match.witness
        if self._pairs_reports:
            report = Report(match.witness, address, user, match.session, role == roles.SUSPECT)
            count = witnesses.unreported(report, count, now)
        return (Event(kind, address, user, match.port, count, True, text),) if count else ()

    def _without_copies(self, text: str, pid: int, now: float, repeat: int) -> int:
        """Of a process's identical messages in a row, every second one is a copy."""
        last, written = self._uncopied.pop(pid, (None, now))
        if last == hash(text) and abs(now - written) < COPY_TIME:
            repeat -= 1
        if repeat % 2:
            _keep(self._uncopied, pid, (hash(text), now))
        return (repeat + 1) // 2

    def _joined(self, match: ServiceMatch, key: str | int, now: float) -> ServiceMatch:
        session = self._sessions.get(key)
        if session is None or abs(now - session.since) > SESSION_TIME:
            return match
        user = session.user if match.user is None else match.user
        return match._replace(address=session.address, user=user, port=session.port)


def _keep(table: OrderedDict[_Key, _Value], key: _Key, value: _Value) -> None:
    table[key] = value
    if len(table) > MOST_SESSIONS:
        table.popitem(last=False)


def _maybe_cut(text: str) -> bool:
    """A log's reader pads a message with spaces if its logger cuts at a shorter length."""
    return len(text.encode(errors="replace")) >= (PADDED if text.endswith(" ") else MAYBE_CUT)


def _has_address(pattern: ServicePattern) -> bool:
    return "address" in map(field_of, pattern.expression.groupindex)


def _names_witness(pattern: ServicePattern) -> bool:
    named = pattern.witness or "witness" in map(field_of, pattern.expression.groupindex)
    return bool(named) or pattern.role == roles.SUSPECT


def _number(text: str | None) -> int | None:
    return int(text) if text and text.isascii() and text.isdigit() and len(text) <= 10 else None
