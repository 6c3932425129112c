"""`hosts.deny`, after hosts_access(5) and hosts_options(5): `daemons : clients [: options]`.

What tcpwrappers would have let in is cut out of the blocks: the clients after EXCEPT, those of an
earlier `: allow` line, and those of the `hosts.allow` beside the file.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

from sshdfilter.addresses import Network, NetworkMap, as_libwrap
from sshdfilter.blocklists.model import Item, Lines, Listing, network_of, shown
from sshdfilter.core.config import SSH

_START = re.compile(r"[A-Za-z][\w\s,.@*?-]*:\s*(\d+\.|[\[./@]|[A-Za-z][\w-]*(\.|[\s,:]|$))")
_COLON = re.compile(r":(?![0-9A-Fa-f:.]{0,45}\])")
_WORD = re.compile(r"[^\s,]+")
_LEADING_OCTETS = re.compile(r"((?:\d{1,3}\.){1,3})(?:\*(?:\.\*)*)?")


class _Rule(NamedTuple):
    daemons: list[str]
    clients: list[str]
    verdict: str  # the last option


def resembles(line: str) -> bool:
    return _START.match(line) is not None


def _joined(lines: Lines) -> Iterator[tuple[int, str]]:
    """Lines with their continuations, under the number of the first."""
    parts: list[str] = []
    for index, (number, line) in enumerate(lines):
        parts.append(line.partition("#")[0].rstrip("\\"))
        adjacent = index + 1 < len(lines) and lines[index + 1][0] == number + 1
        if not (line.endswith("\\") and adjacent):
            yield number + 1 - len(parts), " ".join(parts)
            parts = []


def _rule(line: str) -> _Rule | None:
    daemons, *rest = _COLON.split(line)
    if not (rest and _WORD.search(daemons) and _WORD.search(rest[0])):
        return None
    return _Rule(_WORD.findall(daemons.lower()), _WORD.findall(rest[0]), rest[-1].strip().lower())


def _split(words: list[str]) -> tuple[list[str], list[str]]:
    """The words before the first EXCEPT, and those after it."""
    at = next((n for n, word in enumerate(words) if word.upper() == "EXCEPT"), len(words))
    return words[:at], words[at + 1 :]


def _names_service(daemons: list[str], listing: Listing) -> bool:
    # `a EXCEPT b EXCEPT c` is `a EXCEPT (b EXCEPT c)`: each part that matches turns the answer.
    answer = False
    while daemons:
        part, daemons = _split(daemons)
        if not any(fnmatchcase(name, word) for word in part for name in ("all", *listing.daemons)):
            break
        answer = not answer
    return answer


def _client(word: str) -> Network:
    if found := _LEADING_OCTETS.fullmatch(word):
        octets = found.group(1).count(".")
        word = f"{found.group(1)}{'.'.join('0' * (4 - octets))}/{8 * octets}"
    if word.startswith("/"):
        raise ValueError(f"{shown(word)} is a file of its own; import that too")
    return network_of(word)


def _clients(words: list[str]) -> tuple[list[Network], list[str]]:
    """The networks, and what is wrong with the other words."""
    networks, faults = [], []
    for word in words:
        try:
            if word.upper() != "EXCEPT":
                networks.append(_client(word))
        except ValueError as error:
            faults.append(str(error))
    return networks, faults


def _without(network: Network, holes: NetworkMap[None]) -> Iterator[Network]:
    if holes.covering(network):
        return
    if network.prefix == network.bits or next(holes.inside(network), None) is None:
        yield network
        return
    lower = network._replace(prefix=network.prefix + 1)
    yield from _without(lower, holes)
    yield from _without(lower._replace(first=lower.last + 1), holes)


def _add(holes: NetworkMap[None], networks: list[Network]) -> NetworkMap[None]:
    for network in networks:
        holes.add(network, None)
    return holes


def _deny(number: int, rule: _Rule, admitted: NetworkMap[None], listing: Listing) -> None:
    before, after = _split(rule.clients)
    excepted, faults = _clients(after)
    if faults:
        listing.bad(number, f"the whole line is left out: after EXCEPT, {faults[0]}")
        return
    networks, faults = _clients(before)
    for fault in faults:
        listing.bad(number, fault)
    holes = _add(NetworkMap(), excepted)
    for network in networks:
        for part in _without(network, holes):
            for rest in _without(part, admitted):
                listing.block(number, rest)


def read(lines: Lines, listing: Listing, hosts_allow: Lines = ()) -> None:
    """Given `hosts.allow` itself, only the lines that end in `: deny` are blocks."""
    admitted: NetworkMap[None] = NetworkMap()
    for _, line in _joined(hosts_allow):
        rule = _rule(line)
        if rule and rule.verdict != "deny" and _names_service(rule.daemons, listing):
            _add(admitted, _clients(_split(rule.clients)[0])[0])
    admits = listing.path.endswith("hosts.allow")
    for number, line in _joined(lines):
        rule = _rule(line)
        if rule is None:
            listing.bad(number, f"{shown(line)}, expected daemons : clients")
        elif not _names_service(rule.daemons, listing):
            listing.elsewhere += 1
        elif rule.verdict == "allow" or (admits and rule.verdict != "deny"):
            _add(admitted, _clients(_split(rule.clients)[0])[0])
        else:
            _deny(number, rule, admitted, listing)


def write(blocks: Sequence[Item], service: str = SSH) -> Iterator[str]:
    daemon = "sshd" if service == SSH else service
    return (f"{daemon}: {as_libwrap(item.address)}" for item in blocks)
