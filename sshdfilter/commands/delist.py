"""`delist ADDRESS...`."""

from __future__ import annotations

import argparse

from sshdfilter.commands import changes, common, targets


def configure(parser: argparse.ArgumentParser) -> None:
    targets.add(parser)
    common.add_service(parser, "all")
    parser.epilog = "example:\n  sshdfilter delist 192.0.2.9"


def run(arguments: argparse.Namespace) -> int:
    outcome, asked = changes.for_each_address(arguments, "delist")
    done = [f"forgot all about {each}" for each in asked["addresses"]]
    lines = outcome.lines(lambda answer: [*changes.unblocked(answer), *done])
    lines += outcome.pardon(asked["addresses"])
    return outcome.conclude(arguments, lines, asked)
