"""`list`."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from typing import Any

from sshdfilter.commands import common
from sshdfilter.text import show_duration


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--allowed", action="store_true", help="list what `allow` has exempted")
    parser.epilog = "examples:\n  sshdfilter list\n  sshdfilter list --json"


def _lines(rows: list[dict[str, Any]], allowed: bool) -> Iterator[str]:
    table: list[tuple[str, ...]] = [("ADDRESS", "LEFT", *(() if allowed else ("RULE", "REASON")))]
    for row in rows:
        more = () if allowed else (row["rule"], row["reason"])
        table.append((row["address"], show_duration(row["seconds_left"]), *more))
    nothing = "nothing is allowed by hand" if allowed else "nothing is blocked"
    yield from common.columns(table) if rows else [nothing]


def run(arguments: argparse.Namespace) -> int:
    rows = common.ask(arguments, "list", allowed=arguments.allowed)["rows"]
    common.show(arguments, rows, _lines(rows, arguments.allowed))
    return 0
