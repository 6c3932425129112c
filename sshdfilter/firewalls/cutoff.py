"""Ends the connections that a blocked address has open and that have not logged in.

In doubt, spare. A connection ends only if something shows that it has not logged in, and nothing
shows that it has: the records may be behind or incomplete, so /proc is asked as well.
"""

from __future__ import annotations

import errno
import os
import signal
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from typing import Optional

from sshdfilter.core.addresses import Network, NetworkMap
from sshdfilter.system import connections
from sshdfilter.system.log import Logger
from sshdfilter.system.loop import Loop
from sshdfilter.system.netlink.sockets import LISTEN, SocketTable, TcpSocket

Peer = tuple[str, int]
Stage = Callable[[str, int], Optional[str]]

# A connection that sshd is just taking on shows nothing yet, so it gets further looks.
_PAUSES = (0.02, 0.1, 0.5, 2.0)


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
        self._can_destroy = True
        self._table: SocketTable | None = None
        with suppress(OSError):
            self._table = SocketTable()

    def cut(
        self, targets: Iterable[str], ports: Iterable[int], stage: Stage, also: Iterable[Peer] = ()
    ) -> None:
        """`stage` is what the records say of a peer. Those in `also` end even if logged in."""
        self._look(_coming_from(list(targets)), list(ports) or [22], stage, set(also), _PAUSES)

    def _look(
        self,
        chosen: Callable[[TcpSocket], bool],
        ports: Sequence[int],
        stage: Stage,
        also: set[Peer],
        pauses: Sequence[float],
    ) -> None:
        sockets = self._sockets(ports)
        suspects = [
            each
            for each in sockets
            if each.state != LISTEN
            and (each.peer in also or (chosen(each) and stage(*each.peer) != "session"))
        ]
        if not suspects:
            return
        unsettled = {each.peer for each in self._settle(suspects, sockets, stage, also)}
        if unsettled and pauses:
            again = (lambda each: each.peer in unsettled), ports, stage, also, pauses[1:]
            self._loop.later(pauses[0], lambda: self._look(*again))

    def _settle(
        self, suspects: list[TcpSocket], sockets: list[TcpSocket], stage: Stage, also: set[Peer]
    ) -> list[TcpSocket]:
        """Ends or spares each, and returns those for which it could do neither."""

        def settled(each: TcpSocket, pid: int = 0) -> bool:
            if each.inode and each.peer not in also:
                shown = (connections.stage_of(pid) if pid else None) or stage(*each.peer)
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
        if self._table:
            self._table.close()
        self._table = None
