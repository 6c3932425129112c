"""What the commands that talk to the daemon share."""

from __future__ import annotations

import argparse
import json
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from sshdfilter import config as rulebooks
from sshdfilter.addresses import parse_network
from sshdfilter.core.config import Config
from sshdfilter.daemon import access
from sshdfilter.errors import Fault
from sshdfilter.text import escape, finite, parse_duration


def target(text: str) -> str:
    network = parse_network(text.strip())
    if network is None:
        raise argparse.ArgumentTypeError(
            f"'{escape(text)}' is not an address or a network such as 192.0.2.0/24"
        )
    return str(network)


def duration(text: str) -> int | None:
    try:
        return finite(parse_duration(text))
    except ValueError as expected:
        raise argparse.ArgumentTypeError(f"'{escape(text)}' is not {expected}") from None


def add_target(parser: argparse.ArgumentParser, time_help: str | None = None) -> None:
    parser.add_argument("address", metavar="ADDRESS", type=target, help="an address or a network")
    if time_help:
        parser.add_argument("time", metavar="TIME", type=duration, nargs="?", help=time_help)


def options_of(arguments: argparse.Namespace) -> Config:
    """Enough of the rulebook to find the daemon. One that cannot be read names no chain."""
    config = rulebooks.load(arguments.config, options_only=True)
    unread = [problem for problem in config.problems if problem.error and not problem.line]
    if unread and arguments.config:
        raise Fault(str(unread[0]))
    return config


def ask(arguments: argparse.Namespace, op: str, **details: Any) -> dict[str, Any]:
    return access.ask(options_of(arguments), op, **details)


def show(arguments: argparse.Namespace, answer: object, lines: Iterable[str]) -> None:
    """Prints the JSON or the lines, which may hold foreign text."""
    if arguments.json:
        print(json.dumps(answer))
    else:
        sys.stdout.writelines(f"{escape(line)}\n" for line in lines)


def columns(rows: Sequence[Sequence[str]]) -> list[str]:
    """Lined up without a library's table, which takes longer to load than a command may run."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def conclude(arguments: argparse.Namespace, answer: dict[str, Any], lines: list[str]) -> int:
    """Reports a change, and whatever kept it from being whole."""
    faults = [f"{each['address']} is refused: {each['why']}" for each in answer.get("refused", ())]
    if answer["fault"]:
        faults.append(f"the change is recorded, but the firewall failed: {answer['fault']}")
    if answer["unsaved"]:
        print(f"sshdfilter: warning: not stored: {escape(answer['unsaved'])}", file=sys.stderr)
    show(arguments, answer, [] if faults else lines)
    if faults:
        raise Fault("\n".join(faults))
    return 0


def unblocked(answer: dict[str, Any]) -> list[str]:
    return [f"unblocked {each}" for each in answer["unblocked"]]
