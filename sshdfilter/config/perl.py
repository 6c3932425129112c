"""Parses a Perl regular expression into a tree of its Python equivalents.

Nothing is passed through unread, so no form can quietly mean something else to Python.
Flags are applied to each atom, which leaves the result free of global ones.
"""

from __future__ import annotations

import re
import sys

from sshdfilter.config import charsets
from sshdfilter.core.regex_tree import END, START, UNBOUNDED, Atom, Group, Node, Repeat

DEEPEST = 32
MOST_REPEATS = 65534
# Python takes milliseconds to compile each range that spans much of Unicode.
MOST_VAST_RANGES = 16

_QUOTING = re.compile(r"(?s)\\Q(.*?)(?:\\E|\Z)|\\E|(\\.)")
_COMMENT = re.compile(r"(?:\(\?#[^)]*\))*")
_COMMENT_OR_SPACE = re.compile(r"(?:\(\?#[^)]*\)|\s|#.*)*")
_QUANTIFIER = re.compile(r"([*+?]|\{(?=,?[0-9])([0-9]*)(?:(,)([0-9]*))?\})([?+]?)")
_FLAGS = re.compile(r"\(\?(\^?)([adimsx]*)(?:-([imsx]*))?([:)])")
_OPENING = re.compile(r"""\((?:\?(?:P?<(\w+)>|'(\w+)'|([=!>]|<[=!]))|(?![?*]))""")
_REFERENCE = re.compile(
    r"\\([1-9])(?![0-9])|\\g(-?[0-9]+)|\\[gk]\{(-?\w+)\}|\\k<(\w+)>|\\k'(\w+)'|\(\?P=(\w+)\)"
)
_TWO_DIGITS = re.compile(r"\\([1-9][0-9])(?![0-9])")
_BOUNDS = {"*": (0, UNBOUNDED), "+": (1, UNBOUNDED), "?": (0, 1)}
_ESCAPES: dict[str, Node] = {
    "A": START,
    "z": END,
    "Z": Atom(r"(?=\n?\Z)", 0),
    "b": Atom(r"\b", 0),
    "B": Atom(r"(?!\b)", 0),  # Python's own fails on empty text
    "K": Atom("(?:)", 0),  # it moves the start of the whole match, which no map can ask for
    "N": Atom(r"[^\n]"),
    "R": Atom(r"(?:\r\n|(?!\r\n)[\n-\r])"),
}


def parse(text: str, flags: str = "") -> Group:
    """Raises ValueError, which says what cannot be read."""
    return _Parser(_QUOTING.sub(_unquoted, text)).whole(set(flags))


def _unquoted(found: re.Match[str]) -> str:
    return found[2] or re.sub(r"(?a)\W", r"\\\g<0>", found[1] or "")


def _atomic(branches: list[list[Node]]) -> Group:
    if sys.version_info < (3, 11):
        raise ValueError("possessive repeats and (?>...) need Python 3.11")
    return Group("(?>", branches)


def _cased(source: str, flags: set[str]) -> str:
    return f"(?i:{source})" if "i" in flags else source


