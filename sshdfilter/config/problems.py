"""Collects what is wrong with a rulebook, and words it."""

from __future__ import annotations

import re
from collections.abc import Iterable

from sshdfilter.core.config import Problem
from sshdfilter.text import escape

MOST = 1000
_SECRET = re.compile(r"(?is)(://|password\W).+|:[^\s:@\\]+@.+")


def shown(value: str) -> str:
    """A value as a message quotes it: short, printable, and without a password."""
    public = _SECRET.sub(lambda found: f"{found[1] or ':'}...", value[:400])
    return f'"{escape(public[:77] + "..." if len(public) > 80 else public)}"'


def unexpected(what: str, value: str, expected: str) -> ValueError:
    return ValueError(f"{what} {shown(value)}; expected {expected}")


class Problems:
    def __init__(self, path: str, stalls: list[str] | None = None) -> None:
        self.path = path
        self.stalls = [] if stalls is None else stalls  # for `Config.stalls`
        self._found: list[Problem] = []
        self._beyond: Problem | None = None  # the gravest of those past MOST

    def add(self, problem: Problem) -> None:
        if len(self._found) < MOST:
            self._found.append(problem)
        elif self._beyond is None or _gravity(problem) > _gravity(self._beyond):
            self._beyond = problem

    def error(self, line: int, message: object, contained: bool = False) -> None:
        self.add(Problem(self.path, line, str(message), True, contained))

    def warn(self, line: int, message: object) -> None:
        self.add(Problem(self.path, line, str(message), error=False))

    @property
    def hopeless(self) -> bool:
        """Whether reading on could change neither the verdict nor what is shown."""
        return self._beyond is not None and _gravity(self._beyond) == (True, True)

    def nearest(self, word: str, names: Iterable[str], cutoff: float = 0.6) -> str | None:
        if self._beyond:
            return None  # no one will read it, and the search is slow
        from difflib import get_close_matches

        return next(iter(get_close_matches(word[:64], list(names), 1, cutoff)), None)

    def in_order(self) -> list[Problem]:
        found = sorted(self._found, key=lambda each: (each.path != self.path, each.path, each.line))
        if self._beyond:
            message = f"{self._beyond.message} (other problems past the first {MOST} are not shown)"
            found.append(self._beyond._replace(message=message))
        return found


def _gravity(problem: Problem) -> tuple[bool, bool]:
    return problem.error, not problem.contained
