"""What the commands that talk to the daemon share."""

from __future__ import annotations

import argparse
import json
import sys
from collections.abc import Iterable, Sequence

from sshdfilter import config as rulebooks
from sshdfilter.addresses import parse_network
from sshdfilter.core.config import SSH, Config
from sshdfilter.errors import Fault, UsageFault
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


def add_service(parser: argparse.ArgumentParser, default: str = SSH) -> None:
    parser.add_argument(
        "--service", metavar="NAME", help=f"ssh, or a service that is on (default: {default})"
    )


def services_of(arguments: argparse.Namespace) -> list[Config]:
    """Enough of the rulebook to find the daemon: for the service named, or for each, SSH first."""
    config = rulebooks.load(arguments.config, options_only=True)
    # One that cannot be read names no chain.
    unread = [problem for problem in config.problems if problem.error and not problem.line]
    if unread and arguments.config:
        raise Fault(str(unread[0]))
    services = {config.service: config, **config.services}
    name = getattr(arguments, "service", None)
    if name is None:
        return list(services.values())
    # fail2ban's jail for SSH is called sshd.
    chosen = config if name.lower() == "sshd" else services.get(name.lower())
    if chosen is None:
        on = " or ".join(services)
        raise UsageFault(f"the service '{name}' is not on in {config.path}; expected {on}")
    return [chosen]


def one_service(arguments: argparse.Namespace) -> Config:
    """For the service named, or else for SSH."""
    return services_of(arguments)[0]


def show(arguments: argparse.Namespace, answer: object, lines: Iterable[str]) -> None:
    """Prints the JSON or the lines, which may hold foreign text."""
    if arguments.json:
        print(json.dumps(answer))
    else:
        sys.stdout.writelines(f"{escape(line)}\n" for line in lines)


def warn(message: str) -> None:
    print(f"sshdfilter: warning: {escape(message)}", file=sys.stderr)


def columns(rows: Sequence[Sequence[str]]) -> list[str]:
    """Lined up without a library's table, which takes longer to load than a command may run."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
