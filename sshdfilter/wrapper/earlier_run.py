"""The connections that an earlier run of the filter has left open, which write to its socket."""

from __future__ import annotations

import os
import signal
from collections.abc import Sequence
from contextlib import suppress

from sshdfilter.core.events import Record
from sshdfilter.system import connections, processes
from sshdfilter.wrapper import handover


def adopt_or_end(stderr: int, listener: int, ports: Sequence[int]) -> tuple[list[Record], int]:
    """Ends the connections that have not logged in and that we cannot hear.

    Returns the first record of each that we can, and how many were ended.
    """
    ours = os.fstat(stderr).st_ino
    writers = {pid: inode for pid, inode in handover.writers() if pid != listener}
    first = [pid for pid in writers if processes.parent(pid) not in {listener, *writers}]
    waiting = [pid for pid in first if connections.stage_of(pid) == "pending"]
    peers = {each.inode: each for each in connections.sockets_on(ports)} if waiting else {}
    records, ended = [], 0
    for pid in waiting:
        for inode in list(connections.sockets_of(pid) & peers.keys())[:1]:
            if writers[pid] == ours:
                address, port = peers[inode].peer
                records.append(Record(f"Connection from {address} port {port}", pid))
                continue
            ended += 1
            for each in (*connections.children(pid), pid):
                with suppress(OSError):
                    os.kill(each, signal.SIGKILL)
    return records, ended
