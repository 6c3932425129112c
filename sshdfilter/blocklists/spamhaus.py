"""Spamhaus's DROP lists as JSON Lines: a `cidr` in each, and a last line about the list."""

from __future__ import annotations

from sshdfilter.blocklists.model import Lines, Listing, json_object, network_of, shown


def resembles(line: str) -> bool:
    return line.startswith("{") and ('"cidr"' in line or '"metadata"' in line)


def read(lines: Lines, listing: Listing) -> None:
    listing.take_each(lines, _take)


def _take(line: str, number: int, listing: Listing) -> None:
    entry = json_object(line)
    if not ("cidr" in entry or "type" in entry):
        raise ValueError(f"{shown(line)}, expected a JSON object with a cidr")
    if entry.get("type") != "metadata":
        listing.block(number, network_of(str(entry.get("cidr", ""))))
