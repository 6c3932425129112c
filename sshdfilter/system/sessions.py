"""The SSH session that a command is typed in."""

from __future__ import annotations

import os

from sshdfilter.addresses import parse_address
from sshdfilter.system import processes

_VARIABLES = ("SSH_CONNECTION", "SSH_CLIENT")


def client_addresses() -> list[str]:
    """Looks at our ancestors too, since sudo and su clear the environment."""
    values = [os.environ.get(name, "") for name in _VARIABLES]
    pid = os.getppid()
    while pid > 1:
        pairs = (each.partition("=") for each in processes.read(pid, "environ").split("\0"))
        values += [value for name, _, value in pairs if name in _VARIABLES]
        pid = processes.parent(pid)
    addresses = (parse_address(value.partition(" ")[0]) for value in values)
    return list(dict.fromkeys(filter(None, addresses)))
