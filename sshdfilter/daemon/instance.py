"""The daemon as its starter sees it: one per chain, a pid file, detaching, and saying `ready`."""

from __future__ import annotations

import os
import socket
import stat
from contextlib import suppress

from sshdfilter.errors import Fault
from sshdfilter.system import processes
from sshdfilter.system.locks import run_path, try_lock


class Instance:
    def __init__(self, chain: str) -> None:
        self.fault: str | None = None
        self._path = run_path("pid", chain)
        self._lock: int | None = None
        self._starter: int | None = None
        self._keep_stderr = True
        try:
            # Not the pid file: any user may open that, and by locking it could keep sshd down.
            self._lock = try_lock(run_path("instance", chain))
        except OSError as error:  # no reason to leave the host without sshd
            self.fault = f"cannot write {error.filename}: {error.strerror}"
            return
        if self._lock is None:
            pid = processes.pid_of(self._path) or ""
            raise Fault(
                f"already running on chain {chain}{pid and ' as pid '}{pid}; "
                "stop that one, or give this one a chain of its own"
            )

    def detach(self, keep_stderr: bool) -> None:
        """Returns in a child. The parent exits 0 at `ready`, or else with the child's status."""
        reading, writing = os.pipe()
        pid = os.fork()
        if pid:
            os.close(writing)
            if os.read(reading, 1):
                os._exit(0)
            status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
            os._exit(status if status >= 0 else 128 - status)
        os.close(reading)
        os.setsid()
        self._starter = writing
        # Whoever reads a pipe waits for its end, which sshd itself would give them.
        mode = os.fstat(2).st_mode
        self._keep_stderr = keep_stderr and not stat.S_ISFIFO(mode)

    def write_pid(self) -> None:
        try:
            with open(self._path, "w", encoding="ascii") as file:
                os.fchmod(file.fileno(), 0o644)
                file.write(f"{os.getpid()}\n")
        except OSError as error:
            self.fault = f"cannot write {self._path}: {error.strerror}"

    def ready(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        if address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
                link.setblocking(False)
                link.sendto(b"READY=1", "\0" + address[1:] if address[0] == "@" else address)
        if self._starter is not None:
            null = os.open(os.devnull, os.O_RDWR)
            for fd in (0, 1) if self._keep_stderr else (0, 1, 2):
                os.dup2(null, fd)
            with suppress(OSError):
                os.write(self._starter, b"y")
            os.close(self._starter)
            os.close(null)
            self._starter = None

    def close(self) -> None:
        with suppress(OSError):
            os.unlink(self._path)
        if self._lock is not None:
            os.close(self._lock)
