"""What the system says of other processes. Without /proc, most answers are empty."""

from __future__ import annotations

import os
import signal
from collections.abc import Iterable
from contextlib import suppress

from sshdfilter.system.jobs import Command, run
from sshdfilter.system.loop import Loop

HAS_PROC = os.path.exists("/proc/self/stat")


def read(pid: int | str, name: str) -> str:
    try:
        with open(f"/proc/{pid}/{name}", "rb", buffering=0) as file:
            return file.read().decode("latin-1")
    except OSError:
        return ""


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


def all_pids() -> list[int]:
    try:
        return [int(entry) for entry in os.listdir("/proc") if entry.isdigit()]
    except OSError:
        return []


def named(name: str) -> list[int]:
    pids = all_pids() if HAS_PROC else []
    return [pid for pid in pids if read(pid, "comm").strip() == name[:15]]


def listening_ports(pids: Iterable[int]) -> list[int]:
    """The TCP ports of our network namespace on which these processes listen."""
    listeners = {}
    for table in ("tcp", "tcp6"):
        with suppress(OSError), open(f"/proc/net/{table}", encoding="ascii") as file:
            next(file)
            for fields in map(str.split, file):
                if fields[3] != "0A":  # listeners come first, and the rest may be many
                    break
                listeners[f"socket:[{fields[9]}]"] = int(fields[1].rpartition(":")[2], 16)
    return sorted({listeners[each] for pid in pids for each in files(pid) if each in listeners})


def files(pid: int) -> list[str]:
    found = []
    with suppress(OSError):
        for fd in os.listdir(f"/proc/{pid}/fd"):
            with suppress(OSError):
                found.append(os.readlink(f"/proc/{pid}/fd/{fd}"))
    return found


def reset_signals() -> None:
    """For a forked child: its signals are no longer the loop's."""
    signal.set_wakeup_fd(-1)
    for number in signal.valid_signals():
        with suppress(OSError, ValueError):
            signal.signal(number, signal.SIG_DFL)
