"""`list`."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from sshdfilter.commands import common
from sshdfilter.core.config import Config
from sshdfilter.daemon import access
from sshdfilter.errors import Fault
from sshdfilter.text import show_duration, show_rule, show_time

Row = dict[str, Any]
Columns = Mapping[str, Callable[[Row], str]]

_HOLES_SHOWN = 3
_EXAMPLES = """examples:
  sshdfilter list
  sshdfilter list --service dovecot --json"""


def _reason(row: Row) -> str:
    holes = row.get("except", ())
    more = f" and {len(holes) - _HOLES_SHOWN} more" if len(holes) > _HOLES_SHOWN else ""
    but = f"; except {', '.join(holes[:_HOLES_SHOWN])}{more}" if holes else ""
    return f"{row['reason']}{but}"


_ALLOWED: Columns = {
    "ADDRESS": lambda row: row["address"],
    "SERVICE": lambda row: row["service"],
    "LEFT": lambda row: show_duration(row["seconds_left"]),
}
_BLOCKS: Columns = {
    **_ALLOWED,
    "SINCE": lambda row: show_time(row.get("since")),
    "RULE": lambda row: show_rule(row["rule"]),  # `explain` and --json have it whole
    "REASON": _reason,
}
_FEEDS: Columns = {
    "FEED": lambda row: row["name"],
    "SERVICE": lambda row: row["service"],
    "ENTRIES": lambda row: f"{row['entries']:,}",
    "FETCHED": lambda row: show_time(row["fetched"]),
    "URL": lambda row: row["url"],
    "LAST TRY": lambda row: row["fault"] or "good",
}


def configure(parser: argparse.ArgumentParser) -> None:
    other = parser.add_mutually_exclusive_group()
    other.add_argument("--allowed", action="store_true", help="list what `allow` has exempted")
    other.add_argument("--feeds", action="store_true", help="list the feeds of `import --feed`")
    common.add_service(parser, "all")
    parser.epilog = _EXAMPLES


def _rows(config: Config, arguments: argparse.Namespace) -> Sequence[Row]:
    if arguments.feeds:
        from sshdfilter.blocklists import subscriptions

        return [feed.row(name) for name, feed in subscriptions.load(config.options).items()]
    return list(access.ask(config, "list", allowed=arguments.allowed)["rows"])


def _lines(rows: list[Row], arguments: argparse.Namespace, several: bool) -> Iterator[str]:
    columns, nothing = _BLOCKS, "nothing is blocked"
    if arguments.allowed:
        columns, nothing = _ALLOWED, "nothing is allowed by hand"
    elif arguments.feeds:
        columns, nothing = _FEEDS, "there are no feeds"
    shown = {title: cell for title, cell in columns.items() if several or title != "SERVICE"}
    table = [list(shown), *([cell(row) for cell in shown.values()] for row in rows)]
    yield from common.columns(table) if rows else [nothing]


def run(arguments: argparse.Namespace) -> int:
    services = common.services_of(arguments)
    rows: list[Row] = []
    faults = []
    for config in services:
        try:
            rows += ({**row, "service": config.service} for row in _rows(config, arguments))
        except Fault as fault:
            faults.append(f"{config.service}: {fault}" if len(services) > 1 else str(fault))
    if rows or not faults:
        common.show(arguments, rows, _lines(rows, arguments, len(services) > 1))
    if faults:
        raise Fault("\n".join(faults))
    return 0
