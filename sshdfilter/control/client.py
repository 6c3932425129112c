"""A command's end of the command socket."""

from __future__ import annotations

import json
import socket
from typing import Any

from sshdfilter.core.options import Options
from sshdfilter.errors import Fault
from sshdfilter.system.channel import encode
from sshdfilter.system.locks import run_path

PATIENCE = 10


class Remote:
    """A connection to the daemon."""

    def __init__(self, link: socket.socket, options: Options, patience: float) -> None:
        self._link = link
        self._lines = link.makefile("rb")
        self._options = options
        self._patience = patience

    @classmethod
    def open(cls, options: Options, patience: float = PATIENCE) -> Remote | None:
        """None if no daemon holds the chain."""
        link = socket.socket(socket.AF_UNIX)
        link.settimeout(patience)
        try:
            link.connect(run_path("sock", options.chain))
        except OSError:
            link.close()
            return None
        return cls(link, options, patience)

    def perform(self, op: str, arguments: dict[str, Any]) -> dict[str, Any]:
        reading = op in ("status", "list", "explain", "feed_entries")
        patience = self._patience + (0 if reading else 2 * self._options.command_timeout)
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
            pid_file = run_path("pid", self._options.chain)
            raise Fault(
                f"the daemon does not answer; kill -9 the pid in {pid_file} and start it again"
            ) from None
        except (OSError, ValueError):
            pass
        raise Fault("the daemon stopped before it answered; try again")

    def close(self) -> None:
        self._lines.close()
        self._link.close()
