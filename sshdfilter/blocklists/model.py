"""What reading a list gives, whatever its format."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from sshdfilter.addresses import Network, parse_network
from sshdfilter.core.config import SSH, Problem
from sshdfilter.text import FOREVER, escape

# One slip in a list must not shut out, or let in, a good part of the world.
_WIDEST = {32: 8, 128: 16}
_LONGEST_REASON = 200


Lines = Sequence[tuple[int, str]]  # each with its number


class Item(NamedTuple):
    address: str  # canonical; may be a network
    expires: float = FOREVER  # Unix time
    reason: str = ""  # safe to show
    line: int = 0


def shown(text: object) -> str:
    """A list's own words, short and safe, for a message."""
    whole = str(text)
    return f"'{escape(whole[:60])}{'...' if len(whole) > 60 else ''}'"


def network_of(text: str) -> Network:
    """An address, `address/prefix` or `address/netmask`. Raises ValueError."""
    address, slash, length = text.partition("/")
    if address.startswith("[") and address.endswith("]"):
        address = address[1:-1]
    network = parse_network(address + slash + length)
    if network is None:
        raise ValueError(f"{shown(text)}, expected an address or a network such as 192.0.2.0/24")
    return network


def json_object(line: str) -> dict[str, Any]:
    """Empty if the line is anything else."""
    try:
        entry = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return entry if isinstance(entry, dict) else {}


class Listing:
    """Of two entries for one address, the one that ends later stays."""

    def __init__(self, path: str, service: str = SSH) -> None:
        self.path = path
        # What other tools call the service whose entries are wanted.
        self.daemons = ("sshd", "sshd-session", "dropbear") if service == SSH else (service,)
        self.service = service
        self.blocks: dict[str, Item] = {}
        self.allowed: dict[str, Item] = {}
        self.problems: list[Problem] = []
        self.elsewhere = 0  # entries for other services

    def block(self, line: int, network: Network, expires: float = FOREVER, why: str = "") -> None:
        reason = escape(why)[:_LONGEST_REASON]
        self._add(self.blocks, network, Item(str(network), expires, reason, line))

    def allow(self, line: int, network: Network, expires: float = FOREVER) -> None:
        self._add(self.allowed, network, Item(str(network), expires, "", line))

    def take_each(self, lines: Lines, take: Callable[[str, int, Listing], None]) -> None:
        """`take` raises ValueError for a bad line."""
        for number, line in lines:
            try:
                take(line, number, self)
            except ValueError as error:
                self.bad(number, error)

    def bad(self, line: int, what: object) -> None:
        self.problems.append(Problem(self.path, line, str(what)))

    def bad_rows(self) -> list[dict[str, Any]]:
        return [{"line": each.line, "why": each.message} for each in self.problems]

    def _add(self, table: dict[str, Item], network: Network, item: Item) -> None:
        widest = _WIDEST[network.bits]
        if network.prefix < widest:
            self.bad(item.line, f"{network} is too wide for a list, expected /{widest} or narrower")
        elif item.address not in table or table[item.address].expires < item.expires:
            table[item.address] = item
