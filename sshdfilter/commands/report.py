"""`sshdfilter report`: what the stored history holds, for everyone or for one address."""

from __future__ import annotations

import argparse
import json
import os
import socket
import sqlite3
from contextlib import closing

from sshdfilter.commands import common, file_name
from sshdfilter.report.summary import Summary
from sshdfilter.state import database

_EXAMPLES = """examples:
  sshdfilter report                  totals, top sources and names, a timeline
  sshdfilter report 192.0.2.0/24     the same for one address or network
  sshdfilter report --html ssh.html  one page with plots, to open in a browser"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "address",
        metavar="ADDRESS",
        type=common.target,
        nargs="?",
        help="only this address or network",
    )
    parser.add_argument(
        "--html", metavar="FILE", type=file_name, help="write a page with plots instead of tables"
    )
    parser.epilog = _EXAMPLES


def _summary(path: str, target: str | None) -> Summary:
    summary = Summary()
    with database.faults(path):
        try:
            os.stat(path)
        except FileNotFoundError:
            return summary
        except PermissionError:
            raise database.StateFault(f"cannot read {path}; run this as root") from None
        with closing(sqlite3.connect(":memory:")) as copy:
            # The daemon cannot write while the file is being read, and summing up takes seconds.
            with closing(database.connect(path)) as db:
                db.backup(copy)
            for entry in database.history(copy, target):
                summary.add(entry)
    return summary


def run(arguments: argparse.Namespace) -> int:
    target, options = arguments.address, common.options_of(arguments).options
    summary = _summary(database.path_of(options), target)
    title = f"SSH attempts on {socket.gethostname()}{f' from {target}' if target else ''}"
    # Each form has libraries of its own, which the others need not wait for.
    if arguments.html:
        from sshdfilter.report.page import write_page

        write_page(summary, arguments.html, title)
    if arguments.json:
        print(json.dumps(summary.facts()))
    elif not arguments.html:
        from sshdfilter.report.terminal import render

        print(render(summary.facts(), title))
    return 0
