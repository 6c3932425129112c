"""`block ADDRESS [TIME]`."""

from __future__ import annotations

import argparse

from sshdfilter.commands import common
from sshdfilter.core.decisions import lasting


def configure(parser: argparse.ArgumentParser) -> None:
    common.add_target(parser, "such as 90, 10m, 3h or 5d (default: forever)")
    parser.add_argument(
        "--force", action="store_true", help="even if it is exempt, or this SSH session's address"
    )
    parser.epilog = "examples:\n  sshdfilter block 192.0.2.9 3h\n  sshdfilter block 198.51.100.0/24"


def run(arguments: argparse.Namespace) -> int:
    entry = {"address": arguments.address, "seconds": arguments.time}
    answer = common.ask(arguments, "block", entries=[entry], force=arguments.force)
    done = f"blocked {arguments.address} {lasting(arguments.time)}"
    return common.conclude(arguments, answer, [done])
