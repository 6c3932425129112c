"""`sshdfilter import`: blocks and exemptions from a list, ours or another tool's."""

from __future__ import annotations

import argparse
import json
import re
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

from sshdfilter.addresses import Network, NetworkMap
from sshdfilter.blocklists import reader
from sshdfilter.blocklists.model import Item, Listing
from sshdfilter.commands import changes, common
from sshdfilter.commands.progress import progress
from sshdfilter.core.config import Problem
from sshdfilter.core.tables import IMPORTED
from sshdfilter.daemon.access import Ask, session
from sshdfilter.errors import Fault, UsageFault
from sshdfilter.text import FOREVER, escape, finite

_EXAMPLES = """examples:
  sshdfilter import /etc/hosts.deny                     its lines for sshd
  sshdfilter import /var/lib/fail2ban/fail2ban.sqlite3  the SSH bans in force
  sshdfilter import --time 2d list.txt                  a list, for two days
  sshdfilter import --feed bad https://example.org/bad  a public list, kept
  sshdfilter import --refresh                           fetch every feed again
  ssh old-host sshdfilter export | sshdfilter import -  another host's blocks"""


def _feed_name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][\w.-]{0,39}", text, re.ASCII):
        raise argparse.ArgumentTypeError("expected a name of up to 40 letters, digits, . - and _")
    return text


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        metavar="FILE",
        nargs="?",
        help="a list, sentry's folder, - for stdin, or a feed's URL",
    )
    feeds = parser.add_mutually_exclusive_group()
    feeds.add_argument(
        "--feed", metavar="NAME", type=_feed_name, help="fetch the URL, and replace NAME's entries"
    )
    feeds.add_argument("--refresh", action="store_true", help="fetch every known feed again")
    feeds.add_argument(
        "--remove-feed", metavar="NAME", type=_feed_name, help="forget a feed, and lift its blocks"
    )
    parser.add_argument(
        "--format",
        choices=reader.FORMATS,
        metavar="FORMAT",
        help=f"{', '.join(reader.FORMATS)} (default: as the list looks)",
    )
    parser.add_argument(
        "--time", metavar="TIME", type=common.duration, help="end each block within this time"
    )
    common.add_service(parser)
    parser.epilog = _EXAMPLES


class _Import:
    """Hands a listing over, and keeps count of what became of it."""

    def __init__(self, listing: Listing, longest: float) -> None:
        self.counts = dict.fromkeys(("blocked", "allowed", "unblocked", "expired"), 0)
        self.refused: list[dict[str, Any]] = []
        self.fault: str | None = None
        self._listing = listing
        self._longest = longest
        self._allowed: NetworkMap[str] = NetworkMap()
        for address in listing.allowed:
            self._allowed.add(Network.of(address), address)

    def carry_out(self, ask: Ask, advance: Callable[[float], None]) -> None:
        # Exemptions go first, so that they hold against the list's own blocks.
        for op, table in (("allow", self._listing.allowed), ("block", self._listing.blocks)):
            origin = {"origin": IMPORTED} if op == "block" else {}
            for batch in changes.batches(list(table.values())):
                if entries := self._entries(batch, self._longest if op == "block" else FOREVER):
                    self._note(op, ask(op, entries=entries, **origin), table)
                advance(len(batch))

    def _entries(self, items: Sequence[Item], longest: float) -> list[dict[str, Any]]:
        now, origin = time.time(), f"listed in {escape(self._listing.path)}"
        entries = [
            {
                "address": item.address,
                "seconds": finite(min(item.expires - now, longest)),
                "reason": item.reason or origin,
                # As on the host that exported it, a network stays blocked around them.
                "holes": "/" in item.address
                and any(self._allowed.inside(Network.of(item.address))),
            }
            for item in items
            if item.expires - now >= 1
        ]
        self.counts["expired"] += len(items) - len(entries)
        return entries

    def _note(self, op: str, answer: dict[str, Any], table: dict[str, Item]) -> None:
        self.counts[f"{op}ed"] += len(answer[f"{op}ed"])
        self.counts["unblocked"] += len(answer.get("unblocked", ()))
        for each in answer["refused"]:
            self.refused.append({"line": table[each["address"]].line, **each})
        if answer["fault"] or not self.fault:
            self.fault = changes.shortfall(answer)


def _show(form: str, listing: Listing, done: _Import) -> None:
    refusals = [
        Problem(listing.path, each["line"], f"{each['address']} is refused: {each['why']}")
        for each in done.refused
    ]
    for problem in sorted(listing.problems + refusals, key=lambda each: each.line):
        print(escape(str(problem)), file=sys.stderr)
    counts = {
        **done.counts,
        "refused": len(refusals),
        "for other services": listing.elsewhere,
        "bad": len(listing.problems),
    }
    parts = [f"{n:,} {what}" for what, n in counts.items() if n or what == "blocked"]
    print(f"{escape(listing.path)} ({form}): {', '.join(parts)}")


def run(arguments: argparse.Namespace) -> int:
    if arguments.feed or arguments.refresh or arguments.remove_feed:
        from sshdfilter.commands import feeds

        return feeds.run(arguments)
    if arguments.file is None:
        raise UsageFault("expected a FILE, --feed NAME URL, --refresh or --remove-feed NAME")
    if re.match("(?i)https?://", arguments.file):
        raise UsageFault("a URL needs a name: sshdfilter import --feed NAME URL")
    rules = common.options_of(arguments)
    # Read before asking, since `export` at the other end of a pipe may need the state too.
    form, listing = reader.read(arguments.file, arguments.format, rules.service)
    done = _Import(listing, arguments.time or FOREVER)
    total = len(listing.blocks) + len(listing.allowed)
    with session(rules) as ask, progress(total, "importing") as advance:
        done.carry_out(ask, advance)
    if arguments.json:
        bad = [{"line": each.line, "why": each.message} for each in listing.problems]
        rest = {"other_services": listing.elsewhere, "refused": done.refused, "bad": bad}
        print(json.dumps({"format": form, **done.counts, **rest, "fault": done.fault}))
    else:
        _show(form, listing, done)
    if done.fault:
        raise Fault(done.fault)
    return 1 if listing.problems else 0
