"""`block ADDRESS... [TIME]`, which is also called `ban`."""

from __future__ import annotations

import argparse
from collections.abc import Iterator

from sshdfilter.commands import changes, common, targets
from sshdfilter.control.server import Answer
from sshdfilter.core.decisions import lasting
from sshdfilter.daemon.access import Ask

_EXAMPLES = """examples:
  %(prog)s 192.0.2.9 3h
  %(prog)s 192.0.2.9 198.51.100.0/24
  %(prog)s --service dovecot 192.0.2.9 1d"""


def configure(parser: argparse.ArgumentParser) -> None:
    targets.add_with_time(parser, "such as 90, 10m, 3h or 5d (default: forever)")
    parser.add_argument(
        "--force",
        action="store_true",
        help="even if it is exempt, this SSH session's address, or blocked for longer",
    )
    common.add_service(parser)
    parser.epilog = _EXAMPLES


def run(arguments: argparse.Namespace) -> int:
    def change(ask: Ask) -> Iterator[Answer]:
        for batch in changes.entries(arguments):
            yield ask("block", entries=batch, force=arguments.force)

    def describe(answer: Answer) -> Iterator[str]:
        kept = {row["address"]: row for row in answer.get("kept", ())}
        for each in answer["blocked"]:
            if each in kept:
                yield changes.stays(kept[each], "blocked", arguments.time)
            else:
                yield f"blocked {each} {lasting(arguments.time)}"

    outcome = changes.Outcome([common.one_service(arguments)], change)
    return outcome.conclude(arguments, outcome.lines(describe))
