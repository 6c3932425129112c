"""The words `ADDRESS...` and `ADDRESS... [TIME]` on a command line."""

from __future__ import annotations

import argparse
import re
from typing import Any

from sshdfilter.commands import common


class _TargetsThenTime(argparse.Action):
    """Reads `ADDRESS... [TIME]`."""

    def __call__(self, _: object, into: argparse.Namespace, words: Any, __: object = None) -> None:
        timed = len(words) > 1 and not re.search(r"[:/]|\..*\.", words[-1])
        try:
            into.addresses = [common.target(word) for word in words[: len(words) - timed]]
            into.time = common.duration(words[-1]) if timed else None
        except argparse.ArgumentTypeError as error:
            raise argparse.ArgumentError(None, str(error)) from None


def add(parser: argparse.ArgumentParser, nargs: str = "+") -> None:
    parser.add_argument(
        "addresses",
        metavar="ADDRESS",
        type=common.target,
        nargs=nargs,
        help="an address or a network",
    )


def add_with_time(parser: argparse.ArgumentParser, time_help: str) -> None:
    parser.usage = "%(prog)s [options] ADDRESS [ADDRESS ...] [TIME]"
    parser.add_argument(
        "addresses",
        metavar="ADDRESS",
        nargs="+",
        action=_TargetsThenTime,
        help=f"an address or a network; the last word may be a TIME, {time_help}",
    )
