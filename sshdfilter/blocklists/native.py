"""Our own list: JSON Lines, of which the first gives the format's version."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence

from sshdfilter.blocklists.model import Item, Lines, Listing, json_object, network_of, shown
from sshdfilter.errors import Fault
from sshdfilter.text import FOREVER, finite

VERSION = 1


def resembles(line: str) -> bool:
    return line.startswith("{")


def read(lines: Lines, listing: Listing) -> None:
    listing.take_each(lines, _take)


def _take(line: str, number: int, listing: Listing) -> None:
    entry = json_object(line)
    if entry.get("type") not in ("list", "block", "allow"):
        raise ValueError(f"{shown(line)}, expected a JSON object of type list, block or allow")
    if entry["type"] == "list":
        version = entry.get("version")
        if version not in (VERSION, str(VERSION)):
            raise Fault(
                f"{listing.path}:{number}: the list has version {shown(version)} and "
                f"this sshdfilter reads {VERSION}; upgrade it, or export with --format plain"
            )
        return
    network = network_of(str(entry.get("address", "")))
    # A missing end is no reason to block for good.
    expires = entry.get("expires", "")
    if expires is None:
        expires = FOREVER
    elif type(expires) not in (int, float) or not 0 <= expires < 1e11:
        raise ValueError(f"expires is {shown(expires)}, expected a Unix time in seconds, or null")
    if entry["type"] == "allow":
        listing.allow(number, network, expires)
    else:
        listing.block(number, network, expires, str(entry.get("reason") or ""))


def write(blocks: Sequence[Item], allowed: Sequence[Item]) -> Iterator[str]:
    yield json.dumps({"type": "list", "version": VERSION})
    for kind, items in (("allow", allowed), ("block", blocks)):
        for item in items:
            entry = {"type": kind, "address": item.address, "expires": finite(item.expires)}
            yield json.dumps({**entry, "reason": item.reason} if item.reason else entry)
