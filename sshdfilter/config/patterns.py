"""Compiles a rulebook's patterns so that none can stall the daemon.

A pattern whose shape proves it quick is handed out plain. Any other runs against a limit on
processor time, which a loaded machine does not use up.
"""

from __future__ import annotations

import gc
import re
import signal

from sshdfilter.config import perl
from sshdfilter.config.problems import shown
from sshdfilter.core import regex_tree
from sshdfilter.core.rulebook import Matcher

LIMIT = 0.02  # seconds of processor time for one search
LONGEST_ADDRESS = 45
LONGEST_TEXT = 65536
_FEW_STEPS = 500_000
_SOME_MATCH = re.match("", "")


class _OutOfTime(Exception):
    pass


class _Timer:
    """Interrupts `re`, which looks for signals as it backtracks. For the main thread only."""

    def __init__(self) -> None:
        self._installed = False
        self._running = False

    def _ring(self, *_: object) -> None:
        if self._running:
            self._running = False
            raise _OutOfTime

    def matches(self, pattern: re.Pattern[str], text: str) -> bool:
        if not self._installed:
            signal.signal(signal.SIGVTALRM, self._ring)
            self._installed = True
        # A pattern must not be blamed for the time that a collection takes.
        collecting = gc.isenabled()
        gc.disable()
        try:
            self._running = True
            signal.setitimer(signal.ITIMER_VIRTUAL, LIMIT)
            return pattern.match(text) is not None
        finally:
            self._running = False
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)
            if collecting:
                gc.enable()


_timer = _Timer()


class Guarded:
    """After a time-out, texts nearly as long are given up at once, and short ones still tried.

    So a client can neither burn the limit over and over nor turn a rule off for ordinary names.
    """

    def __init__(
        self, compiled: re.Pattern[str], lead: str, written: str, doubt: bool, stalls: list[str]
    ) -> None:
        self.pattern = compiled.pattern
        self.groups = compiled.groups
        self._compiled = compiled
        # One long match, as older Pythons look for no signal between the many tries of a search.
        self._trial = re.compile(f"(?s:.*?)(?:{self.pattern})", re.ASCII)
        self._lead = lead
        self._stalls = stalls
        self._written = written
        self._in_doubt = _SOME_MATCH if doubt else None
        self._longest = regex_tree.UNBOUNDED

    def search(self, text: str, /) -> re.Match[str] | None:
        if self._lead not in text:
            return None
        if len(text) > self._longest:
            return self._in_doubt
        try:
            found = _timer.matches(self._trial, text)
        except _OutOfTime:
            self._longest = len(text) * 3 // 4 - 1
            verdict = "a match" if self._in_doubt else "no match"
            self._stalls.append(
                f"the pattern {shown(self._written)} ran out of time; text of more than "
                f"{self._longest} characters now counts as {verdict}: simplify its repeats"
            )
            return self._in_doubt
        return self._compiled.search(text) if found else None


class BadPattern(ValueError):
    def __init__(self, written: str, why: object) -> None:
        super().__init__(f"bad pattern {shown(written)}: {why}; expected a Perl regular expression")


def tree_of(written: str, flags: str = "") -> regex_tree.Group:
    try:
        return perl.parse(written, flags)
    except ValueError as fault:
        raise BadPattern(written, fault) from None


def compile_tree(
    tree: regex_tree.Group,
    written: str,
    stalls: list[str],
    longest: int = LONGEST_TEXT,
    doubt: bool = False,
) -> re.Pattern[str] | Guarded:
    """For texts of up to `longest` characters. With `doubt`, a time-out counts as a match."""
    try:
        compiled = re.compile(regex_tree.source(tree), re.ASCII)
        if regex_tree.most_steps(tree, longest) <= _FEW_STEPS:
            return compiled
        return Guarded(compiled, regex_tree.lead(tree), written, doubt, stalls)
    except (re.error, OverflowError, RuntimeError) as fault:
        raise BadPattern(written, getattr(fault, "msg", "it is too large")) from None


def for_names(written: str, stalls: list[str]) -> Matcher:
    """A name is one value even with a newline in it, so `.` matches that too."""
    return compile_tree(tree_of(written, "s"), written, stalls)


def for_sanitise(written: str, stalls: list[str]) -> Matcher:
    """Matches where removing the pattern would change a name, so never for matching nothing."""
    tree = tree_of(written or "(?!)", "s")
    only = tree.branches[0][0] if [len(branch) for branch in tree.branches] == [1] else None
    if isinstance(only, regex_tree.Repeat) and only.low == 0 < only.high:
        tree = regex_tree.Group("", [[only._replace(low=1)]])
    compiled = compile_tree(tree, written, stalls)
    if compiled.search(""):
        raise ValueError("a pattern that needs a character to match, such as '[^-a-zA-Z0-9_]'")
    return compiled
