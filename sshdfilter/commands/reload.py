"""`reload`: has the daemon read its rulebook again, and waits for the outcome."""

from __future__ import annotations

import argparse
import sys

from sshdfilter.commands import common
from sshdfilter.daemon import access
from sshdfilter.errors import Fault
from sshdfilter.text import escape


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "example:\n  sshdfilter reload || echo 'the rulebook has errors'"


def run(arguments: argparse.Namespace) -> int:
    try:
        answer = access.ask(common.one_service(arguments), "reload")
    except Fault as fault:
        common.show(
            arguments, {"ok": False, "reloaded": False, "problems": [str(fault)], "notices": []}, ()
        )
        raise
    if not arguments.json:
        sys.stderr.writelines(f"{escape(problem)}\n" for problem in answer["problems"])
    outcome = "reloaded" if answer["reloaded"] else "not reloaded; the old rulebook stays"
    common.show(arguments, answer, [*answer["notices"], outcome])
    return 0 if answer["ok"] else 1
