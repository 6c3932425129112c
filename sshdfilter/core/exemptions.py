"""IPPOLICY: the first line that names an address, and what the lines say of a whole network."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from sshdfilter.addresses import Network, NetworkMap
from sshdfilter.core.network_patterns import may_match_some, must_match_all
from sshdfilter.core.regex_tree import Group
from sshdfilter.core.rulebook import AddressLine, Matcher

OWN = AddressLine(0, "this host's own address", exempt=True)

LOOPBACK = ("127.0.0.0/8", "::1")
_MOST_REMEMBERED = 1024
# Enough to take a pattern down to the single addresses of a /24.
_MOST_HALVINGS = 600


def _matched_parts(pattern: Matcher, tree: Group, network: Network) -> list[Network]:
    """What a pattern matches of a network; all of it, if halving does not soon tell."""
    parts, unsure = [], [network]
    for _ in range(_MOST_HALVINGS):
        if not unsure:
            break
        bits, first, prefix = part = unsure.pop()
        if prefix == bits:
            parts += [part] if pattern.search(str(part)) else []
        elif must_match_all(pattern, tree, part):
            parts.append(part)
        elif may_match_some(pattern, tree, part):
            upper = first | 1 << bits - prefix - 1
            unsure += [Network(bits, first, prefix + 1), Network(bits, upper, prefix + 1)]
    return [network] if unsure else parts


class AddressPolicy:
    def __init__(self, lines: Sequence[AddressLine]) -> None:
        # The maps hold indices into this. OWN comes last, so a `-` line outranks it.
        self._lines = [*lines, OWN]
        self._patterns = [
            (index, line.pattern, line.tree)
            for index, line in enumerate(lines)
            if line.pattern and line.tree
        ]
        # Apart, so that a search for an exemption never wades through a long list of bans.
        self._spared: NetworkMap[int] = NetworkMap()
        self._banned: NetworkMap[int] = NetworkMap()
        for index, line in enumerate(lines):
            for network in line.networks:
                (self._spared if line.exempt else self._banned).add(network, index)
        self._spared.sort()
        self._named: NetworkMap[int] = NetworkMap()
        self._within: dict[Network, AddressLine | None] = {}
        self.set_own(())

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
        self._changed()

    def set_own(self, addresses: Iterable[str]) -> None:
        self._own = set(addresses)
        self._own_networks: NetworkMap[int] = NetworkMap()
        for target in (*LOOPBACK, *self._own):
            self._own_networks.add(Network.of(target), len(self._lines) - 1)
        self._changed()

    def _changed(self) -> None:
        self._maps = [each for each in (self._spared, self._banned, self._named) if each]
        self._within.clear()

    def _first_covering(self, network: Network) -> int:
        """One past the last line if there is none."""
        first = len(self._lines)
        for each in self._maps:
            if covering := each.covering(network):
                first = min(first, *covering)
        return first

    def match(self, address: str) -> AddressLine | None:
        first = none = len(self._lines)
        if self._maps:
            first = self._first_covering(Network.of(address))
        for index, pattern, _ in self._patterns:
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
        if network not in self._within:
            if len(self._within) >= _MOST_REMEMBERED:
                self._within.clear()
            self._within[network] = self._exemption_within(network)
        return self._within[network]

    def _exemption_within(self, network: Network) -> AddressLine | None:
        lines, first = self._lines, self._first_covering(network)
        if first < len(lines) and lines[first].exempt:
            return lines[first]
        for table in (self._spared, self._named, self._own_networks):
            for _, index in table.inside(network):
                if index < first and lines[index].exempt:
                    return lines[index]
        for index, pattern, tree in self._patterns:
            if index < first and lines[index].exempt and may_match_some(pattern, tree, network):
                return lines[index]
        return OWN if first == len(lines) and self._own_networks.covering(network) else None

    def exempt_parts(self, network: Network) -> list[Network]:
        """Networks that hold every exempt address of this one. In doubt, they hold more."""
        if not self.exemption_within(network):
            return []
        lines, first = self._lines, self._first_covering(network)
        if lines[first].exempt if first < len(lines) else self._own_networks.covering(network):
            return [network]
        parts = [
            part
            for table in (self._spared, self._named, self._own_networks)
            for part, index in table.inside(network)
            if index < first and lines[index].exempt
        ]
        for index, pattern, tree in self._patterns:
            if index < first and lines[index].exempt:
                parts += _matched_parts(pattern, tree, network)
        return parts

    def bans_all(self, network: Network) -> bool:
        """Whether one `-` line certainly matches every address of the network."""
        first = self._first_covering(network)
        if first < len(self._lines):
            return not self._lines[first].exempt
        return any(
            not self._lines[index].exempt and must_match_all(pattern, tree, network)
            for index, pattern, tree in self._patterns
        )
