"""Gets the socket that open connections write to from one run of the filter to the next.

The next run copies it from a process of sshd. Where the kernel refuses that, as it does before
Linux 5.6 and in most containers, a stopping filter leaves a small process to hand it over.
"""

from __future__ import annotations

import os
import socket
import sys
from collections.abc import Iterator
from contextlib import suppress

from sshdfilter.system import processes
from sshdfilter.system.locks import run_path
from sshdfilter.wrapper.stderr import name_prefix

# Its standard input listens for the next run, and its standard output is the socket.
_HOLDER = """import os, socket
listening = socket.socket(fileno=0)
listening.settimeout(30)
try:
    link = listening.accept()[0]
finally:
    os.unlink(listening.getsockname())
socket.send_fds(link, [b"."], [1])
"""


def writers() -> Iterator[tuple[int, int]]:
    """The servers' processes whose stderr is a socket that root made, each with its inode."""
    for pid in processes.all_pids() if processes.HAS_PROC else ():
        with suppress(OSError):
            # Following any other link could wait for a file server.
            if os.readlink(f"/proc/{pid}/fd/2").startswith("socket:"):
                name = processes.read(pid, "comm")
                found = os.stat(f"/proc/{pid}/fd/2")
                if ("ssh" in name or "dropbear" in name) and found.st_uid == os.geteuid():
                    yield pid, found.st_ino


def _from_holder(chain: str) -> int | None:
    with suppress(OSError), socket.socket(socket.AF_UNIX) as link:
        link.settimeout(2)
        link.connect(run_path("stderr", chain))
        for fd in socket.recv_fds(link, 1, 1)[1]:
            os.set_inheritable(fd, False)
            return fd
    return None


def _candidates(chain: str) -> Iterator[int | None]:
    yield _from_holder(chain)
    # Of our network namespace alone: a container may have a filter of its own.
    named = f" @{name_prefix(chain)[1:].decode()}"
    rows = [row.partition(named) for row in processes.read("self", "net/unix").split("\n")]
    inodes = {before.rpartition(" ")[2] for before, found, _ in rows if found}
    for pid, inode in writers() if inodes else ():
        if str(inode) in inodes:
            yield processes.copy_descriptor(pid, 2)


def _works(link: socket.socket) -> bool:
    """Any program that has inherited it could have shut it down, or connected it elsewhere."""
    try:
        return link.getpeername() == link.getsockname() and link.send(b"", socket.MSG_DONTWAIT) == 0
    except OSError as error:
        return isinstance(error, BlockingIOError)


def take(chain: str) -> socket.socket | None:
    for fd in filter(None, _candidates(chain)):
        with suppress(OSError):
            link = socket.socket(fileno=fd)
            name = link.getsockname()
            named = isinstance(name, bytes) and name.startswith(name_prefix(chain))
            if named and os.fstat(fd).st_uid == os.geteuid() and _works(link):
                return link
            link.detach()
        os.close(fd)
    return None


def leave(stderr: int, chain: str) -> None:
    """For a filter that has stopped its listener."""
    ours = os.fstat(stderr).st_ino
    pid = next((pid for pid, inode in writers() if inode == ours), None)
    if pid is None:
        return
    if copy := processes.copy_descriptor(pid, 2):
        os.close(copy)
        return
    path, python = run_path("stderr", chain), os.path.realpath(sys.executable)
    with suppress(FileNotFoundError):
        os.unlink(path)
    with suppress(OSError), socket.socket(socket.AF_UNIX) as listening:
        listening.bind(path)
        os.chmod(path, 0o600)
        listening.listen()
        files = [
            (os.POSIX_SPAWN_DUP2, listening.fileno(), 0),
            (os.POSIX_SPAWN_DUP2, stderr, 1),
            (os.POSIX_SPAWN_OPEN, 2, os.devnull, os.O_WRONLY, 0),
        ]
        os.posix_spawn(python, [python, "-ISc", _HOLDER], {}, file_actions=files, setsid=True)
