"""Addresses and networks.

An address is its canonical text. A target, the thing that is counted and blocked, is an address
or `network/prefix`. The `ipaddress` module would cost the daemon memory and every event time.
"""

from __future__ import annotations

from bisect import bisect_left, insort
from collections.abc import Iterator
from functools import lru_cache
from socket import AF_INET, AF_INET6, inet_ntop, inet_pton
from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T")

_MAPPED = bytes(10) + b"\xff\xff"


def pack(address: str) -> bytes:
    """The 4 or 16 bytes of a canonical address."""
    return inet_pton(AF_INET6 if ":" in address else AF_INET, address)


def unpack(packed: bytes) -> str:
    """The canonical text of 4 or 16 bytes. `::ffff:a.b.c.d` is IPv4."""
    if len(packed) == 4 or packed.startswith(_MAPPED):
        return inet_ntop(AF_INET, packed[-4:])
    return inet_ntop(AF_INET6, packed)


@lru_cache(maxsize=256)  # one guesser's connections come in a row
def parse_address(text: str) -> str | None:
    """The canonical form, or None for anything that is not an address."""
    try:
        if ":" in text:
            return unpack(inet_pton(AF_INET6, text.partition("%")[0]))
        return inet_ntop(AF_INET, inet_pton(AF_INET, text))
    except (OSError, ValueError):
        return None


class Network(NamedTuple):
    bits: int  # 32 or 128
    first: int
    prefix: int

    @classmethod
    def of(cls, target: str, prefix: int | None = None) -> Network:
        """From a canonical target, or from an address widened to `prefix`."""
        address, _, length = target.partition("/")
        packed = pack(address)
        bits = len(packed) * 8
        if prefix is None:
            prefix = int(length or bits)
        return cls(bits, int.from_bytes(packed, "big") >> bits - prefix << bits - prefix, prefix)

    def widened(self, prefix: int) -> Network:
        spare = self.bits - prefix
        return Network(self.bits, self.first >> spare << spare, prefix)

    @property
    def last(self) -> int:
        return self.first | (1 << self.bits - self.prefix) - 1

    @property
    def packed(self) -> bytes:
        return self.first.to_bytes(self.bits // 8, "big")

    def overlaps(self, other: Network) -> bool:
        return self.bits == other.bits and self.first <= other.last and other.first <= self.last

    def __str__(self) -> str:
        address = inet_ntop(AF_INET if self.bits == 32 else AF_INET6, self.packed)
        return address if self.prefix == self.bits else f"{address}/{self.prefix}"


def netmask(target: str) -> str:
    bits, _, prefix = Network.of(target)
    return str(Network(bits, (1 << bits) - (1 << bits - prefix), bits))


def as_libwrap(target: str) -> str:
    """As hosts.deny writes it."""
    address, slash, prefix = target.partition("/")
    if ":" in address:
        return f"[{address}]{slash}{prefix}"
    # Not every libwrap reads a prefix length for IPv4.
    return f"{address}/{netmask(target)}" if prefix else address


def parse_network(text: str) -> Network | None:
    """An address, or with `/prefix` or `/mask`, as typed. Host bits are dropped."""
    head, slash, length = text.partition("/")
    address = parse_address(head)
    if address is None:
        return None
    network = Network.of(address)
    if not slash:
        return network
    if mask := parse_address(length):
        bits, ones, _ = Network.of(mask)
        spare = ones ^ (1 << bits) - 1
        whole = bits == network.bits and not spare & spare + 1
        return network.widened(bits - spare.bit_length()) if whole else None
    if not (length.isascii() and length.isdigit() and len(length) <= 3):
        return None
    prefix = int(length) - (96 if ":" in head and network.bits == 32 else 0)
    return network.widened(prefix) if 0 <= prefix <= network.bits else None


class NetworkMap(Generic[T]):
    """Networks with a value each. A look-up costs one probe per prefix length in use."""

    def __init__(self) -> None:
        self._tables: dict[tuple[int, int], dict[int, T]] = {}
        self._sorted: dict[tuple[int, int], list[int]] = {}  # of the tables, once asked for

    def __bool__(self) -> bool:
        return bool(self._tables)

    def __len__(self) -> int:
        return sum(map(len, self._tables.values()))

    def add(self, network: Network, value: T) -> None:
        """The first value for a network stays."""
        shape = network.bits, network.prefix
        table = self._tables.setdefault(shape, {})
        if network.first not in table:
            table[network.first] = value
            if shape in self._sorted:
                insort(self._sorted[shape], network.first)

    def covering(self, network: Network) -> list[T]:
        """The values of the networks that hold all of this one."""
        bits, first, length = network
        found = []
        for (family, prefix), table in self._tables.items():
            if family == bits and prefix <= length:
                key = first >> bits - prefix << bits - prefix
                if key in table:
                    found.append(table[key])
        return found

    def inside(self, network: Network) -> Iterator[tuple[Network, T]]:
        """The narrower networks within this one."""
        self.sort()
        for (bits, prefix), firsts in self._sorted.items():
            if bits == network.bits and prefix > network.prefix:
                start = bisect_left(firsts, network.first)
                for index in range(start, bisect_left(firsts, network.last + 1, start)):
                    first = firsts[index]
                    yield Network(bits, first, prefix), self._tables[bits, prefix][first]

    def sort(self) -> None:
        """Does now what the first `inside` would otherwise do while a guesser waits."""
        if len(self._sorted) < len(self._tables):
            for shape, table in self._tables.items():
                if shape not in self._sorted:
                    self._sorted[shape] = sorted(table)
