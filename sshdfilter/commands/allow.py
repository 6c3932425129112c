"""`allow ADDRESS [TIME]`."""

from __future__ import annotations

import argparse

from sshdfilter.commands import common
from sshdfilter.core.decisions import lasting


def configure(parser: argparse.ArgumentParser) -> None:
    common.add_target(parser, "such as 8h or 30d (default: until delist)")
    parser.epilog = "examples:\n  sshdfilter allow 192.0.2.9 8h\n  sshdfilter allow 2001:db8:1::/48"


def run(arguments: argparse.Namespace) -> int:
    entry = {"address": arguments.address, "seconds": arguments.time}
    answer = common.ask(arguments, "allow", entries=[entry])
    done = f"allowed {arguments.address} {lasting(arguments.time)}"
    return common.conclude(arguments, answer, [*common.unblocked(answer), done])
