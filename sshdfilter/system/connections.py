"""What /proc tells of a server's connections: who holds each, and whether it has logged in.

OpenSSH shows its progress in its process titles, which hold no client text but the names of
existing accounts. A connection's first process is `[rexeced]`, `[accepted]`, then `user [priv]`.
Until the login its child is `[net]`, or from 10.0 `sshd-auth`.
"""

from __future__ import annotations

import os
import re
import struct
import time
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress

from sshdfilter.addresses import unpack
from sshdfilter.system import processes
from sshdfilter.system.netlink.sockets import OPEN_STATES, TcpSocket

_SERVER = re.compile(r"ssh|dropbear")
# A long command line may push `[listener]` out of the title.
_LISTENER = re.compile(r"[^ :]+: /|.*\[listener\]")
_TITLED = re.compile(r"[^ :]+: ")
_BEFORE_LOGIN = re.compile(r"sshd-auth: |[^ :]+: (?:.+ )?\[(?:rexeced|accepted|net|preauth|pam)\]$")
# A connection's socket is among the first descriptors of its process.
_FIRST_DESCRIPTORS = 24


def _endpoint(listed: str) -> tuple[str, int]:
    words = struct.iter_unpack(">I", bytes.fromhex(listed[:-5]))
    return unpack(b"".join(struct.pack("=I", *word) for word in words)), int(listed[-4:], 16)


def sockets_on(ports: Sequence[int] | None, pid: int | str = "self") -> list[TcpSocket]:
    """The open TCP sockets with one of these local ports, in the network of a process."""
    found = []
    tables = (processes.read(pid, name) for name in ("net/tcp", "net/tcp6"))
    for line in (line for table in tables for line in table.splitlines()[1:]):
        _, local, remote, state, *rest = line.split()
        if (ports is None or int(local[-4:], 16) in ports) and int(state, 16) in OPEN_STATES:
            peer, inode = _endpoint(remote), int(rest[5])
            found.append(TcpSocket(int(state, 16), *peer, inode, local=_endpoint(local)))
    return found


def servers_in_containers() -> list[int]:
    """One SSH server process of each network namespace but ours."""
    by_network: dict[str, int] = {}
    for pid in sorted(processes.all_pids()):
        if _SERVER.search(processes.read(pid, "comm")):
            with suppress(OSError):
                by_network.setdefault(os.readlink(f"/proc/{pid}/ns/net"), pid)
    with suppress(OSError):
        by_network.pop(os.readlink("/proc/self/ns/net"), None)
    return list(by_network.values())


def age(pid: int) -> float:
    """Seconds since a process began, and 0 if it is gone."""
    if ticks := processes.birth(pid):
        return time.clock_gettime(time.CLOCK_BOOTTIME) - int(ticks) / os.sysconf("SC_CLK_TCK")
    return 0


def startups(pid: int) -> tuple[int, int] | None:
    """How many connections the listener of this one has before login, and at how many it begins
    to turn others away. OpenSSH shows them from 8.2."""
    shown = re.search(r"\[listener\] (\d+) of (\d+)-", _title(processes.parent(pid)))
    return shown and (int(shown[1]), int(shown[2]))


def children(pid: int) -> list[int]:
    """Oldest first."""
    listed = processes.read(pid, f"task/{pid}/children")
    if listed or os.path.exists("/proc/thread-self/children"):
        return [int(child) for child in listed.split()]
    return [other for other in processes.all_pids() if processes.parent(other) == pid]


def _title(pid: int) -> str:
    return processes.read(pid, "cmdline").partition("\0")[0].rstrip()


def stage_of(pid: int) -> str | None:
    """For a connection's first process: "pending", "session", or None if it does not show."""
    title = _title(pid)
    if _BEFORE_LOGIN.match(title):
        return "pending"
    if _LISTENER.match(title):
        return None  # just forked
    if title.endswith(" [priv]"):
        waiting = any(_BEFORE_LOGIN.match(_title(child)) for child in children(pid))
        return "pending" if waiting else "session"
    if _TITLED.match(title):
        return "session"
    # Dropbear has no titles, but starts nothing before a login.
    return "session" if children(pid) else None


def sockets_of(pid: int) -> set[int]:
    """The inodes of the sockets that a server process holds. None for any other program."""
    found = set()
    if _SERVER.search(processes.read(pid, "comm")):
        with suppress(OSError):
            for fd in os.listdir(f"/proc/{pid}/fd")[:_FIRST_DESCRIPTORS]:
                with suppress(OSError):
                    if (link := os.readlink(f"/proc/{pid}/fd/{fd}")).startswith("socket:["):
                        found.add(int(link[8:-1]))
    return found


class Holders:
    """Finds the first process of each connection, as a rule among the children of its listener.

    All of /proc is searched at most once for a socket: to learn of a listener, or for a session
    that has outlived its own.
    """

    def __init__(self) -> None:
        self._listeners: set[int] = set()
        self._known: dict[int, int] = {}  # by inode; 0 where a search found nothing

    def find(
        self, wanted: Iterable[int], listening: Collection[int], alive: Collection[int]
    ) -> Iterator[tuple[int, int]]:
        """Yields inodes with their pids, the quickly found first. `alive` is all open sockets."""
        self._known = {inode: pid for inode, pid in self._known.items() if inode in alive}
        left = set(wanted)
        for pid in self._likely(left):
            held = sockets_of(pid)
            if held.isdisjoint(listening):
                for inode in held & left:
                    left.remove(inode)
                    self._known[inode] = pid
                    yield inode, pid
            if not left:
                return
        if left - set(self._known):
            self._search(left, listening, alive)
            yield from ((inode, pid) for inode in left if (pid := self._known[inode]))

    def _likely(self, inodes: set[int]) -> Iterator[int]:
        yield from [pid for inode in inodes if (pid := self._known.get(inode))]
        # Until a search has found the listeners, a wrapper's own child is the best guess.
        for listener in self._listeners or children(os.getpid()):
            yield from reversed(children(listener))

    def _search(self, wanted: set[int], listening: Collection[int], alive: Collection[int]) -> None:
        held = {pid: inodes for pid in processes.all_pids() if (inodes := sockets_of(pid))}
        self._listeners = {pid for pid, inodes in held.items() if not inodes.isdisjoint(listening)}
        self._known.update(dict.fromkeys(wanted, 0))
        for pid in held.keys() - self._listeners:
            parent = processes.parent(pid)
            inherited = set() if parent in self._listeners else held.get(parent, set())
            for inode in held[pid].intersection(alive) - inherited:
                self._known[inode] = pid
