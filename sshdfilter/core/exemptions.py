"""IPPOLICY: the first line that names an address, and whether a network holds an exempt one."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence

from sshdfilter.core.addresses import Network, NetworkMap
from sshdfilter.core.rulebook import AddressLine, Matcher

OWN = AddressLine(0, "this host's own address", exempt=True)

_LOOPBACK = (Network.of("127.0.0.0/8"), Network.of("::1"))
# One character of an anchored pattern's fixed start, unless a quantifier makes it optional.
_FIXED = re.compile(r"(\\[.:]|[0-9a-f:.])(?![?*{])")


def _lead(network: Network) -> str:
    """The text that every address of a network starts with."""
    if network.bits == 32:
        return "".join(f"{octet}." for octet in network.packed[: network.prefix // 8])
    lead = ""
    for index in range(network.prefix // 16):
        group = network.first >> 112 - 16 * index & 0xFFFF
        if not group:  # may be folded into `::`
            break
        lead += f"{group:x}:"
    return lead


def _may_match_within(pattern: Matcher, network: Network) -> bool:
    """False only where it is certain that the pattern matches no address of the network."""
    if network.bits - network.prefix <= 8 and network.bits == 32:
        every = range(network.first, network.last + 1)
        return any(pattern.search(str(Network(32, value, 32))) for value in every)
    source = pattern.pattern
    outside_groups, found = source, 1
    while found:
        outside_groups, found = re.subn(r"\([^()]*\)", "_", outside_groups)
    if "|" in outside_groups:
        return True
    if network.bits == 128 and re.search(r"\\\.(?![?*{])", re.sub(r"\[.*\]", "", outside_groups)):
        return False
    if not source.startswith("^"):
        return True
    position = 1
    for character in _lead(network):
        fixed = _FIXED.match(source, position)
        if not fixed:
            break
        if fixed.group() != "." and fixed.group()[-1] != character:
            return False
        position = fixed.end()
    return True


class AddressPolicy:
    def __init__(self, lines: Sequence[AddressLine]) -> None:
        self._lines = lines
        self._patterns = [(n, line.pattern) for n, line in enumerate(lines) if line.pattern]
        self._fixed: NetworkMap[int] = NetworkMap()
        for index, line in enumerate(lines):
            for network in line.networks:
                self._fixed.add(network, index)
        self._fixed.ordered()  # sorted now, rather than while the first guesser waits
        self._named: NetworkMap[int] = NetworkMap()
        self._own: dict[str, Network] = {}

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(name for line in self._lines for name in line.names))

    def set_answers(self, answers: Mapping[str, Sequence[str]]) -> None:
        """The addresses that the rulebook's host names now stand for."""
        self._named = NetworkMap()
        for index, line in enumerate(self._lines):
            for name in line.names:
                for address in answers.get(name, ()):
                    self._named.add(Network.of(address), index)

    def set_own(self, addresses: Iterable[str]) -> None:
        self._own = {address: Network.of(address) for address in addresses}

    def _first_covering(self, network: Network) -> int:
        covering = self._fixed.covering(network) + self._named.covering(network)
        return min(covering, default=len(self._lines))

    def match(self, address: str) -> AddressLine | None:
        first = none = len(self._lines)
        if self._fixed or self._named:
            first = self._first_covering(Network.of(address))
        for index, pattern in self._patterns:
            if index > first:
                break
            if pattern.search(address):
                return self._lines[index]
        if first != none:
            return self._lines[first]
        if address in self._own or address.startswith("127.") or address == "::1":
            return OWN
        return None

    def exemption_within(self, network: Network) -> AddressLine | None:
        """A line that exempts some address of the network. In doubt, there is one."""
        first = self._first_covering(network)
        if first < len(self._lines) and self._lines[first].exempt:
            return self._lines[first]
        for table in (self._fixed, self._named):
            for _, index in table.inside(network):
                if index < first and self._lines[index].exempt:
                    return self._lines[index]
        for index, pattern in self._patterns:
            if index < first and self._lines[index].exempt and _may_match_within(pattern, network):
                return self._lines[index]
        if first == len(self._lines) and any(
            own.overlaps(network) for own in (*_LOOPBACK, *self._own.values())
        ):
            return OWN
        return None
