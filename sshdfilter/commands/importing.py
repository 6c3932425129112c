"""`sshdfilter import`: blocks and exemptions from a list, ours or another tool's."""

from __future__ import annotations

import argparse
import re
import sys
import time
from collections.abc import Callable, Sequence

from sshdfilter.addresses import Network, NetworkMap
from sshdfilter.blocklists import reader
from sshdfilter.blocklists.model import Item, Listing
from sshdfilter.commands import changes, common
from sshdfilter.commands.progress import progress
from sshdfilter.control.server import Answer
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


def _entries(
    listing: Listing, items: Sequence[Item], longest: float, allowed: NetworkMap[str]
) -> list[Answer]:
    """Those that have not expired."""
    now, origin = time.time(), f"listed in {escape(listing.path)}"
    return [
        {
            "address": item.address,
            "seconds": finite(min(item.expires - now, longest)),
            "reason": item.reason or origin,
            # As on the host that exported it, a network stays blocked around them.
            "holes": "/" in item.address and any(allowed.inside(Network.of(item.address))),
        }
        for item in items
        if item.expires - now >= 1
    ]


def _hand_over(
    listing: Listing, longest: float, ask: Ask, advance: Callable[[float], None]
) -> Answer:
    """The answers as one, and how many entries had `expired`."""
    allowed: NetworkMap[str] = NetworkMap()
    for address in listing.allowed:
        allowed.add(Network.of(address), address)
    answers, expired = [], 0
    # Exemptions go first, so that they hold against the list's own blocks.
    for op, table in (("allow", listing.allowed), ("block", listing.blocks)):
        origin = {"origin": IMPORTED} if op == "block" else {}
        for batch in changes.batches(list(table.values())):
            entries = _entries(listing, batch, longest if op == "block" else FOREVER, allowed)
            expired += len(batch) - len(entries)
            if entries:
                answer = ask(op, entries=entries, **origin)
                refused = [{"line": table[e["address"]].line, **e} for e in answer["refused"]]
                answers.append({**answer, "refused": refused})
            advance(len(batch))
    return {"refused": [], **changes.merged(answers), "expired": expired}


def run(arguments: argparse.Namespace) -> int:
    if arguments.feed or arguments.refresh or arguments.remove_feed:
        from sshdfilter.commands import feeds

        return feeds.run(arguments)
    if arguments.file is None:
        raise UsageFault("expected a FILE, --feed NAME URL, --refresh or --remove-feed NAME")
    if re.match("(?i)https?://", arguments.file):
        raise UsageFault("a URL needs a name: sshdfilter import --feed NAME URL")
    rules = common.one_service(arguments)
    # Read before asking, since `export` at the other end of a pipe may need the state too.
    form, listing = reader.read(arguments.file, arguments.format, rules.service)
    total = len(listing.blocks) + len(listing.allowed)
    with session(rules) as ask, progress(total, "importing") as advance:
        done = _hand_over(listing, arguments.time or FOREVER, ask, advance)
    counts = {key: len(done.get(key, ())) for key in ("blocked", "allowed", "unblocked")}
    counts["expired"] = done["expired"]
    refused, bad, fault = done["refused"], listing.bad_rows(), changes.shortfall(done)
    for problem in () if arguments.json else changes.complaints(listing.path, bad, refused):
        print(problem, file=sys.stderr)
    rest = {"other_services": listing.elsewhere, "refused": refused, "bad": bad, "fault": fault}
    left = {"refused": len(refused), "for other services": listing.elsewhere, "bad": len(bad)}
    summary = f"{listing.path} ({form}): {changes.tally(counts | left)}"
    common.show(arguments, {"format": form, **counts, **rest}, [summary])
    if fault:
        raise Fault(fault)
    return 1 if listing.problems else 0
