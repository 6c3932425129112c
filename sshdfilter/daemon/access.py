"""How a command reaches the daemon, or with none running the stored state."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING, Any, Protocol

from sshdfilter.control.client import PATIENCE, Remote
from sshdfilter.core.config import Config
from sshdfilter.errors import Fault
from sshdfilter.system.locks import run_path, try_lock

if TYPE_CHECKING:
    from sshdfilter.daemon.offline import Offline


class Ask(Protocol):
    def __call__(self, op: str, **arguments: Any) -> dict[str, Any]: ...


def require_root() -> None:
    if os.geteuid():
        raise Fault("only root can use the daemon and its state; run this with sudo")


def _performer(config: Config) -> Remote | Offline:
    require_root()
    path = run_path("lock", config.options.chain)
    deadline = time.monotonic() + PATIENCE
    # In between, a daemon is starting or stopping, or another command is at work.
    while time.monotonic() < deadline:
        if remote := Remote.open(config.options):
            return remote
        try:
            lock = try_lock(path)
        except OSError as error:
            raise Fault(f"cannot lock {path}: {error.strerror}") from error
        if lock is not None:
            from sshdfilter.daemon.offline import Offline

            return Offline(config, lock)
        time.sleep(0.01)
    raise Fault(f"another sshdfilter holds {path} and does not answer; try again")


@contextmanager
def session(config: Config) -> Iterator[Ask]:
    """`config` may hold the options alone: with no daemon running, it is read again whole."""
    with closing(_performer(config)) as performer:

        def ask(op: str, **arguments: Any) -> dict[str, Any]:
            if op in ("block", "feed"):
                from sshdfilter.system.sessions import client_addresses

                arguments["sessions"] = client_addresses()
            return performer.perform(op, arguments)

        yield ask


def ask(config: Config, op: str, **arguments: Any) -> dict[str, Any]:
    with session(config) as asking:
        return asking(op, **arguments)
