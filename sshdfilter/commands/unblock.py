"""`unblock ADDRESS`."""

from __future__ import annotations

import argparse

from sshdfilter.commands import common


def configure(parser: argparse.ArgumentParser) -> None:
    common.add_target(parser)
    parser.epilog = "example:\n  sshdfilter unblock 192.0.2.9"


def run(arguments: argparse.Namespace) -> int:
    answer = common.ask(arguments, "unblock", address=arguments.address)
    nothing = [f"{arguments.address} was not blocked; its count is cleared"]
    return common.conclude(arguments, answer, common.unblocked(answer) or nothing)
