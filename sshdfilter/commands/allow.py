"""`allow ADDRESS... [TIME]`."""

from __future__ import annotations

import argparse
from collections.abc import Iterator

from sshdfilter.commands import changes, common, targets
from sshdfilter.control.server import Answer
from sshdfilter.core.decisions import lasting
from sshdfilter.daemon.access import Ask

_EXAMPLES = """examples:
  sshdfilter allow 192.0.2.9 8h
  sshdfilter allow 192.0.2.9 2001:db8:1::/48"""


def configure(parser: argparse.ArgumentParser) -> None:
    targets.add_with_time(parser, "such as 8h or 30d (default: until disallow)")
    parser.add_argument("--force", action="store_true", help="even if it is allowed for longer")
    common.add_service(parser, "all")
    parser.epilog = _EXAMPLES


def run(arguments: argparse.Namespace) -> int:
    # Left out unless given: a daemon from before an upgrade would refuse the lock-out recipe.
    force = {"force": True} if arguments.force else {}

    def change(ask: Ask) -> Iterator[Answer]:
        return (ask("allow", entries=batch, **force) for batch in changes.entries(arguments))

    def describe(answer: Answer) -> Iterator[str]:
        yield from changes.unblocked(answer)
        kept = {row["address"] for row in answer.get("kept", ())}
        for row in answer["allowed"]:
            if row["address"] in kept:
                yield changes.stays(row, "allowed", arguments.time)
            else:
                yield f"allowed {row['address']} {lasting(arguments.time)}"
        for network in answer.get("still_blocked", ()):
            yield f"the rest of {network} stays blocked"

    outcome = changes.Outcome(common.services_of(arguments), change)
    lines = outcome.lines(describe) + outcome.pardon(arguments.addresses)
    return outcome.conclude(arguments, lines)
