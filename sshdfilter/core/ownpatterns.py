"""A rulebook's own SSHDLOG patterns and maps, at run time."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from itertools import islice
from typing import NamedTuple, TypeVar

from sshdfilter.core.config import LogPattern
from sshdfilter.core.patterns import IGNORE, LOGIN, PASSWORD, SILENT, Fields, Pattern

K = TypeVar("K")
V = TypeVar("V")

MOST_PIDS = 2000

_ROLES = {
    "invalid": PASSWORD,
    "failed_valid": PASSWORD,
    "accepted_user": LOGIN,
    "no_id_string": SILENT,
}
_LINE_ENDS = {ord("\n"): "\\n", ord("\r"): "\\r"}


class Reading(NamedTuple):
    pattern: Pattern
    fields: Fields
    anchored: bool  # the match began where a record does


class OwnPatterns:
    def __init__(
        self, pairs: Sequence[LogPattern], address_of: Callable[[int], str | None]
    ) -> None:
        """`address_of` answers for a pid that no `msg_pid_2_ip` has mapped."""
        self._pairs = [
            (pair, Pattern(f"msg_{pair.key} on line {pair.line}", _ROLES.get(pair.key, IGNORE)))
            for pair in pairs
        ]
        self._address_of = address_of
        self._depth = max(pair.records for pair in pairs) - 1
        self.addresses: dict[str, str] = {}
        # By pid, since the records of other connections come in between.
        self._earlier: dict[int | None, list[str]] = {}

    def remember(self, text: str, pid: int | None) -> list[str]:
        """Adds a record to its process's latest, and returns them all."""
        # A line end that a client sent must not pass for the start of a record.
        records = [*self._earlier.pop(pid, ()), text.translate(_LINE_ENDS)]
        if self._depth:
            _put(self._earlier, pid, records[-self._depth :])
        return records

    def interrupt(self, pid: int | None) -> None:
        """A record that these patterns may not see has come between."""
        self._earlier.pop(pid, None)

    def read(self, text: str, pid: int | None) -> Reading | None:
        records = self.remember(text, pid)
        for pair, pattern in self._pairs:
            window = ("" if pair.bare else "\n") + "\n".join(records[-pair.records :])
            found = pair.pattern.search(window)
            # A match within the earlier records has been acted on already.
            if found and found.end() > len(window) - len(records[-1]):
                start = found.start()
                anchored = start == 0 or "\n" in window[start - 1 : start + 1]
                return Reading(pattern, self._apply(pair, found), anchored)
        return None

    def _apply(self, pair: LogPattern, found: re.Match[str]) -> Fields:
        values = []
        for group, literal, by_pid in pair.items:
            value = literal if group is None else found[group] or ""
            values.append(self._mapped(value) if by_pid else value)
        first, second = (*values, "", "")[:2]
        if pair.key == "pid_2_ip":
            _put(self.addresses, first, second)
        elif pair.key == "pid_exit":
            self.addresses.pop(first, None)
        elif pair.key == "no_id_string":
            return first or None, None, None, None
        elif pair.key in _ROLES:
            return second or None, None, first, "" if pair.key == "invalid" else None
        return None, None, None, None

    def _mapped(self, pid: str) -> str:
        if pid in self.addresses:
            return self.addresses[pid]
        return (self._address_of(int(pid)) or "") if re.fullmatch("[0-9]{1,10}", pid) else ""


def _put(table: dict[K, V], key: K, value: V) -> None:
    table.pop(key, None)
    table[key] = value
    if len(table) > MOST_PIDS:
        for old in list(islice(table, MOST_PIDS // 10)):
            del table[old]
