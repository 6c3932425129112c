"""Which programs take connections from other hosts, and on which ports. Linux alone tells."""

from __future__ import annotations

import os
import pwd
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import NamedTuple

from sshdfilter.system import processes

_LISTEN, _UNCONNECTED = "0A", "07"
# As /proc writes 127.0.0.0/8, ::ffff:127.0.0.0/104 and ::1 on a little-endian machine.
_LOOPBACK = ("7F", "00000000000000000000000001000000")


class Listener(NamedTuple):
    udp: bool
    port: int
    uid: int
    inode: int


def sockets() -> frozenset[Listener]:
    found = []
    for table in ("tcp", "tcp6", "udp", "udp6"):
        udp = table.startswith("udp")
        with suppress(OSError), open(f"/proc/net/{table}", encoding="ascii") as file:
            next(file)
            for fields in map(str.split, file):
                if not udp and fields[3] != _LISTEN:  # listeners come first, and the rest are many
                    break
                address, _, port = fields[1].partition(":")
                if fields[3] in (_LISTEN, _UNCONNECTED) and not _is_loopback(address):
                    found.append(Listener(udp, int(port, 16), int(fields[7]), int(fields[9])))
    return frozenset(found)


def _is_loopback(address: str) -> bool:
    four = len(address) == 8 or address.startswith("0" * 16 + "FFFF0000")
    return address.endswith(_LOOPBACK[0]) if four else address == _LOOPBACK[1]


def _program(pid: int) -> tuple[str, str]:
    path = ""
    with suppress(OSError):
        path = os.readlink(f"/proc/{pid}/exe").removesuffix(" (deleted)")
    return processes.read(pid, "comm").strip(), path


class Listeners:
    """One look at the host."""

    def __init__(self, look: bool = True) -> None:
        """Without `look` nothing runs and nothing listens."""
        held, pids = (sockets(), processes.all_pids()) if look else ((), ())
        self._sockets = {f"socket:[{each.inode}]": each for each in held}
        self._programs = {pid: _program(pid) for pid in pids}

    def runs(self, *names: str) -> bool:
        return any(name in names for name, _ in self._programs.values())

    def of(self, wanted: Callable[[str, str], bool], users: Collection[str]) -> set[Listener]:
        """`wanted` is asked with a process's name and its program's path.

        Only root's sockets and those of `users` count, since anyone can give a program any name.
        """
        uids = {0}
        for user in users:
            with suppress(KeyError):
                uids.add(pwd.getpwnam(user).pw_uid)
        chosen = {each for each in set(self._programs.values()) if wanted(*each)}
        pids = {pid for pid, program in self._programs.items() if program in chosen}
        # Workers are many, and hold what their parent holds.
        firsts = (pid for pid in pids if processes.parent(pid) not in pids)
        held = (self._sockets.get(file) for pid in firsts for file in processes.files(pid))
        return {each for each in held if each and each.uid in uids}
