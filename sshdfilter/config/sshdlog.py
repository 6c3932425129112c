"""Reads SSHDLOG: a file's own patterns, and the maps that say what they capture."""

from __future__ import annotations

import re
from collections.abc import Iterable
from itertools import zip_longest

from sshdfilter.config import patterns
from sshdfilter.config.lines import Line, assignment, unescape, value_of
from sshdfilter.config.options import specification
from sshdfilter.config.problems import Problems, shown, unexpected
from sshdfilter.core import regex_tree
from sshdfilter.core.config import LogPattern, MapItem

MOST_RECORDS = 8
# What each kind of map must give, in order.
FIELDS = {
    "invalid": ("user", "address"),
    "failed_valid": ("user", "address"),
    "accepted_user": ("user", "address"),
    "no_id_string": ("address",),
    "quit": (),
    "pid_2_ip": ("pid", "address"),
    "pid_exit": ("pid",),
}
KEYS = [f"{half}_{kind}" for kind in FIELDS for half in ("msg", "map")]

_GROUP = r"\$(?:[1-9][0-9]?|\{[1-9][0-9]?\})"
_ITEM = rf"""{_GROUP}|"{_GROUP}"|\$pid2ip\{{\s*"?{_GROUP}"?\s*\}}|'[^']*'|"[^"$@]*\""""
_LIST = rf"(?:{_ITEM})(?:\s*,\s*(?:{_ITEM}))*"
_PUSH = rf"push(?:\s*@res\s*,\s*({_LIST})|\s*\(\s*@res\s*,\s*({_LIST})\s*\))\s*(?:;\s*|$)"


def read_pairs(lines: Iterable[Line], problems: Problems) -> list[LogPattern]:
    """The nth map of a kind belongs to its nth pattern, so a faulty half keeps its place."""
    halves: dict[str, list[Line]] = {key: [] for key in KEYS}
    for number, text in lines:
        name, rest = assignment(text) or ("", "")
        if name in halves:
            halves[name].append(Line(number, rest))
        elif name in specification():
            problems.warn(number, f"{name} is ignored here; expected it in SECTION OPTIONS")
        elif name:
            expected = problems.nearest(name, KEYS) or "msg_ or map_ before " + ", ".join(FIELDS)
            problems.warn(number, unexpected("unknown key", name, expected))
        else:
            # It may be a lost header or an exemption, so it is not contained.
            expected = "msg_KIND='PATTERN' or map_KIND='push @res,$1;'"
            problems.error(number, unexpected("bad SSHDLOG line", text, expected))
    pairs = [
        _pair(kind, message, mapping, problems)
        for kind in FIELDS
        for message, mapping in zip_longest(halves[f"msg_{kind}"], halves[f"map_{kind}"])
    ]
    return sorted(filter(None, pairs), key=lambda pair: pair.line)


def _pair(
    kind: str, message: Line | None, mapping: Line | None, problems: Problems
) -> LogPattern | None:
    pair, groups = None, 99
    if message:
        try:
            pair, groups = _pattern(kind, message, problems.stalls)
        except ValueError as fault:
            problems.error(message.number, f"{fault}; the pair is skipped", contained=True)
    if message and mapping:
        try:
            items = _items(kind, unescape(value_of(mapping.text).text).strip(), groups)
            return pair._replace(items=items) if pair else None
        except ValueError as fault:
            problems.warn(mapping.number, f"{fault}; the pair is skipped")
    elif alone := message or mapping:
        has, lacks = ("msg", "map") if message else ("map", "msg")
        problems.warn(alone.number, f"{has}_{kind} is skipped; expected a {lacks}_{kind} for it")
    return None


def _pattern(kind: str, line: Line, stalls: list[str]) -> tuple[LogPattern, int]:
    """The pair without its items, and the number of its groups."""
    written = value_of(line.text).text
    tree = patterns.tree_of(written)
    # A newline at the very end closes the last record, and opens no other.
    branches = [
        [*nodes[:-1], regex_tree.END] if nodes[1:] and nodes[-1] == regex_tree.NEWLINE else nodes
        for nodes in tree.branches
    ]
    records = regex_tree.newlines(regex_tree.Group("", branches))
    bare = records == 0
    if not bare:
        branches = [
            [regex_tree.NEWLINE, *nodes[1:]] if nodes and nodes[0] == regex_tree.START else nodes
            for nodes in branches
        ]
    tree = regex_tree.Group("", branches)
    anchored = regex_tree.begins_with(tree, regex_tree.START if bare else regex_tree.NEWLINE)
    records = regex_tree.newlines(tree) + (bare or not anchored)
    if records > MOST_RECORDS:
        raise unexpected("too many \\n in", written, f"at most {MOST_RECORDS} records")
    compiled = patterns.compile_tree(tree, written, stalls, patterns.LONGEST_TEXT * records)
    return LogPattern(line.number, kind, compiled, (), records, bare, anchored), compiled.groups


def _items(kind: str, text: str, groups: int) -> list[MapItem]:
    items: list[MapItem] = []
    at = 0
    while at < len(text):
        push = re.compile(_PUSH).match(text, at)
        if not push:
            expected = "push @res,X; where X is $1, $pid2ip{$1} or a quoted word"
            raise unexpected(f"bad map_{kind}", text, expected)
        items += map(_item, re.findall(_ITEM, push[1] or push[2]))
        at = push.end()
    fields = FIELDS[kind]
    if len(items) < len(fields):
        raise unexpected(f"too few values in map_{kind}", text, f"the {', then the '.join(fields)}")
    highest = max((item.group or 0 for item in items), default=0)
    if highest > groups:
        raise ValueError(
            f"map_{kind} {shown(text)} uses ${highest}; its pattern has {groups} groups"
        )
    return items[: len(fields) or None]


def _item(text: str) -> MapItem:
    group = None if text[0] == "'" else re.search(r"\$\{?([0-9]+)", text)
    if group:
        return MapItem(int(group[1]), by_pid=text.startswith("$pid2ip"))
    return MapItem(None, text[1:-1])
