"""Whether a pattern for addresses matches some, or all, of a network too large to try out.

Every address of a network is a fixed lead and then some run of digits and separators. A place is
an index into that lead, and its length stands for anywhere in the run.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import lru_cache

from sshdfilter.addresses import Network
from sshdfilter.core.regex_tree import (
    END,
    PLAIN_GROUPS,
    START,
    UNBOUNDED,
    Atom,
    Group,
    Node,
    Repeat,
)
from sshdfilter.core.rulebook import Matcher

_CONSUMING = (*PLAIN_GROUPS, "(?>")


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


@lru_cache(1024)
def _characters(source: str) -> frozenset[str]:
    return frozenset(filter(re.compile(source, re.ASCII).match, "0123456789abcdef.:"))


class _Walk:
    """The places at which a match may stand after a node: too many perhaps, but never too few."""

    def __init__(self, network: Network) -> None:
        self._lead = _lead(network)
        self._end = len(self._lead)
        # An IPv6 address has dots only in the form ::192.0.2.1.
        self._run = "0123456789." if network.bits == 32 else "0123456789abcdef:"
        self._run += "." * (network.first >> 32 == 0)
        self._turns: dict[tuple[int, int], set[int]] = {}

    def reaches(self, tree: Group) -> bool:
        return bool(self._after(tree, set(range(self._end + 1))))

    def _after(self, node: Node, places: set[int]) -> set[int]:
        if isinstance(node, Atom):
            return self._after_atom(node, places)
        if isinstance(node, Repeat):
            return self._after_repeat(node, places)
        if node.opening not in _CONSUMING:
            return places
        return {place for branch in node.branches for place in self._in_turn(branch, places)}

    def _in_turn(self, nodes: Iterable[Node], places: set[int]) -> set[int]:
        for node in nodes:
            if not (places := self._after(node, places)):
                break
        return places

    def _after_atom(self, atom: Atom, places: set[int]) -> set[int]:
        if atom.width == 0:
            return (
                places & {0} if atom == START else places & {self._end} if atom == END else places
            )
        if atom.width == UNBOUNDED:
            return set(range(min(places), self._end + 1))
        fits = _characters(atom.source)
        after = {place + 1 for place in places if self._lead[place : place + 1] in fits}
        if self._end in places and not fits.isdisjoint(self._run):
            after.add(self._end)
        return after

    def _after_repeat(self, repeat: Repeat, places: set[int]) -> set[int]:
        after, waiting = set() if repeat.low else set(places), list(places)
        while waiting:
            # Remembered, or nested repeats would take exponential time.
            key = id(repeat), waiting.pop()
            if key not in self._turns:
                self._turns[key] = self._after(repeat.node, {key[1]})
            waiting += self._turns[key] - after
            after |= self._turns[key]
        return after


def may_match_some(pattern: Matcher, tree: Group, network: Network) -> bool:
    """False only where it is certain that no address of the network matches."""
    if not _Walk(network).reaches(tree):
        return False
    if network.bits == 32 and network.prefix >= 24:
        every = range(network.first, network.last + 1)
        return any(pattern.search(str(Network(32, value, 32))) for value in every)
    return True


def _looks_on(node: Node) -> bool:
    """Whether what follows a match could undo it."""
    if isinstance(node, Atom):
        return node.width == 0 and node != START
    if isinstance(node, Repeat):
        return _looks_on(node.node)
    inner = (each for branch in node.branches for each in branch)
    return node.opening not in PLAIN_GROUPS or any(map(_looks_on, inner))


def must_match_all(pattern: Matcher, tree: Group, network: Network) -> bool:
    """True only where it is certain that every address of the network matches."""
    return not _looks_on(tree) and bool(pattern.search(_lead(network)))
