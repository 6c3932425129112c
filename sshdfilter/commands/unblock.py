"""`unblock ADDRESS...` and `unblock --all`, which is also called `unban`."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterator, Sequence

from sshdfilter.commands import changes, common, targets
from sshdfilter.control.server import Answer
from sshdfilter.core.config import Config
from sshdfilter.daemon import access
from sshdfilter.errors import Fault, UsageFault
from sshdfilter.text import counted

_EVERYONE = ("0.0.0.0/0", "::/0")
_EXAMPLES = """examples:
  %(prog)s 192.0.2.9 2001:db8::9
  %(prog)s --all --service dovecot"""


def configure(parser: argparse.ArgumentParser) -> None:
    targets.add(parser, "*")
    parser.add_argument("--all", action="store_true", help="lift every block, after asking")
    parser.add_argument("--yes", action="store_true", help="do not ask")
    common.add_service(parser, "all")
    parser.epilog = _EXAMPLES


def _confirm(services: Sequence[Config]) -> None:
    """Outside any session, which would keep a daemon from starting while the question is open."""
    rows = [row for config in services for row in access.ask(config, "list")["rows"]]
    if not rows:
        return
    permanent = sum(row["expires"] is None for row in rows)
    fleet = " and cancel the fleet's reports on them" if services[0].options.fleet else ""
    question = f"Lift {counted(len(rows), 'block')} ({permanent:,} permanent){fleet}? [y/N] "
    print(question, end="", file=sys.stderr, flush=True)
    answer = sys.stdin.buffer.readline() if sys.stdin else b""
    if not answer:
        print(file=sys.stderr)
        raise Fault("nothing was unblocked; with no one to ask, give --yes")
    if answer.strip().lower() not in (b"y", b"yes"):
        raise Fault("nothing was unblocked")


def _lift_all(ask: access.Ask) -> Iterator[Answer]:
    blocked = [row["address"] for row in ask("list")["rows"]]
    yield {"unblocked": [], "feeds": []}
    yield from (ask("lift", targets=batch) for batch in changes.batches(blocked))


def _feed_notes(answer: Answer) -> Iterator[str]:
    for name in answer.get("feeds", ()):
        yield f"the feed {name} blocks again at its next refresh; `allow` outlasts that"


def _count(answer: Answer) -> list[str]:
    lifted = len(answer["unblocked"])
    return [f"lifted {counted(lifted, 'block')}"] if lifted else []


def run(arguments: argparse.Namespace) -> int:
    if arguments.all == bool(arguments.addresses):
        raise UsageFault("expected either addresses or --all")
    if arguments.all:
        services = common.services_of(arguments)
        if not arguments.yes:
            _confirm(services)
        outcome = changes.Outcome(services, _lift_all)
        asked: Answer = {"address": None, "addresses": []}
        lines = outcome.lines(_count) or ["nothing is blocked"]
    else:
        outcome, asked = changes.for_each_address(arguments, "unblock")
        idle = changes.untouched(asked["addresses"], outcome.all("unblocked"))
        lines = outcome.lines(changes.unblocked)
        where = f" for {arguments.service}" if arguments.service else ""
        lines += [f"{each} was not blocked{where}; its count is cleared" for each in idle]
    lines += outcome.lines(_feed_notes) + outcome.pardon(asked["addresses"] or _EVERYONE)
    return outcome.conclude(arguments, lines, asked)
