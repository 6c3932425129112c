"""What the system says of other processes. Without /proc, most answers are empty."""

from __future__ import annotations

import os
import signal
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import takewhile

from sshdfilter.system.jobs import Command, run
from sshdfilter.system.loop import Loop

HAS_PROC = os.path.exists("/proc/self/stat")
# The states of a socket, as /proc writes them.
LISTEN, _UNCONNECTED = "0A", "07"
_PIDFD_GETFD = 438


def read(pid: int | str, name: str) -> str:
    try:
        with open(f"/proc/{pid}/{name}", "rb", buffering=0) as file:
            return file.read().decode("latin-1")
    except OSError:
        return ""


def link(pid: int | str, name: str) -> str:
    try:
        return os.readlink(f"/proc/{pid}/{name}")
    except OSError:
        return ""


def is_root(pid: int) -> bool:
    return "\nUid:\t0\t" in read(pid, "status")


def _without_waiting(path: str, flags: int) -> int:
    """It may be a FIFO."""
    return os.open(path, flags | os.O_NONBLOCK)


def pid_of(given: int | str) -> int:
    """A pid or a pid file, as `logpid` takes them. 0 while the file names none."""
    if isinstance(given, int):
        return given
    words: list[bytes] = []
    with suppress(OSError), open(given, "rb", 0, opener=_without_waiting) as file:
        words = (file.read(4096) or b"").split()
    return int(words[0]) if words and words[0].isdigit() and len(words[0]) < 10 else 0


def _stat(pid: int) -> list[str]:
    """The fields after the name, which may itself hold spaces and brackets."""
    return read(pid, "stat").rpartition(")")[2].split()


def exists(pid: int) -> bool:
    return bool(_stat(pid))


def parent(pid: int) -> int:
    fields = _stat(pid)
    return int(fields[1]) if fields else 0


def birth(pid: int, loop: Loop | None = None) -> str | None:
    """A mark that tells a live process from any other that has had its pid."""
    if not HAS_PROC:
        return run(Command(["ps", "-o", "lstart=", "-p", str(pid)]), 5, loop).out.strip() or None
    fields = _stat(pid)
    return fields[19] if fields and fields[0] != "Z" else None


def program(pid: int) -> tuple[str, str]:
    """A process's name, and the path of its program."""
    return read(pid, "comm").strip(), link(pid, "exe").removesuffix(" (deleted)")


def all_pids() -> list[int]:
    try:
        return [int(entry) for entry in os.listdir("/proc") if entry.isdigit()]
    except OSError:
        return []


def named(name: str) -> list[int]:
    pids = all_pids() if HAS_PROC else []
    return [pid for pid in pids if read(pid, "comm").strip() == name[:15]]


def socket_table(table: str, pid: int | str = "self") -> Iterator[list[str]]:
    """The fields of each socket in a process's network namespace. `table` is such as `tcp6`."""
    with suppress(OSError), open(f"/proc/{pid}/net/{table}", encoding="ascii") as file:
        file.readline()
        yield from map(str.split, file)


def listening(protocol: str) -> Iterator[list[str]]:
    """Those rows of ours that wait for clients, of `tcp` or `udp`."""
    for rows in map(socket_table, (protocol, f"{protocol}6")):
        if protocol == "udp":
            yield from (row for row in rows if row[3] == _UNCONNECTED)
        else:  # listeners come first, and the rest may be many
            yield from takewhile(lambda row: row[3] == LISTEN, rows)


def listening_ports(pids: Iterable[int]) -> list[int]:
    """The TCP ports of our network namespace on which these processes listen."""
    ports = {f"socket:[{row[9]}]": int(row[1][-4:], 16) for row in listening("tcp")}
    return sorted({ports[each] for pid in pids for each in files(pid) if each in ports})


def files(pid: int) -> dict[str, int]:
    """What a process has open, and under which descriptor."""
    try:
        return {link(pid, f"fd/{fd}"): int(fd) for fd in os.listdir(f"/proc/{pid}/fd")}
    except OSError:
        return {}


def copy_descriptor(pid: int, fd: int) -> int | None:
    """None where the kernel refuses, as it does before Linux 5.6 and in most containers."""
    with suppress(OSError, ImportError, AttributeError):
        import ctypes

        process = os.pidfd_open(pid)
        copy: int = ctypes.CDLL(None).syscall(*map(ctypes.c_long, (_PIDFD_GETFD, process, fd, 0)))
        os.close(process)
        return copy if copy >= 0 else None
    return None


def reset_signals() -> None:
    """For a forked child: its signals are no longer the loop's."""
    signal.set_wakeup_fd(-1)
    for number in signal.valid_signals():
        with suppress(OSError, ValueError):
            signal.signal(number, signal.SIG_DFL)
