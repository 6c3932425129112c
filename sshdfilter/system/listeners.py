"""Which programs take connections from other hosts, and on which ports. Linux alone tells."""

from __future__ import annotations

import pwd
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import NamedTuple

from sshdfilter.system import processes

# As /proc writes 127.0.0.0/8, ::ffff:127.0.0.0/104 and ::1 on a little-endian machine.
_LOOPBACK = ("7F", "00000000000000000000000001000000")


class Listener(NamedTuple):
    udp: bool
    port: int
    uid: int
    inode: int


def sockets() -> frozenset[Listener]:
    return frozenset(
        Listener(protocol == "udp", int(row[1][-4:], 16), int(row[7]), int(row[9]))
        for protocol in ("tcp", "udp")
        for row in processes.listening(protocol)
        if not _is_loopback(row[1][:-5])
    )


def _is_loopback(address: str) -> bool:
    four = len(address) == 8 or address.startswith("0" * 16 + "FFFF0000")
    return address.endswith(_LOOPBACK[0]) if four else address == _LOOPBACK[1]


class Listeners:
    """One look at the host."""

    def __init__(self, look: bool = True) -> None:
        """Without `look` nothing runs and nothing listens."""
        held, pids = (sockets(), processes.all_pids()) if look else ((), ())
        self._sockets = {f"socket:[{each.inode}]": each for each in held}
        self._programs = {pid: processes.program(pid) for pid in pids}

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
