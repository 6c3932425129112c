"""Finds the rules that can never match. It speaks only where it is certain."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from sshdfilter.addresses import Network, NetworkMap, parse_address
from sshdfilter.config import patterns
from sshdfilter.config.ippolicy import unmapped
from sshdfilter.config.lines import value_of
from sshdfilter.core.config import Config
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
from sshdfilter.core.rulebook import (
    BAIT,
    NAMES,
    NETWORK,
    NOPASSWORD,
    AddressLine,
    MailLine,
    Matcher,
    UserLine,
)

# These bound the work for one rule, so that a long rulebook takes linear time.
_MOST_TEXTS = 256
_MOST_PATTERNS = 50
_LONGEST = 2000

_ANY = (Atom("."), Atom("(?s:.)"))


class _Start(NamedTuple):
    """One way for a match to begin."""

    text: str = ""
    anchored: bool = False  # nothing stands before it
    whole: bool = False  # nor after it
    cut: bool = False  # what follows could not be spelt out


@lru_cache(256)
def _members(source: str) -> str:
    """The characters of a small class, or none if they cannot be listed."""
    if (
        not source.isascii()
        or not re.match(r"\[[^^]|\\d", source)
        or re.search(r"\\[DSWUx]", source)
    ):
        return ""
    return "".join(filter(re.compile(source, re.ASCII).match, map(chr, range(128))))


def _extend(starts: list[_Start], node: Node) -> list[_Start]:
    done = [each for each in starts if each.cut]
    going = [each for each in starts if not each.cut]
    if not going:
        return starts
    longer: list[_Start] | None = None
    if node == START:
        longer = [each._replace(anchored=True) for each in going if not each.text]
    elif node == END:
        longer = [each._replace(whole=True) for each in going]
    elif isinstance(node, Atom):
        if members := node.literal or _members(node.source):
            growing = [each for each in going if not each.whole]
            longer = [each._replace(text=each.text + m) for each in growing for m in members]
    elif isinstance(node, Group):
        if node.opening in PLAIN_GROUPS:
            longer = _through_any(going, node.branches)
    elif node.high <= 4 and not _repeats(node.node):
        longer = _through_any(going, [[node.node] * n for n in range(node.low, node.high + 1)])
    if longer is None or len(done) + len(longer) > _MOST_TEXTS:
        longer = [each._replace(cut=True) for each in going]
    return done + longer


def _through_any(starts: list[_Start], branches: Sequence[Sequence[Node]]) -> list[_Start] | None:
    found: list[_Start] = []
    for branch in branches:
        through = starts
        for node in branch:
            through = _extend(through, node)
        found += through
        if len(found) > _MOST_TEXTS:
            return None
    return found


def _within(node: Node) -> Iterator[Node]:
    yield node
    if isinstance(node, Repeat):
        yield from _within(node.node)
    elif isinstance(node, Group):
        for branch in node.branches:
            for inner in branch:
                yield from _within(inner)


def _repeats(node: Node) -> bool:
    return any(isinstance(inner, Repeat) for inner in _within(node))


def _looks_around(node: Node) -> bool:
    if isinstance(node, Group):
        return node.opening not in PLAIN_GROUPS
    return isinstance(node, Atom) and node.width == 0


def _heeds(tree: Group) -> set[Node]:
    """START if it minds what comes before its match, and END if it minds what comes after."""
    nodes = list(tree.branches[0]) if len(tree.branches) == 1 else [tree]
    rest = nodes[-2] if len(nodes) > 1 and nodes[-1] == END else None
    if isinstance(rest, Repeat) and rest.node in _ANY and rest.high == UNBOUNDED:
        # `.*$` asks nothing of the end, and `^.*$` nothing at all.
        nodes = [] if nodes[:-2] == [START] else nodes[:-2]
    heeds: set[Node] = set()
    for node in _within(Group("", [nodes])):
        if isinstance(node, Atom) and node in (START, END):
            heeds.add(node)
        elif _looks_around(node):
            return {START, END}
    return heeds


class _Earlier:
    """The patterns above the rule in hand."""

    def __init__(self) -> None:
        self._sources: dict[str, int] = {}
        self._texts: dict[str, int] = {}
        self._patterns: list[tuple[int, Matcher, set[Node]]] = []

    def add(self, line: int, matcher: Matcher, tree: Group, starts: list[_Start]) -> None:
        self._sources.setdefault(matcher.pattern, line)
        if all(each.anchored and each.whole and not each.cut for each in starts):
            for each in starts:
                self._texts.setdefault(each.text, line)
        elif len(self._patterns) < _MOST_PATTERNS:
            self._patterns.append((line, matcher, _heeds(tree)))

    def taking(self, start: _Start) -> int:
        """A line that matches every text which begins so, or 0."""
        if start.anchored and start.whole and start.text in self._texts:
            return self._texts[start.text]
        for line, matcher, heeds in self._patterns:
            fits = (start.anchored or START not in heeds) and (start.whole or END not in heeds)
            if fits and matcher.search(start.text):
                return line
        return 0

    def shadowing(self, matcher: Matcher, starts: list[_Start]) -> list[int]:
        same = self._sources.get(matcher.pattern)
        return [same] if same else [self.taking(each) for each in starts]


def _taken(lines: Sequence[int]) -> str | None:
    if not lines:
        return "its ^ or $ has text on the wrong side; expected them at the ends"
    if not all(lines):
        return None
    return f"line {max(lines)} matches all of it first; expected the narrower rule above"


def _spelt_out(written: str) -> tuple[Group, list[_Start]]:
    tree = patterns.tree_of(written)
    return tree, _extend([_Start(cut=len(written) > _LONGEST)], tree)


def _by_name(rules: Sequence[UserLine] | Sequence[MailLine]) -> Iterator[tuple[int, str, str]]:
    earlier, keywords = _Earlier(), dict[str, int]()
    for rule in rules:
        why = None
        qualifier = rule.qualifier if isinstance(rule, UserLine) else None
        if not isinstance(rule.subject, str):
            written = rule.text[1:] if qualifier is None else rule.text.partition("= ")[2]
            tree, starts = _spelt_out(value_of(written.removeprefix(qualifier or "")).text)
            why = _taken(earlier.shadowing(rule.subject, starts))
            if qualifier != BAIT:  # which leaves a name to later lines if it has an account
                earlier.add(rule.line, rule.subject, tree, starts)
        elif not (qualifier == "" and rule.subject in ("DEFAULT", "INVALID")):
            first = keywords.setdefault(rule.subject, rule.line)
            why = f"line {first} comes first; expected one such line" if first < rule.line else None
        if why:
            yield rule.line, rule.text, why


def _no_address(tree: Group, starts: list[_Start]) -> bool:
    def foreign(node: Node) -> bool:
        return isinstance(node, Atom) and node.literal not in "0123456789abcdef.:"

    if all(any(map(foreign, branch)) for branch in tree.branches):
        return True
    return bool(starts) and all(
        each.anchored and each.whole and parse_address(each.text) != each.text for each in starts
    )


def _by_address(rules: Sequence[AddressLine]) -> Iterator[tuple[int, str, str]]:
    earlier, networks, names = _Earlier(), NetworkMap[int](), dict[str, int]()

    def taking(network: Network) -> int:
        alone = network.prefix == network.bits
        by_pattern = earlier.taking(_Start(str(network), True, True)) if alone else 0
        return by_pattern or min(networks.covering(network), default=0)

    for rule in rules:
        why = None
        if rule.pattern:
            tree, starts = _spelt_out(unmapped(value_of(rule.text[1:]).text))
            why = _taken(earlier.shadowing(rule.pattern, starts))
            if _no_address(tree, starts):
                why = "no address looks like this; expected a network or a name without quotes"
            earlier.add(rule.line, rule.pattern, tree, starts)
        elif len(rule.networks) + len(rule.names) == 1:
            why = _taken(
                [taking(rule.networks[0]) if rule.networks else names.get(rule.names[0], 0)]
            )
        for network in rule.networks:
            networks.add(network, rule.line)
        for name in rule.names:
            names.setdefault(name, rule.line)
        if why:
            yield rule.line, rule.text, why


def dead_rules(config: Config) -> Iterator[tuple[int, str, str]]:
    """The line, the text and the reason of each."""
    for group in (("", BAIT), (NOPASSWORD,), (NAMES,), (NETWORK,)):
        yield from _by_name([line for line in config.user_lines if line.qualifier in group])
    for line in config.user_lines:
        if line.subject == "TRUSTED" and config.users.trusted is None:
            yield line.line, line.text, "no address is trusted; expected a TRUSTED line as well"
    yield from _by_address(config.addresses)
    yield from _by_name(config.mail)
