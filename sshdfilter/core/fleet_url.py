"""The fleet's URL. It takes no query, so nothing in it can turn a certificate check off."""

from __future__ import annotations

import re
from typing import NamedTuple

# The login runs to the last @, so that no part of a password is ever taken for the host and shown.
_LOGIN = r"(?:(?P<user>[^:\s]*)(?::(?P<password>\S*))?@)?"
_HOST = r"(?P<host>[\w.-]+|\[[0-9A-Fa-f:.]+\])(?::(?P<port>[0-9]{1,5}))?"
_NETWORK = rf"(?P<scheme>rediss?)://{_LOGIN}{_HOST}(?:/(?P<db>[0-9]{{0,5}}))?"
_LOCAL = rf"(?P<scheme>unix)://{_LOGIN}(?P<host>/[^\s?@]+)"


class Location(NamedTuple):
    scheme: str
    user: str  # still percent-encoded, as is the password
    password: str
    host: str  # or a socket's path
    port: int
    db: int

    def __str__(self) -> str:
        """Safe to show."""
        if self.scheme == "unix":
            return f"unix://{self.host}"
        return f"{self.scheme}://{self.host}:{self.port}" + (f"/{self.db}" if self.db else "")


def locate(url: str) -> Location:
    """Raises ValueError with what was expected."""
    found = re.fullmatch(_NETWORK, url, re.ASCII) or re.fullmatch(_LOCAL, url)
    parts = found.groupdict("") if found else {}
    port = int(parts.get("port") or 6379)
    if not found or not 0 < port < 65536:
        raise ValueError("redis://[user[:password]@]host[:port][/db], or the same with rediss://")
    user, password, db = parts["user"], parts["password"], int(parts.get("db") or 0)
    return Location(parts["scheme"], user, password, parts["host"], port, db)
