"""Keeps apart the processes of the hosts in a central log, which use the same pids."""

from __future__ import annotations

import os

from sshdfilter.core.events import PIDS_PER_HOST

_PRIME = 2**29 - 3


class Hosts:
    """One host keeps its pids as they are: this one, or until it shows, the first in the log."""

    def __init__(self, first: str | None = None) -> None:
        self._plain = first

    def offset(self, name: str) -> int:
        """What to add to that host's pids. The same in every run."""
        if name and (self._plain is None or name in own_names()):
            self._plain = name
        if name in ("", self._plain):
            return 0
        return (int.from_bytes(name.encode(errors="replace"), "big") % _PRIME + 1) * PIDS_PER_HOST


def own_names() -> tuple[str, str]:
    name = os.uname().nodename
    return name.partition(".")[0], name
