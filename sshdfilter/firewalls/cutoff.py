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
from time import process_time
from typing import Optional

from sshdfilter.addresses import Network, NetworkMap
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


@contextmanager
def _hurried() -> Iterator[None]:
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
    def __init__(self, loop: Loop, log: Logger) -> None:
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
        self._ports, self._stage = list(ports) or [22], stage
        self._targets.update(targets)
        self._also.update(also)
        if self._resting is None:
            self._begin()

    def _begin(self) -> None:
        self._resting = None
        targets, also = self._targets, self._also
        self._targets, self._also = set(), set()
        if targets or also:
            started = process_time()
            with _hurried():
                self._look(_coming_from(targets), also, _PAUSES)
            rest = min(_REST * (process_time() - started), _LONGEST_REST)
            self._resting = self._loop.later(rest, self._begin)

    def _look(
        self, chosen: Callable[[TcpSocket], bool], also: set[Peer], pauses: Sequence[float]
    ) -> None:
        sockets = self._sockets(self._ports)
        suspects = [
            each
            for each in sockets
            if each.state != LISTEN
            and (each.peer in also or (chosen(each) and self._stage(*each.peer) != "session"))
        ]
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
            if each.inode and each.peer not in also:
                shown = (connections.stage_of(pid) if pid else None) or self._stage(*each.peer)
                if shown != "pending":
                    return shown == "session"
            return self._destroy(each) or self._kill(each, pid)

        accepted = {each.inode: each for each in suspects if each.inode}
        unsettled = [each for each in suspects if not each.inode and not settled(each)]
        listening = {each.inode for each in sockets if each.state == LISTEN}
        alive = {each.inode for each in sockets}
        for inode, pid in self._holders.find(list(accepted), listening, alive):
            if not settled(each := accepted.pop(inode), pid):
                unsettled.append(each)
        return unsettled + [each for each in accepted.values() if not settled(each)]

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
                    "a blocked address's connections are ended through their processes"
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
