"""max_pending: gives each stranger that many places for connections that have not logged in.

While the places are taken, the firewall holds back the address's other connections. That lapses
unless it is renewed, so a dead filter keeps no one waiting. Only a connection that sshd has
accepted takes a place, and it cannot be forged. docs/pending.md has the whole picture.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from time import monotonic

from sshdfilter.core.recogniser import Recogniser
from sshdfilter.daemon.blocker import Blocker
from sshdfilter.firewalls.cutoff import Cutoff, Peer
from sshdfilter.firewalls.protocol import ADMITTED, FULL, GREETED, KNOWN, RECENT, Entry
from sshdfilter.system import connections, processes
from sshdfilter.system.log import Logger
from sshdfilter.system.loop import Loop, Timer
from sshdfilter.text import FOREVER
from sshdfilter.wrapper.ports import SSHD_CONFIG, settings

# Seconds. An admitted connection's entry must outlast its address's.
_RENEW, _FULL_TIME, _ADMITTED_TIME, _KNOWN_TIME = 1, 3, 6, 3600
# By then the process that wrote a last record has ended, or all that an ended one wrote is read.
_SHORTLY = 0.02
# Waiting connections may be ended once those ahead have been silent, or they have waited, so long.
_SILENCE, _LONGEST_WAIT = 2, 6
_NO_PATIENCE_FOR = 60
# A title may look like a session's for a moment. One that stays so had its `Accepted` lost.
_SESSION_SHOWN = 5


class _Connection:
    __slots__ = ("gone", "peer", "since", "unlike_session")

    def __init__(self, peer: Peer) -> None:
        self.peer = peer
        self.since = self.unlike_session = monotonic()
        self.gone = FOREVER  # when its process was first missed


class _Queue:
    """The connections of one stranger by pid. The oldest have the places."""

    def __init__(self, address: str) -> None:
        self.address = address
        self.connections: dict[int, _Connection] = {}
        self.sessions: set[Peer] = set()
        self.heard = monotonic()
        self.admitted: set[Peer] | None = None  # None while the firewall lets all through
        self.renew_at = 0.0


def _startups(pid: int, ours: int) -> tuple[int, int]:
    """How many connections sshd has before login, and at how many it begins to refuse."""
    if shown := connections.startups(pid):
        return shown
    with suppress(StopIteration, ValueError):
        values = (value for key, value, _ in settings(SSHD_CONFIG) if key == "maxstartups")
        return ours, int(next(values).partition(":")[0])
    return ours, 10


class PendingLimit:
    def __init__(
        self,
        loop: Loop,
        log: Logger,
        blocker: Blocker,
        cutoff: Cutoff,
        recogniser: Callable[[], Recogniser | None],
    ) -> None:
        """`recogniser` gives None while the filter is suspended."""
        self._loop = loop
        self._log = log
        self._blocker = blocker
        self._cutoff = cutoff
        self._recogniser = recogniser
        self._queues: dict[str, _Queue] = {}
        self._by_pid: dict[int, _Queue] = {}
        self._crowded: dict[str, float] = {}  # targets, and until when they get no patience
        self._known: set[str] = set()  # addresses lately sent as such
        self._known_until = 0.0
        self._timer: Timer | None = None
        self._due = FOREVER

    def take(self, pid: int | None, opened: Peer | None) -> None:
        """After each record. `opened` is the connection that it announced."""
        if opened and pid and self._blocker.config.options.max_pending:
            self._open(pid, opened)
        elif queue := self._by_pid.get(pid or 0):
            queue.heard = monotonic()
            self._look_in(_SHORTLY)

    def logged_in(self, address: str) -> None:
        """An sshd before 8.5 announces no connection, but the kernel counts its banners still."""
        if self._places < FOREVER:
            self._mark_known(address)

    def _open(self, pid: int, peer: Peer) -> None:
        address, ledger, now = peer[0], self._blocker.ledger, self._blocker.clock.now()
        if not ledger.is_stranger(address, now):
            self._mark_known(address)
            return
        if former := self._by_pid.get(pid):
            del former.connections[pid]
        queue = self._queues.setdefault(ledger.target_of(address, now), _Queue(address))
        queue.connections[pid] = _Connection(peer)
        self._by_pid[pid] = queue
        self._look_in(0 if len(queue.connections) >= self._places else _RENEW)

    @property
    def _places(self) -> float:
        enforcer = self._blocker.enforcer
        usable = enforcer and enforcer.limit and not self._blocker.config.broken
        return enforcer.limit if enforcer and usable and self._recogniser() else FOREVER

    def _send(self, entries: dict[Entry, int]) -> None:
        if self._blocker.enforcer and entries:
            self._blocker.enforcer.admit(entries)

    def _mark_known(self, address: str) -> None:
        if monotonic() > self._known_until:
            self._known, self._known_until = set(), monotonic() + _RENEW
        if address not in self._known:
            self._known.add(address)
            self._send({Entry(KNOWN, address): _KNOWN_TIME})

    def _stage(self, address: str, port: int) -> str | None:
        recogniser = self._recogniser()
        return recogniser.stage(address, port, self._blocker.clock.now()) if recogniser else None

    def _look_in(self, seconds: float) -> None:
        if monotonic() + seconds < self._due:
            self.close()
            self._due = monotonic() + seconds
            self._timer = self._loop.later(seconds, self._look)

    def _look(self) -> None:
        self._due, now = FOREVER, monotonic()
        self._crowded = {target: end for target, end in self._crowded.items() if end > now}
        entries: dict[Entry, int] = {}
        for target, queue in list(self._queues.items()):
            entries.update(self._serve(target, queue))
        self._send(entries)
        if self._queues:
            self._look_in(_RENEW / 2)

    def _serve(self, target: str, queue: _Queue) -> dict[Entry, int]:
        ledger, now = self._blocker.ledger, self._blocker.clock.now()
        stranger = ledger.is_stranger(queue.address, now)
        if not stranger:
            self._mark_known(queue.address)
        # An exemption in its network leaves an address to be counted alone.
        bound = stranger and ledger.target_of(queue.address, now) == target
        left = [pid for pid in queue.connections if not bound or self._has_left(queue, pid)]
        addresses = {queue.connections.pop(pid).peer[0] for pid in left}
        for pid in left:
            del self._by_pid[pid]
        if not queue.connections:
            del self._queues[target]
        if len(queue.connections) >= self._places:
            return self._hold(target, queue)
        entries = {}
        if queue.admitted is not None:
            entries = {Entry(FULL, target): 0, **{Entry(ADMITTED, *p): 0 for p in queue.admitted}}
            queue.admitted = None
        elif not left:
            return {}
        # We have caught up with the banners that the kernel has counted.
        for address in addresses:
            entries.update({Entry(GREETED, address): 0, Entry(RECENT, address): 0})
        return entries

    def _has_left(self, queue: _Queue, pid: int) -> bool:
        """Whether a connection has logged in, or has ended and had all its passwords counted."""
        connection, recogniser, now = queue.connections[pid], self._recogniser(), monotonic()
        if now >= connection.gone + _SHORTLY:
            if not (recogniser and recogniser.checking(*connection.peer)):
                return True
        elif connection.gone == FOREVER and not processes.exists(pid):
            connection.gone = now
        if connection.gone < FOREVER:
            self._look_in(_SHORTLY)
            return False
        if now - connection.unlike_session > _RENEW and connections.stage_of(pid) != "session":
            connection.unlike_session = now
        shown = now - connection.unlike_session > _SESSION_SHOWN
        if shown or self._stage(*connection.peer) == "session":
            queue.sessions.add(connection.peer)
            return True
        return False

    def _hold(self, target: str, queue: _Queue) -> dict[Entry, int]:
        before, places = queue.admitted, int(self._places)
        if before is None:
            queue.sessions = self._cutoff.sessions(target, self._blocker.ports, self._stage)
        peers = [connection.peer for connection in queue.connections.values()]
        # The firewall could not tell a waiting connection from an earlier one with its port.
        admitted = set(peers[:places]) - set(peers[places:])
        if self._blocker.ledger.blocking(queue.address, self._blocker.clock.now()):
            admitted &= before or set()
        queue.admitted = admitted = admitted | queue.sessions
        self._end_surplus(target, queue, places)
        if admitted == before and monotonic() < queue.renew_at:
            return {}
        queue.renew_at = monotonic() + _RENEW / 2
        return {
            **{Entry(ADMITTED, *peer): 0 for peer in before or ()},
            **{Entry(ADMITTED, *peer): _ADMITTED_TIME for peer in admitted},
            Entry(FULL, target): _FULL_TIME,
        }

    def _end_surplus(self, target: str, queue: _Queue, places: int) -> None:
        """Those that reached sshd before we could hold them back count against MaxStartups."""
        now = monotonic()
        waiting = [
            (pid, each)
            for pid, each in list(queue.connections.items())[places:]
            if each.gone == FOREVER and not self._cutoff.has_cut(*each.peer)
        ]
        if not waiting:
            return
        pid, first = waiting[0]
        silent = now - max(queue.heard, first.since) > _SILENCE
        if not (silent or now - first.since > _LONGEST_WAIT or target in self._crowded):
            return
        count, most = _startups(pid, len(self._by_pid))
        if count >= most:
            ended = {each.peer for _, each in waiting[-(count - most // 2) :]}
            self._cutoff.end(ended, self._blocker.ports, self._stage)
            self._crowded[target] = now + _NO_PATIENCE_FOR
            self._log.info(
                f"ended {len(ended)} waiting connections of {target}: they filled MaxStartups"
            )

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
