"""Asks the daemon, or with none running does the work here."""

from __future__ import annotations

import json
import os
import socket
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any, Protocol

from sshdfilter.config.model import Config, Options
from sshdfilter.errors import Fault
from sshdfilter.system.channel import encode
from sshdfilter.system.locks import run_path, try_lock

_PATIENCE = 10


class Ask(Protocol):
    def __call__(self, op: str, **arguments: Any) -> dict[str, Any]: ...


class _Performer(Protocol):
    def perform(self, op: str, arguments: dict[str, Any]) -> dict[str, Any]: ...

    def close(self) -> None: ...


class Remote:
    """A connection to the daemon."""

    def __init__(self, link: socket.socket, options: Options, patience: float) -> None:
        self._link = link
        self._lines = link.makefile("rb")
        self._options = options
        self._patience = patience

    @classmethod
    def open(cls, options: Options, patience: float = _PATIENCE) -> Remote | None:
        """None if no daemon holds the chain."""
        link = socket.socket(socket.AF_UNIX)
        link.settimeout(patience)
        try:
            link.connect(run_path("sock", options["chain"]))
        except OSError:
            link.close()
            return None
        return cls(link, options, patience)

    def perform(self, op: str, arguments: dict[str, Any]) -> dict[str, Any]:
        reading = op in ("status", "list", "explain")
        patience = self._patience + (0 if reading else 2 * self._options["command_timeout"])
        self._link.settimeout(patience)
        rows: dict[str, list[Any]] = {}
        try:
            self._link.sendall(encode({"op": op, "arguments": arguments}))
            for message in map(json.loads, self._lines):
                if "error" in message:
                    raise Fault(message["error"])
                if "answer" in message:
                    return {**message["answer"], **rows}
                rows.setdefault("rows", []).extend(message["rows"])
        except socket.timeout:
            pid_file = run_path("pid", self._options["chain"])
            raise Fault(
                f"the daemon does not answer; kill -9 the pid in {pid_file} and start it again"
            ) from None
        except (OSError, ValueError):
            pass
        raise Fault("the daemon stopped before it answered; try again")

    def close(self) -> None:
        self._lines.close()
        self._link.close()


def _performer(config: Config) -> _Performer:
    if os.geteuid():
        raise Fault("the daemon and its state are root's alone; run this with sudo")
    path = run_path("lock", config.options["chain"])
    deadline = time.monotonic() + _PATIENCE
    # In between, a daemon is starting or stopping, or another command is at work.
    while time.monotonic() < deadline:
        if remote := Remote.open(config.options):
            return remote
        try:
            lock = try_lock(path)
        except OSError as error:
            raise Fault(f"cannot lock {path}: {error.strerror}") from error
        if lock is not None:
            from sshdfilter.control.offline import Offline

            return Offline(config, lock)
        time.sleep(0.01)
    raise Fault(f"another sshdfilter holds {path} and does not answer; try again")


@contextmanager
def session(config: Config) -> Iterator[Ask]:
    """`config` may hold the options alone: with no daemon running, it is read again whole."""
    with closing(_performer(config)) as performer:

        def ask(op: str, **arguments: Any) -> dict[str, Any]:
            if op == "block":
                from sshdfilter.system.sessions import client_addresses

                arguments["sessions"] = client_addresses()
            return performer.perform(op, arguments)

        yield ask


def ask(config: Config, op: str, **arguments: Any) -> dict[str, Any]:
    with session(config) as asking:
        return asking(op, **arguments)
