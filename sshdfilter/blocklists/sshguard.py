"""SSHGuard's blacklist: `time|service|family|address`.

SSHGuard shuts a blacklisted address out of every port, so each service's entries count for sshd.
"""

from __future__ import annotations

import re
import time
from collections.abc import Iterator, Sequence

from sshdfilter.blocklists.model import Item, Lines, Listing, network_of, shown

_LINE = re.compile(r"\d+\s*\|\s*\d+\s*\|\s*[46]\s*\|\s*(\S+)")
_SSH = 100


def resembles(line: str) -> bool:
    return _LINE.match(line) is not None


def read(lines: Lines, listing: Listing) -> None:
    listing.take_each(lines, _take)


def _take(line: str, number: int, listing: Listing) -> None:
    if not (found := _LINE.match(line)):
        raise ValueError(f"{shown(line)}, expected time|service|4 or 6|address")
    listing.block(number, network_of(found[1]))


def write(blocks: Sequence[Item]) -> Iterator[str]:
    """The format has no networks: the caller leaves them out."""
    now = int(time.time())
    return (f"{now}|{_SSH}|{6 if ':' in item.address else 4}|{item.address}" for item in blocks)
