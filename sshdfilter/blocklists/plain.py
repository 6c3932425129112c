"""Addresses, networks and ranges, as public feeds and people write them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from ipaddress import ip_address, summarize_address_range

from sshdfilter.addresses import Network, parse_network
from sshdfilter.blocklists.model import Item, Lines, Listing, network_of, shown

_FIELD = re.compile(r"""[^\s,;"']+""")
_ADDRESS_LIKE = re.compile(r"\d+\.\d+\.\d+\.\d|\[?[0-9a-f:]*::|\[?(?:[0-9a-f]+:){7}", re.IGNORECASE)
_HEADING = re.compile(
    r"""["']?(?:(?:src|source)[ _]?)?(?:ip|addr|net|cidr|start)[a-z0-9 _]*(?:["',;\t]|$)"""
)
_SPACED = re.compile(rf" ?(/(?= ?\d)|-(?= ?(?:{_ADDRESS_LIKE.pattern}))) ?", re.IGNORECASE)


def resembles(line: str) -> bool:
    first = _FIELD.search(line)
    return bool(first and _ADDRESS_LIKE.match(first.group()))


def _spans(first: str, last: str, prefix: str) -> bool:
    """DShield gives a network as its first address, its last and its prefix length."""
    network = parse_network(f"{first}/{prefix}") if prefix.isdigit() else None
    end = network and parse_network(last)
    return bool(network and end and end.first == network.last)


def _fields(line: str) -> list[str]:
    """A row of addresses, or one address with remarks after it."""
    text = _SPACED.sub(r"\1", " ".join(line.partition("#")[0].split()))
    fields = _FIELD.findall(text)
    if len(fields) > 2 and _spans(*fields[:3]):
        return [f"{fields[0]}/{fields[2]}"]
    if len(fields) > 1 and fields[1].startswith("255.") and _ADDRESS_LIKE.match(fields[1]):
        return [f"{fields[0]}/{fields[1]}"]
    return fields if len(fields) > 1 and _ADDRESS_LIKE.match(fields[1]) else fields[:1]


def _networks(field: str) -> list[Network]:
    if "-" not in field or not _ADDRESS_LIKE.match(field):
        return [network_of(field)]
    try:
        first, last = map(ip_address, field.split("-"))
        return [network_of(str(each)) for each in summarize_address_range(first, last)]
    except (ValueError, TypeError):
        raise ValueError(f"{shown(field)}, expected a range such as 192.0.2.8-192.0.2.15") from None


def read(lines: Lines, listing: Listing) -> None:
    headed = bool(lines) and _HEADING.match(lines[0][1].lower()) and "." not in lines[0][1]
    for number, line in lines[1:] if headed else lines:
        # Some feeds start their comments with a semicolon.
        for field in () if line.startswith(";") else _fields(line):
            try:
                for network in _networks(field):
                    listing.block(number, network)
            except ValueError as error:
                listing.bad(number, error)


def write(blocks: Sequence[Item]) -> Iterator[str]:
    return (item.address for item in blocks)
