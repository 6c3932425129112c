"""An instance's files in /var/run, and the locks on them. A lock ends with its holder."""

from __future__ import annotations

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager

from sshdfilter.errors import Fault


def run_path(kind: str, chain: str) -> str:
    """The kinds: `pid` and `sshd` hold the daemon's pid and its listener's, `sock` takes commands,
    `instance` is locked by the daemon, and `lock` by whoever may write the state. `stderr` hands
    the socket that sshd logs to on to the next run.
    """
    return f"/var/run/sshdfilter.{kind}.{chain}"


def try_lock(path: str) -> int | None:
    """A descriptor that holds the lock until closed, or None if it is taken. Raises OSError."""
    fd = os.open(path, os.O_CREAT | os.O_RDWR | os.O_NOFOLLOW, 0o600)
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(fd)
        return None
    return fd


def lock_state(chain: str, patience: float) -> int | None:
    """As `try_lock` on the chain's `lock`, but waits this many seconds for its holder."""
    deadline = time.monotonic() + patience
    while (lock := try_lock(run_path("lock", chain))) is None and time.monotonic() <= deadline:
        time.sleep(0.002)
    return lock


@contextmanager
def held(lock: int | None, busy: str) -> Iterator[None]:
    """Lets go of a lock at the end of the block. Raises Fault with `busy` if it was not had."""
    if lock is None:
        raise Fault(busy)
    try:
        yield
    finally:
        os.close(lock)
