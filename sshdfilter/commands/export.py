"""`sshdfilter export`: the blocks in force, as a list on standard output."""

from __future__ import annotations

import argparse
import sys

from sshdfilter.addresses import Network
from sshdfilter.blocklists import hosts, native, plain, sshguard
from sshdfilter.blocklists.model import Item
from sshdfilter.commands import common
from sshdfilter.control.server import Answer
from sshdfilter.core.pieces import around
from sshdfilter.core.tables import FEED
from sshdfilter.daemon.access import session
from sshdfilter.errors import UsageFault
from sshdfilter.text import FOREVER

_FOREIGN = ("plain", "hosts", "sshguard")
_EXAMPLES = """examples:
  sshdfilter export > blocks.jsonl  blocks and exemptions, with their ends
  sshdfilter export --format plain  one address or network a line"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--format",
        choices=("sshdfilter", *_FOREIGN),
        default="sshdfilter",
        metavar="FORMAT",
        help=f"sshdfilter (the default, which is JSON Lines), {', '.join(_FOREIGN)}",
    )
    common.add_service(parser)
    parser.epilog = _EXAMPLES


def _item(row: Answer) -> Item:
    return Item(row["address"], row["expires"] or FOREVER, row.get("reason", ""))


def _around_holes(row: Answer) -> list[Item]:
    """For the formats that have no exemptions."""
    if not row.get("except"):
        return [_item(row)]
    pieces = around(Network.of(row["address"]), map(Network.of, row["except"]))
    return [_item({**row, "address": str(piece)}) for piece in pieces]


def _without_feeds(rows: list[Answer]) -> list[Answer]:
    """Imported, they would be permanent blocks that no refresh ever lifts."""
    own = [row for row in rows if row["origin"] != FEED]
    if left_out := len(rows) - len(own):
        print(f"sshdfilter: {left_out:,} entries of feeds are left out", file=sys.stderr)
    return own


def _without_networks(blocks: list[Item]) -> list[Item]:
    single = [item for item in blocks if "/" not in item.address]
    if left_out := len(blocks) - len(single):
        print(f"sshdfilter: SSHGuard lists no networks; {left_out:,} left out", file=sys.stderr)
    return single


def run(arguments: argparse.Namespace) -> int:
    if arguments.json and arguments.format in _FOREIGN:
        raise UsageFault(f"--format {arguments.format} is not JSON; give one of the two")
    config = common.one_service(arguments)
    with session(config) as ask:
        rows, allowed = _without_feeds(ask("list")["rows"]), ask("list", allowed=True)["rows"]
    blocks = [item for row in rows for item in _around_holes(row)]
    if arguments.format == "plain":
        lines = plain.write(blocks)
    elif arguments.format == "hosts":
        lines = hosts.write(blocks, config.service)
    elif arguments.format == "sshguard":
        lines = sshguard.write(_without_networks(blocks))
    else:
        lines = native.write(list(map(_item, rows)), list(map(_item, allowed)))
    for line in lines:
        print(line)
    return 0
