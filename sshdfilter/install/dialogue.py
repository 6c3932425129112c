"""Shows a plan and asks; or, with --json, says nothing until the end."""

from __future__ import annotations

import argparse
import json
import shlex
import sys
from collections.abc import Sequence
from contextlib import suppress

from sshdfilter.errors import Fault, UsageFault
from sshdfilter.install.service import Commands
from sshdfilter.text import escape


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--yes", action="store_true", help="do not ask")
    parser.add_argument("--dry-run", action="store_true", help="print the plan and change nothing")


def running(commands: Commands) -> list[str]:
    return [f"run {shlex.join(words).removeprefix('-')}" for words in commands]


def _print(text: str) -> None:
    # The session may have dropped, and the work must go on.
    with suppress(OSError):
        print(text, flush=True)


def _answer(question: str) -> bool | None:
    """None if there is no one to answer."""
    print(f"{escape(question)} [y/N] ", end="", flush=True)
    answer = sys.stdin.buffer.readline() if sys.stdin else b""
    if not answer:
        _print("")
        return None
    return answer.strip().lower() in (b"y", b"yes")


class Dialogue:
    def __init__(self, arguments: argparse.Namespace) -> None:
        self._yes: bool = arguments.yes
        self._dry_run: bool = arguments.dry_run
        self._json: bool = arguments.json
        if self._json and not (self._yes or self._dry_run):
            raise UsageFault("--json cannot ask; give --yes or --dry-run too")
        self._steps: list[str] = []
        self._warnings: list[str] = []
        self._offers: list[str] = []

    def say(self, *lines: str) -> None:
        if not self._json:
            _print("\n".join(map(escape, lines)))

    def warn(self, warning: str) -> None:
        self._warnings.append(warning)
        self.say(f"warning: {warning}")

    def offer(self, fact: str, question: str, flag: str) -> bool:
        """Asked at a terminal only: a script's piped `y` is for the plan, as it always was."""
        if not (self._yes or self._dry_run) and sys.stdin and sys.stdin.isatty():
            self.say(f"{fact}.")
            return bool(_answer(question))
        self._offers.append(flag)
        self.say(f"{fact}.", f"To take this up, add {flag}", "")
        return False

    def show_plan(self, steps: Sequence[str]) -> None:
        self._steps = list(steps)
        self.say("The plan:", *(f"  {step}" for step in steps), "")

    def agreed(self) -> bool:
        """False for a dry run. Raises Fault for any answer but yes."""
        if self._dry_run:
            self.say("This was a dry run: nothing was changed.")
            return False
        answer = self._yes or _answer("Go ahead?")
        if not answer:
            hint = "; with no one to ask, give --yes" if answer is None else ""
            raise Fault(f"nothing was changed{hint}")
        return True

    def finish(self) -> None:
        if self._json:
            outcome = {"changed": bool(self._steps), "dry_run": self._dry_run, "steps": self._steps}
            _print(json.dumps({**outcome, "warnings": self._warnings, "offers": self._offers}))
