"""The tree of a regular expression, and what can be told from its shape."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Union

UNBOUNDED = 1 << 30
_HUGE = 1e30


class Atom(NamedTuple):
    """One character, an assertion, or a back reference."""

    source: str  # for Python
    width: int = 1  # 0 for an assertion, UNBOUNDED for a back reference
    literal: str = ""  # the character, if only one will do


class Group(NamedTuple):
    opening: str  # such as `(` or `(?=`; empty for the pattern as a whole
    branches: Sequence[Sequence[Node]]


class Repeat(NamedTuple):
    node: Node
    low: int
    high: int
    lazy: bool = False


Node = Union[Atom, Group, Repeat]

START = Atom("^", 0)
# Perl's `$` also matches before a last newline, and "root\n" is not root.
END = Atom(r"\Z", 0)
NEWLINE = Atom(r"\n", 1, "\n")

PLAIN_GROUPS = ("", "(", "(?:")

_SIGNS = {(0, 1): "?", (0, UNBOUNDED): "*", (1, UNBOUNDED): "+"}


def source(node: Node) -> str:
    """The pattern as Python writes it."""
    if isinstance(node, Atom):
        return node.source
    if isinstance(node, Group):
        body = "|".join("".join(map(source, branch)) for branch in node.branches)
        return f"{node.opening}{body})" if node.opening else body
    bounds = f"{{{node.low},{'' if node.high == UNBOUNDED else node.high}}}"
    return source(node.node) + _SIGNS.get((node.low, node.high), bounds) + "?" * node.lazy


def begins_with(node: Node, atom: Atom) -> bool:
    if isinstance(node, Group) and node.opening in PLAIN_GROUPS:
        return all(branch and begins_with(branch[0], atom) for branch in node.branches)
    return node == atom


def lead(tree: Group) -> str:
    """Text that every match starts with."""
    text = ""
    for node in tree.branches[0] if len(tree.branches) == 1 else ():
        if isinstance(node, Atom) and node.literal:
            text += node.literal
        elif node != START:
            break
    return text


def newlines(node: Node) -> int:
    """The most literal newlines that a match holds."""
    if isinstance(node, Atom):
        return int(node.literal == "\n")
    if isinstance(node, Group):
        return max(sum(map(newlines, branch)) for branch in node.branches)
    return newlines(node.node) * node.high


def most_steps(tree: Group, length: int) -> float:
    """An upper bound on the work of a backtracking search through text of this length."""
    steps = _work(tree, length)[1]
    if all(branch and branch[0] == START for branch in tree.branches):
        return steps + length * len(tree.branches)
    return steps * (length + 1)


def _work(node: Node, length: int) -> tuple[float, float]:
    """The ways in which a node can match at one place, and the steps to try them all."""
    if isinstance(node, Atom):
        return 1, max(1, min(node.width, length))
    if isinstance(node, Group):
        works = [_work_in_turn(branch, length) for branch in node.branches]
        return sum(ways for ways, _ in works), 1 + sum(steps for _, steps in works)
    ways, steps = _work(node.node, length)
    # Only the compulsory turns can match nothing.
    turns = min(node.high, node.low + length + 1)
    if ways > 1 and (turns > 16 or ways > 1e6):
        return _HUGE, _HUGE
    paths = min(_HUGE, ways**turns)
    return paths * (turns - node.low + 1), paths * (turns + 1) * steps


def _work_in_turn(nodes: Sequence[Node], length: int) -> tuple[float, float]:
    ways, steps = 1.0, 0.0
    for node in nodes:
        its_ways, its_steps = _work(node, length)
        ways, steps = min(_HUGE, ways * its_ways), min(_HUGE, steps + ways * its_steps)
    return ways, steps
