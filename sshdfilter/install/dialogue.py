"""Shows a plan and asks."""

from __future__ import annotations

import argparse
import shlex
import sys
from collections.abc import Iterable
from contextlib import suppress

from sshdfilter.errors import Fault
from sshdfilter.install.service import Commands
from sshdfilter.text import escape


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--yes", action="store_true", help="do not ask")
    parser.add_argument("--dry-run", action="store_true", help="print the plan and change nothing")


def say(*lines: str) -> None:
    # The session may have dropped, and the work must go on.
    with suppress(OSError):
        print("\n".join(map(escape, lines)), flush=True)


def running(commands: Commands) -> list[str]:
    return [f"run {shlex.join(words).removeprefix('-')}" for words in commands]


def show_plan(steps: Iterable[str], warnings: Iterable[str] = ()) -> None:
    say("The plan:", *(f"  {step}" for step in steps), "")
    for warning in warnings:
        say(f"warning: {warning}")


def agreed(arguments: argparse.Namespace) -> bool:
    """False for a dry run. Raises Fault for any answer but yes."""
    if arguments.dry_run:
        say("This was a dry run: nothing was changed.")
        return False
    if arguments.yes:
        return True
    print("Go ahead? [y/N] ", end="", flush=True)
    answer = sys.stdin.buffer.readline() if sys.stdin else b""
    if answer.strip().lower() in (b"y", b"yes"):
        return True
    if not answer:
        say("")
    raise Fault("nothing was changed" + ("" if answer else "; with no one to ask, give --yes"))
