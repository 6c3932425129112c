"""Starting sshd's listener, and taking over from one that an earlier run left behind."""

from __future__ import annotations

import os
import signal
import time
from collections.abc import Sequence
from contextlib import suppress

from sshdfilter.system import processes
from sshdfilter.system.locks import run_path
from sshdfilter.system.loop import Loop


def inherited_sockets() -> range:
    """The sockets that systemd passed to this process for sshd, kept from our other children."""
    count = os.environ.get("LISTEN_FDS", "")
    if os.environ.get("LISTEN_PID") != str(os.getpid()) or not count.isdecimal():
        return range(0)
    sockets = range(3, 3 + int(count))
    for fd in sockets:
        os.set_inheritable(fd, False)
    return sockets


def spawn(argv: Sequence[str], chain: str, stderr: int, sockets: range, priority: int) -> int:
    pid = os.fork()
    if pid:
        return pid
    try:
        processes.reset_signals()
        os.setsid()  # out of reach of Ctrl-C and Ctrl-Z, which are ours to act on
        null = os.open(os.devnull, os.O_RDWR)
        for fd, to in ((null, 0), (null, 1), (stderr, 2)):
            os.dup2(fd, to)
        # Every login session would inherit the daemon's priority.
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, 0, priority)
        # Written by the child itself, so that no listener ever runs unrecorded.
        with suppress(OSError), open(run_path("sshd", chain), "w", encoding="utf-8") as file:
            os.fchmod(file.fileno(), 0o600)
            file.write(f"{os.getpid()} {processes.birth(os.getpid())}")
        environment = {k: v for k, v in os.environ.items() if k != "NOTIFY_SOCKET"}
        for fd in sockets:
            os.set_inheritable(fd, True)
            environment["LISTEN_PID"] = str(os.getpid())
        os.execve(argv[0], list(argv), environment)
    except OSError as error:
        os.write(2, f"cannot run {argv[0]}: {error.strerror}".encode())
    finally:
        os._exit(127)


def forget(chain: str) -> None:
    with suppress(OSError):
        os.unlink(run_path("sshd", chain))


def orphan(loop: Loop, chain: str) -> int | None:
    """The listener of a run that was killed, if its pid is still that very process."""
    try:
        with open(run_path("sshd", chain), encoding="utf-8") as file:
            number, _, born = file.read().partition(" ")
        pid = int(number)
    except (OSError, ValueError):
        return None
    return pid if pid > 1 and processes.birth(pid, loop) == born else None


def end_orphan(loop: Loop, chain: str) -> None:
    """Its sessions are processes of their own, and go on."""
    for number in (signal.SIGTERM, signal.SIGKILL):
        if pid := orphan(loop, chain):
            with suppress(ProcessLookupError):
                os.kill(pid, number)
        deadline = time.monotonic() + 3
        while orphan(loop, chain) and time.monotonic() < deadline:
            time.sleep(0.001)  # not our child, so there is nothing to wait on
