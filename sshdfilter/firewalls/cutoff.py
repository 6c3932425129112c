"""Ends the connections that a blocked address has open and that have not logged in.

In doubt, spare. A connection ends only if something shows that it has not logged in, and nothing
shows that it has: the records may be behind or incomplete, so /proc is asked as well.
"""

from __future__ import annotations

import errno
import os
import signal
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from time import monotonic, process_time
from typing import Optional

from sshdfilter.addresses import Network, NetworkMap
from sshdfilter.core.config import ALL_PORTS
from sshdfilter.firewalls.containers import Containers
from sshdfilter.system import connections
from sshdfilter.system.log import Logger
from sshdfilter.system.loop import Loop, Timer
from sshdfilter.system.netlink.sockets import LISTEN, SocketTable, TcpSocket

Peer = tuple[str, int]
Stage = Callable[[str, int], Optional[str]]

# A connection that sshd is just taking on shows nothing yet, so it gets further looks.
_PAUSES = (0.02, 0.1, 0.5, 2.0)
# A look walks the kernel's whole table of sockets. After it comes a rest of this many times its
# cost, in which further targets gather: a burst shares its looks, and they never take a whole core.
_REST, _LONGEST_REST = 4, 0.5
# For how long sshd may still tell of a connection that was ended: PAM may be waiting for a phone.
_REMEMBERED, _MOST_REMEMBERED = 120, 10_000
# By this age, a new connection's process shows what it is.
_SETTLED = 5


@contextmanager
def _real_time_priority() -> Iterator[None]:
    """Runs ahead of all ordinary processes, where the system allows it.

    Each connection is hashing a password just then, in a scheduling group of its own, against
    which `nice` counts for nothing.
    """
    with ExitStack() as undo:
        with suppress(OSError, AttributeError):
            before = os.sched_getscheduler(0), os.sched_getparam(0)
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
            undo.callback(os.sched_setscheduler, 0, *before)
        yield


def _coming_from(targets: Collection[str]) -> Callable[[TcpSocket], bool]:
    addresses = set(targets)
    networks: NetworkMap[bool] = NetworkMap()
    for target in targets:
        if "/" in target:
            networks.add(Network.of(target), True)
    return lambda each: (
        each.address in addresses or bool(networks and networks.covering(Network.of(each.address)))
    )


