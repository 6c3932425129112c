"""`disallow ADDRESS...`: undoes `allow`, and nothing else."""

from __future__ import annotations

import argparse
from collections.abc import Iterator

from sshdfilter.commands import changes, common, targets
from sshdfilter.control.server import Answer


def configure(parser: argparse.ArgumentParser) -> None:
    targets.add(parser)
    common.add_service(parser, "all")
    parser.epilog = "example:\n  sshdfilter disallow 192.0.2.9"


def _describe(answer: Answer) -> Iterator[str]:
    for each in answer["disallowed"]:
        yield f"{each} is no longer allowed"
    for each in answer["still_exempt"]:
        yield f"{each['address']} is still exempt, by {each['why']}"


def run(arguments: argparse.Namespace) -> int:
    outcome, asked = changes.for_each_address(arguments, "disallow")
    idle = changes.untouched(asked["addresses"], outcome.all("disallowed"))
    lines = [f"{each} has no entry in `list --allowed`" for each in idle]
    return outcome.conclude(arguments, lines + outcome.lines(_describe), asked)
