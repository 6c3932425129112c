"""`delist ADDRESS`."""

from __future__ import annotations

import argparse

from sshdfilter.commands import common


def configure(parser: argparse.ArgumentParser) -> None:
    common.add_target(parser)
    parser.epilog = "example:\n  sshdfilter delist 192.0.2.9"


def run(arguments: argparse.Namespace) -> int:
    answer = common.ask(arguments, "delist", address=arguments.address)
    done = f"forgot all about {arguments.address}"
    return common.conclude(arguments, answer, [*common.unblocked(answer), done])