class Cutoff:
    def __init__(self, loop: Loop, log: Logger, *, titles: bool = True) -> None:
        """Without `titles` the server is not sshd, and only `stage` can spare a connection."""
        self._titles = titles
        self._containers = Containers()
        self._ended: dict[Peer, float] = {}
        self._loop = loop
        self._log = log
        self._holders = connections.Holders()
        self._ports: Sequence[int] = ()
        self._stage: Stage = lambda address, port: None
        self._targets: set[str] = set()
        self._also: set[Peer] = set()
        self._resting: Timer | None = None
        self._can_destroy = True
        self._table: SocketTable | None = None
        with suppress(OSError):
            self._table = SocketTable()

    def cut(
        self, targets: Iterable[str], ports: Iterable[int], stage: Stage, also: Iterable[Peer] = ()
    ) -> None:
        """`stage` is what the records say of a peer. Those in `also` end even if logged in."""
        self._ports, self._stage = self._listed(ports), stage
        if not self._ports:
            return
        self._targets.update(targets)
        self._also.update(also)
        if self._resting is None:
            self._begin()

    def _listed(self, ports: Iterable[int]) -> list[int]:
        return [port for port in ports if port != ALL_PORTS] or ([22] if self._titles else [])

    def end(self, peers: Collection[Peer], ports: Iterable[int], stage: Stage) -> None:
        """Ends these connections at once, unless they have logged in."""
        self._ports, self._stage = self._listed(ports), stage
        self._look(lambda each: each.peer in peers, set(), _PAUSES)

    def has_cut(self, address: str, port: int | None) -> bool:
        """Whether a connection was lately ended by us, and not by its client."""
        when = self._ended.get((address, port or 0))
        return when is not None and monotonic() - when < _REMEMBERED

    def opened(self, peer: Peer) -> None:
        """A new connection, which may have the port of one that was ended a while ago."""
        if monotonic() - self._ended.get(peer, 0) > 1:
            self._ended.pop(peer, None)

    def sessions(self, target: str, ports: Iterable[int], stage: Stage) -> set[Peer]:
        """The connections of a target that have logged in, or may have."""
        sockets, chosen = self._sockets(self._listed(ports)), _coming_from([target])
        theirs = [each for each in sockets if each.inode and each.state != LISTEN and chosen(each)]
        found = {each.peer for each in theirs if stage(*each.peer) == "session"}
        unknown = {each.inode: each.peer for each in theirs if stage(*each.peer) is None}
        for inode, pid in self._holders_of(unknown, sockets) if unknown else ():
            shown = connections.stage_of(pid)
            if shown == "session" or (shown is None and connections.age(pid) > _SETTLED):
                found.add(unknown[inode])
        return found

    def _holders_of(
        self, inodes: Iterable[int], sockets: list[TcpSocket]
    ) -> Iterator[tuple[int, int]]:
        listening = {each.inode for each in sockets if each.state == LISTEN}
        return self._holders.find(list(inodes), listening, {each.inode for each in sockets})

    def _begin(self) -> None:
        self._resting = None
        targets, also = self._targets, self._also
        self._targets, self._also = set(), set()
        if targets or also:
            started = process_time()
            with _real_time_priority():
                self._look(_coming_from(targets), also, _PAUSES)
            rest = min(_REST * (process_time() - started), _LONGEST_REST)
            self._resting = self._loop.later(rest, self._begin)

    def _look(
        self, chosen: Callable[[TcpSocket], bool], also: set[Peer], pauses: Sequence[float]
    ) -> None:
        sockets = self._sockets(self._ports)

        def suspect(each: TcpSocket) -> bool:
            return each.state != LISTEN and (
                each.peer in also or (chosen(each) and self._stage(*each.peer) != "session")
            )

        suspects = list(filter(suspect, sockets))
        if not suspects and self._titles:
            sockets += self._containers.sockets(self._ports, suspect)
            suspects = list(filter(suspect, sockets))
        if not suspects:
            return
        unsettled = {each.peer for each in self._settle(suspects, sockets, also)}
        if unsettled and pauses:
            again = (lambda each: each.peer in unsettled), also, pauses[1:]
            self._loop.later(pauses[0], lambda: self._look(*again))

    def _settle(
        self, suspects: list[TcpSocket], sockets: list[TcpSocket], also: set[Peer]
    ) -> list[TcpSocket]:
        """Ends or spares each, and returns those for which it could do neither."""

        def settled(each: TcpSocket, pid: int = 0) -> bool:
            if self._titles and each.inode and each.peer not in also:
                shown = (connections.stage_of(pid) if pid else None) or self._stage(*each.peer)
                if shown != "pending":
                    return shown == "session"
            ended = self._destroy(each) or self._kill(each, pid)
            if ended:
                self._remember(each.peer)
            return ended

        if not self._titles:
            return [each for each in suspects if not settled(each)]
        accepted = {each.inode: each for each in suspects if each.inode}
        unsettled = [each for each in suspects if not each.inode and not settled(each)]
        for inode, pid in self._holders_of(accepted, sockets):
            if not settled(each := accepted.pop(inode), pid):
                unsettled.append(each)
        return unsettled + [each for each in accepted.values() if not settled(each)]

    def _remember(self, peer: Peer) -> None:
        self._ended.pop(peer, None)
        self._ended[peer] = monotonic()
        if len(self._ended) > _MOST_REMEMBERED:
            del self._ended[next(iter(self._ended))]

    def _sockets(self, ports: Sequence[int]) -> list[TcpSocket]:
        if self._table:
            with suppress(OSError):
                return self._table.on_ports(ports)
        return connections.sockets_on(ports)

    def _destroy(self, connection: TcpSocket) -> bool:
        if not (self._table and self._can_destroy and connection.handle):
            return False
        try:
            self._table.destroy(connection)
        except OSError as error:
            if error.errno in (errno.EOPNOTSUPP, errno.EPERM, errno.EACCES):
                self._can_destroy = False
                self._log.info(
                    f"cannot destroy sockets ({error.strerror}); "
                    "a blocked address's SSH connections are ended through their processes"
                )
            return False
        return True

    def _kill(self, connection: TcpSocket, pid: int) -> bool:
        """The slower way: a socket closes with the last process that holds it."""
        if not pid:
            return False
        for each in [*connections.children(pid), pid]:
            if connection.inode in connections.sockets_of(each):
                with suppress(OSError):
                    os.kill(each, signal.SIGKILL)
        return True

    def close(self) -> None:
        if self._resting:
            self._resting.cancel()
        if self._table:
            self._table.close()
        self._table = None
