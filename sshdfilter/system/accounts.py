"""This host's local accounts."""

from __future__ import annotations

import os
from functools import lru_cache

_PASSWD = "/etc/passwd"


@lru_cache(1)
def _names(version: tuple[int, int, int]) -> frozenset[str]:
    with open(_PASSWD, encoding="utf-8", errors="surrogateescape") as file:
        return frozenset(line.partition(":")[0] for line in file)


def has_account(name: str) -> bool:
    """By the file alone, since a directory service could keep the daemon waiting."""
    try:
        stat = os.stat(_PASSWD)
        return name in _names((stat.st_ino, stat.st_mtime_ns, stat.st_size))
    except OSError:
        return False
