"""Reads a downloaded list. It is a stranger's word, taken unattended, so it is held to more
than a file is: it can only block, and only what a list of attackers could mean.
"""

from __future__ import annotations

import re
import time
from typing import NamedTuple

from sshdfilter.addresses import Network
from sshdfilter.blocklists import reader
from sshdfilter.blocklists.model import Item, Listing, shown
from sshdfilter.config.files import decode
from sshdfilter.core.config import SSH
from sshdfilter.errors import Fault

MOST_ENTRIES = 200_000

_WIDEST = {32: 10, 128: 20}
# Lists for border routers hold these, and administrators come from them.
_RESERVED = (
    *("100.64.0.0/10", "169.254.0.0/16", "172.16.0.0/12", "192.168.0.0/16", "fe80::/64"),
    "64:ff9b::/96",  # behind NAT64, all of IPv4
)
# A list of domain names, in the form of /etc/hosts, has no other addresses than these.
_PLACEHOLDERS = {"0.0.0.0", "127.0.0.1", "::", "::1"}
_HALF_OF_IPV4 = 1 << 31
# A list sets its remarks apart like this. Without such a mark, a word continues a sentence.
_REMARK = re.compile(r"#|\t| ;")
_WORD = re.compile(r" \W*[^\W\d_]{2,}(?![\w:])")


class Refusal(NamedTuple):
    line: int
    address: str
    why: str


class FeedListing(Listing):
    def __init__(self, service: str) -> None:
        super().__init__("the download", service)
        self.refused: list[Refusal] = []
        self._reserved = [Network.of(each) for each in _RESERVED]
        self._now = time.time()
        self._seen = 0

    def _count(self) -> None:
        self._seen += 1
        if self._seen > MOST_ENTRIES:
            raise Fault(f"the download has more than the limit of {MOST_ENTRIES:,} entries")

    def bad(self, line: int, what: object) -> None:
        self._count()
        super().bad(line, what)

    def _add(self, table: dict[str, Item], network: Network, item: Item) -> None:
        self._count()
        if why := self._objection(table is self.allowed, network):
            self.refused.append(Refusal(item.line, item.address, why))
        elif item.expires > self._now:
            super()._add(table, network, item)

    def _objection(self, exempts: bool, network: Network) -> str | None:
        if exempts:
            return "a feed cannot exempt"
        if network.prefix < (widest := _WIDEST[network.bits]):
            return f"it is too wide for a feed, expected /{widest} or narrower"
        for reserved in self._reserved:
            if network.prefix <= reserved.prefix and network.overlaps(reserved):
                return f"it is too wide for a feed: it covers all of the reserved range {reserved}"
        return None


def _refuse_message(data: bytes, form: str, listing: Listing) -> None:
    """A server may answer 200 with a sentence that begins with its client's address."""
    numbers = {item.line for item in listing.blocks.values()}
    if len(numbers) == 1:
        line = decode(data).split("\n")[numbers.pop() - 1].strip()
        if listing.problems or (form == "plain" and _WORD.search(_REMARK.split(line)[0])):
            raise Fault(f"the download reads like a message, not a list: {shown(line)}")


def read(data: bytes, told: str | None, service: str = SSH) -> tuple[str, FeedListing]:
    """The format's name and the entries. Raises Fault for what cannot be the list."""
    listing = FeedListing(service)
    if data.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<"):
        raise Fault("the download is a web page, not a list")
    if data.count(b"\n") > 2 * MOST_ENTRIES:
        raise Fault(f"the download has more than the limit of {MOST_ENTRIES:,} entries")
    name = reader.read_text(data, told, listing)
    if len(listing.problems) > len(listing.blocks):
        first = listing.problems[0]
        raise Fault(f"most of the download is bad, such as line {first.line}: {first.message}")
    if not listing.blocks:
        why = "".join(f": {e.address} is refused, as {e.why}" for e in listing.refused[:1])
        raise Fault(f"the download is empty of entries to block{why}")
    if listing.blocks.keys() <= _PLACEHOLDERS:
        raise Fault(f"the download lists only {', '.join(listing.blocks)}, which is no client")
    _refuse_message(data, name, listing)
    networks = (Network.of(each) for each in listing.blocks if "/" in each and ":" not in each)
    if sum(each.last - each.first for each in networks) > _HALF_OF_IPV4:
        raise Fault("the download's networks add up to more than half of all IPv4 addresses")
    return name, listing
