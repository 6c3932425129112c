"""Spamhaus's DROP lists as JSON Lines: a `cidr` in each, and a last line about the list."""

from __future__ import annotations

import json
from collections.abc import Sequence

from sshdfilter.blocklists.model import Listing, network_of, shown


def resembles(line: str) -> bool:
    return line.startswith("{") and ('"cidr"' in line or '"metadata"' in line)


def read(lines: Sequence[tuple[int, str]], listing: Listing) -> None:
    for number, line in lines:
        try:
            entry = json.loads(line)
        except (ValueError, RecursionError):
            entry = None
        try:
            if not isinstance(entry, dict) or not ("cidr" in entry or "type" in entry):
                raise ValueError(f"{shown(line)}, expected a JSON object with a cidr")
            if entry.get("type") != "metadata":
                listing.block(number, network_of(str(entry.get("cidr", ""))))
        except ValueError as error:
            listing.bad(number, error)
