"""`sshdfilter export`: the blocks in force, as a list on standard output."""

from __future__ import annotations

import argparse
import sys
from typing import Any

from sshdfilter.blocklists import hosts, native, plain, sshguard
from sshdfilter.blocklists.model import Item
from sshdfilter.commands import common
from sshdfilter.daemon.access import session
from sshdfilter.errors import UsageFault
from sshdfilter.text import FOREVER

_FOREIGN = {"plain": plain.write, "hosts": hosts.write, "sshguard": sshguard.write}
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
    parser.epilog = _EXAMPLES


def _items(answer: dict[str, Any]) -> list[Item]:
    return [
        Item(row["address"], row["expires"] or FOREVER, row.get("reason", ""))
        for row in answer["rows"]
    ]


def _without_networks(blocks: list[Item]) -> list[Item]:
    single = [item for item in blocks if "/" not in item.address]
    if left_out := len(blocks) - len(single):
        print(f"sshdfilter: SSHGuard lists no networks; {left_out:,} left out", file=sys.stderr)
    return single


def run(arguments: argparse.Namespace) -> int:
    if arguments.json and arguments.format in _FOREIGN:
        raise UsageFault(f"--format {arguments.format} is not JSON; give one of the two")
    with session(common.options_of(arguments)) as ask:
        blocks, allowed = _items(ask("list")), _items(ask("list", allowed=True))
    if arguments.format == "sshguard":
        blocks = _without_networks(blocks)
    write = _FOREIGN.get(arguments.format)
    for line in write(blocks) if write else native.write(blocks, allowed):
        print(line)
    return 0
