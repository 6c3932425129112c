"""The one process that writes the database, so that a slow disk never holds the daemon up.

It is forked, not started afresh, to share the daemon's memory. It ends when the daemon's side of
the socket closes, having saved all that it was sent: also when the daemon was killed.
"""

from __future__ import annotations

import gc
import json
import os
import signal
import socket
from contextlib import closing, suppress

from sshdfilter.state import database
from sshdfilter.system.channel import encode
from sshdfilter.system.processes import reset_signals

_PATIENCE = 30  # seconds for which a reader may hold the file


def fork(path: str, lock: int | None) -> tuple[int, socket.socket]:
    """The writer's pid and the link to it. It shares `lock`, so the next start waits for it."""
    ours, theirs = socket.socketpair()
    pid = os.fork()
    if pid:
        theirs.close()
        return pid, ours
    try:
        # The collector would touch, and so copy, every page that the two processes share.
        gc.freeze()
        gc.enable()
        _leave_daemon([theirs.fileno()] if lock is None else [theirs.fileno(), lock])
        _serve(path, theirs)
    finally:
        os._exit(0)


def _leave_daemon(keep: list[int]) -> None:
    reset_signals()
    os.setsid()
    for name in ("TERM", "INT", "HUP", "QUIT", "TSTP", "PIPE", "XFSZ", "USR1", "USR2"):
        signal.signal(getattr(signal, f"SIG{name}"), signal.SIG_IGN)
    with suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, 0, max(5, os.getpriority(os.PRIO_PROCESS, 0)))
    null = os.open(os.devnull, os.O_RDWR)
    for fd in range(3):
        os.dup2(null, fd)
    edges = [2, *sorted(keep), min(os.sysconf("SC_OPEN_MAX"), 65536)]
    for low, high in zip(edges, edges[1:]):
        os.closerange(low + 1, high)


def _serve(path: str, link: socket.socket) -> None:
    """Whatever has arrived goes in one transaction, answered with its size and any fault."""
    rest = b""
    while data := link.recv(1 << 20):
        *lines, rest = (rest + data).split(b"\n")
        if not lines:
            continue
        fault = None
        try:
            with closing(database.connect(path, _PATIENCE)) as db, database.faults(path):
                database.save(db, map(json.loads, lines))
        except database.StateFault as error:
            fault = str(error)
        with suppress(OSError):
            link.sendall(encode({"batches": len(lines), "fault": fault}))
