"""A summary's facts as tables of safe text, for the terminal and the page alike."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any, NamedTuple

from sshdfilter.text import escape, show_duration, show_time

NOTHING = "No guess, probe, login or block is on record."
_INEXACT = (
    "There were too many addresses or names to keep them all. Guesses, probes, logins and blocks "
    "are exact in total; the other figures are lower bounds."
)


def _show_text(text: str) -> str:
    return escape(text) if text.strip(" ") else f'"{text}"'


def _show_number(number: int) -> str:
    return f"{number:,}"


class Column(NamedTuple):
    heading: str
    field: str
    show: Callable[[Any], str] = _show_number

    @property
    def is_text(self) -> bool:
        return self.show in (_show_text, escape)


class Table(NamedTuple):
    title: str
    columns: tuple[Column, ...]
    rows: list[list[str]]
    note: str = ""


_ADDRESS = Column("Address", "address", _show_text)
_GUESSES = Column("Guesses", "guesses")
_PROBES = Column("Probes", "probes")
_LOGINS = Column("Logins", "logins")
_BLOCKS = Column("Blocks", "blocks")
_LONGEST = Column("Longest", "longest", show_duration)
_LAST = Column("Last seen", "last", show_time)

_TOTALS = (
    _GUESSES,
    _PROBES,
    _LOGINS,
    _BLOCKS,
    Column("Sources", "sources"),
    Column("Names", "names"),
)
_BLOCKED = (
    _ADDRESS,
    Column("Since", "since", show_time),
    Column("Left", "seconds_left", show_duration),
    Column("Why", "reason", escape),
)
_SERVICES = (Column("Service", "service", _show_text), _GUESSES, _LOGINS, _BLOCKS)
_RANKINGS = {
    "sources": ("Top sources", (_ADDRESS, _GUESSES, _PROBES, _LOGINS, _LAST)),
    "names": ("Top names", (Column("Name", "user", _show_text), _GUESSES)),
    "offenders": ("Repeat offenders", (_ADDRESS, _BLOCKS, _LONGEST, _LAST)),
    "rules": ("Blocks by rule", (Column("Rule", "rule", _show_text), _BLOCKS)),
}


def _table(title: str, columns: tuple[Column, ...], rows: list[Any], note: str = "") -> Table:
    cells = [[each.show(row[each.field]) for each in columns] for row in rows]
    return Table(title, columns, cells, note)


def span(facts: dict[str, Any]) -> str:
    zone = time.strftime("%Z", time.localtime(facts["last"]))
    return f"{show_time(facts['first'])} to {show_time(facts['last'])} {zone}"


def notes(facts: dict[str, Any]) -> list[str]:
    """What the report lacks, and why."""
    return [*map(escape, facts.get("notes", ())), *[_INEXACT] * (not facts["exact"])]


def totals(facts: dict[str, Any]) -> Table:
    return _table("Totals", _TOTALS, [facts["totals"]])


def blocked(facts: dict[str, Any]) -> list[Table]:
    """No table for a replay, or if they could not be read."""
    if not (now := facts.get("blocked")):
        return []
    note = "These are the latest. For all: sshdfilter list" * (now["total"] > len(now["latest"]))
    title = f"Blocked now{' for SSH' * bool(facts.get('services'))}: {now['total']:,}"
    return [_table(title, _BLOCKED, now["latest"], note)]


def services(facts: dict[str, Any]) -> list[Table]:
    rows, note = facts.get("services"), "For one in full: sshdfilter report --service NAME"
    return [_table("Other services", _SERVICES, rows, note)] if rows else []


def rankings(facts: dict[str, Any]) -> list[Table]:
    return [_table(*layout, facts[key]) for key, layout in _RANKINGS.items() if facts[key]]
