"""The connections that an earlier run of the filter has left open, which write to its socket."""

from __future__ import annotations

import os
import signal
import socket
import stat
from collections.abc import Iterator, Sequence
from contextlib import suppress

from sshdfilter.core.events import Record
from sshdfilter.system import connections, processes
from sshdfilter.wrapper.stderr import name_prefix

_PIDFD_GETFD = 438  # from Linux 5.6


def _writers() -> Iterator[tuple[int, int]]:
    """The servers' processes whose stderr is a socket that root made, each with its inode."""
    for pid in processes.all_pids() if processes.HAS_PROC else ():
        with suppress(OSError):
            # Following any other link could wait for a file server.
            if os.readlink(f"/proc/{pid}/fd/2").startswith("socket:"):
                name = processes.read(pid, "comm")
                found = (
                    os.stat(f"/proc/{pid}/fd/2") if "ssh" in name or "dropbear" in name else None
                )
                if found and stat.S_ISSOCK(found.st_mode) and found.st_uid == os.geteuid():
                    yield pid, found.st_ino


def _copy_stderr(pid: int) -> socket.socket:
    import ctypes

    process = os.pidfd_open(pid)
    try:
        fd = ctypes.CDLL(None).syscall(*map(ctypes.c_long, (_PIDFD_GETFD, process, 2, 0)))
    finally:
        os.close(process)
    if fd < 0:
        raise OSError("pidfd_getfd failed")
    try:
        return socket.socket(fileno=fd)
    except OSError:
        os.close(fd)
        raise


def take_socket(chain: str) -> socket.socket | None:
    """That run's socket, if a process still holds it and the kernel hands it over."""
    prefix = name_prefix(chain)
    # Of our network namespace alone: a container may have a filter of its own.
    named = f" @{prefix[1:].decode()}"
    rows = [row.partition(named) for row in processes.read("self", "net/unix").split("\n")]
    inodes = {before.rpartition(" ")[2] for before, found, _ in rows if found}
    for pid, inode in _writers() if inodes else ():
        if str(inode) in inodes:
            with suppress(OSError, ImportError, AttributeError):
                link = _copy_stderr(pid)
                name = link.getsockname()
                ours = isinstance(name, bytes) and name.startswith(prefix)
                if ours and os.fstat(link.fileno()).st_ino == inode:
                    return link
                link.close()
    return None


def sort_out(stderr: int, listener: int, ports: Sequence[int]) -> tuple[list[Record], int]:
    """Ends the connections that have not logged in and that we cannot hear.

    Returns the first record of each that we can, and how many were ended.
    """
    ours = os.fstat(stderr).st_ino
    writers = {pid: inode for pid, inode in _writers() if pid != listener}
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
