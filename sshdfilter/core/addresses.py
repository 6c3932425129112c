"""Addresses and networks.

An address is its canonical text. A target, the thing that is counted and blocked, is an address
or `network/prefix`. The `ipaddress` module would cost the daemon memory and every event time.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator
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
        whole = cls(bits, int.from_bytes(packed, "big"), bits)
        if prefix is None and not length:
            return whole
        return whole.widened(int(length) if prefix is None else prefix)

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


def parse_network(text: str) -> Network | None:
    """An address or `address/prefix` as typed by a person, or None. Host bits are dropped."""
    head, slash, length = text.partition("/")
    address = parse_address(head)
    if address is None:
        return None
    network = Network.of(address)
    if not slash:
        return network
    if not (length.isascii() and length.isdigit() and len(length) <= 3):
        return None
    prefix = int(length) - (96 if ":" in head and network.bits == 32 else 0)
    return network.widened(prefix) if 0 <= prefix <= network.bits else None


class NetworkMap(Generic[T]):
    """Networks with a value each. A look-up costs one probe per prefix length in use."""

    def __init__(self) -> None:
        self._tables: dict[tuple[int, int], dict[int, T]] = {}
        self._sorted: list[Network] | None = None

    def __bool__(self) -> bool:
        return bool(self._tables)

    def add(self, network: Network, value: T) -> None:
        """The first value for a network stays."""
        self._tables.setdefault((network.bits, network.prefix), {}).setdefault(network.first, value)
        self._sorted = None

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
        ordered = self.ordered()
        start = bisect_left(ordered, (network.bits, network.first, network.prefix + 1))
        for index in range(start, len(ordered)):
            inner = ordered[index]
            if not inner.overlaps(network):
                return
            yield inner, self._tables[inner.bits, inner.prefix][inner.first]

    def ordered(self) -> list[Network]:
        if self._sorted is None:
            self._sorted = sorted(
                Network(bits, first, prefix)
                for (bits, prefix), table in self._tables.items()
                for first in table
            )
        return self._sorted