class _Parser:
    def __init__(self, text: str) -> None:
        self._text = text
        self._at = 0
        self._groups = 0
        self._names: dict[str, int] = {}
        self._vast = 0

    def whole(self, flags: set[str]) -> Group:
        branches = self._branches(flags, 0)
        if self._at < len(self._text):
            raise ValueError("a ) was never opened")
        return Group("", branches)

    def _take(self, form: re.Pattern[str]) -> re.Match[str] | None:
        found = form.match(self._text, self._at)
        if found:
            self._at = found.end()
        return found

    def _branches(self, flags: set[str], depth: int) -> list[list[Node]]:
        if depth > DEEPEST:
            raise ValueError(f"its groups nest more than {DEEPEST} deep")
        branches: list[list[Node]] = [[]]
        while True:
            self._take(_COMMENT_OR_SPACE if "x" in flags else _COMMENT)
            sign = self._text[self._at : self._at + 1]
            if sign in ("", ")"):
                return branches
            if sign == "|":
                self._at += 1
                branches.append([])
            elif sign in "*+?{" and (branches[-1] or sign != "{") and self._repeat(branches[-1]):
                continue
            elif node := self._reference(flags) or self._node(sign, flags, depth):
                branches[-1].append(node)

    def _repeat(self, branch: list[Node]) -> bool:
        found = self._take(_QUANTIFIER)
        if not found:
            return False
        if not branch or isinstance(branch[-1], Repeat):
            raise ValueError(f"{found[1]} has nothing to repeat")
        sign, least, comma, most, mood = found.groups()
        if any(
            len(digits) > 9 or int(digits or 0) > MOST_REPEATS for digits in (least, most) if digits
        ):
            raise ValueError(f"{sign[:20]} repeats more than {MOST_REPEATS} times")
        low, high = _BOUNDS.get(sign) or (
            int(least or 0),
            int(most or UNBOUNDED) if comma else int(least),
        )
        if low > high:
            raise ValueError(f"{sign} runs backwards")
        node = branch.pop()
        if isinstance(node, Atom) and node.width == 0:
            node = Group("(?:", [[node]])
        repeat = Repeat(node, low, high, mood == "?")
        branch.append(_atomic([[repeat]]) if mood == "+" else repeat)
        return True

    def _reference(self, flags: set[str]) -> Atom | None:
        wide = _TWO_DIGITS.match(self._text, self._at)
        # Perl reads `\12` as octal until it has seen twelve groups.
        found = self._take(_TWO_DIGITS if wide and int(wide[1]) <= self._groups else _REFERENCE)
        if not found:
            return None
        name = found[found.lastindex or 0]
        number = int(name) if re.fullmatch(r"-?[0-9]{1,4}", name) else self._names.get(name, 0)
        if number < 0:
            number += self._groups + 1
        if not 0 < number <= min(self._groups, 99):
            raise ValueError(f"{found[0][:20]} refers to no earlier group")
        return Atom(_cased(f"(?:\\{number})", flags), UNBOUNDED)

    def _node(self, sign: str, flags: set[str], depth: int) -> Node | None:
        if sign == "(":
            return self._group(flags, depth)
        if sign == "[":
            source, self._at, vast = charsets.class_at(self._text, self._at)
            self._vast += vast
            if self._vast > MOST_VAST_RANGES:
                raise ValueError(f"more than {MOST_VAST_RANGES} ranges reach far beyond ASCII")
            return Atom(_cased(source, flags))
        if sign in "^$.":
            self._at += 1
            if sign == ".":
                return Atom("(?s:.)" if "s" in flags else ".")
            if "m" in flags:
                return Atom(r"(?:^|(?<=\n)(?!\Z))" if sign == "^" else "(?m:$)", 0)
            return START if sign == "^" else END
        if sign == "\\" and (node := self._escape()):
            return node
        character, self._at = charsets.character_at(self._text, self._at)
        if "i" in flags and character.isalpha():
            return Atom(_cased(character, flags))
        return Atom(charsets.quoted(character), 1, character)

    def _escape(self) -> Node | None:
        """An escape that stands for more than one certain character."""
        letter = self._text[self._at + 1 : self._at + 2]
        braced = self._text.startswith("{", self._at + 2)
        if letter in ("N", "b", "B") and braced and not _QUANTIFIER.match(self._text, self._at + 2):
            return None
        node = _ESCAPES.get(letter)
        if letter and letter in charsets.CLASS_LETTERS:
            node = Atom(charsets.shorthand(letter))
        if node:
            self._at += 2
        return node

    def _group(self, flags: set[str], depth: int) -> Group | None:
        """None for `(?i)` and its like, which change `flags` for the rest of their group."""
        if change := self._take(_FLAGS):
            reset, on, off, end = change.groups("")
            if end == ")" and _QUANTIFIER.match(self._text, self._at):
                raise ValueError(f"{change[0][:20]} cannot be repeated")
            inner = flags if end == ")" else set(flags)
            inner.difference_update("imsx" * len(reset))
            inner.update(on)
            inner.difference_update(off)
            return Group("(?:", self._body(inner, depth)) if end == ":" else None
        found = self._take(_OPENING)
        if not found:
            raise ValueError(f"{self._text[self._at : self._at + 3]}...) cannot be translated")
        if found[3] == ">":
            return _atomic(self._body(set(flags), depth))
        if found[3]:
            return Group(found[0], self._body(set(flags), depth))
        self._groups += 1
        self._names.setdefault(found[1] or found[2] or "", self._groups)
        return Group("(", self._body(set(flags), depth))

    def _body(self, flags: set[str], depth: int) -> list[list[Node]]:
        branches = self._branches(flags, depth + 1)
        if self._at == len(self._text):
            raise ValueError("a ( is never closed")
        self._at += 1
        return branches
