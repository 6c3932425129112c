"""`sshdfilter report`: what has happened and what to do, for everyone or for one address."""

from __future__ import annotations

import argparse
import json
import shlex
import socket
import time
from collections.abc import Iterator
from typing import Any

from sshdfilter.commands import common, file_name
from sshdfilter.core.config import SSH, Config
from sshdfilter.errors import Fault
from sshdfilter.report import advice, host
from sshdfilter.report.logins import Logins
from sshdfilter.report.summary import Summary
from sshdfilter.text import escape, show_duration

_EXAMPLES = """examples:
  sshdfilter report                  advice, blocks, top sources and names
  sshdfilter report --since 1d       only the last day
  sshdfilter report 192.0.2.0/24     only one address or network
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
        "--since", metavar="TIME", type=common.duration, help="only the last TIME, such as 1d"
    )
    common.add_service(parser)
    parser.add_argument(
        "--html", metavar="FILE", type=file_name, help="write a page with plots instead of tables"
    )
    parser.epilog = _EXAMPLES


def _read(config: Config, target: str | None, since: float) -> tuple[Summary, Logins]:
    summary, logins = Summary(), Logins(since)
    for entry in host.history(config, target):
        logins.add(entry)
        if entry.time >= since:
            summary.add(entry)
    return summary, logins


def _blocked(config: Config, target: str | None, notes: list[str]) -> dict[str, Any] | None:
    try:
        return host.blocked(config, target)
    except Fault as fault:
        notes.append(f"The current blocks are left out: {fault}")
        return None


def _advice(
    config: Config, logins: Logins, arguments: argparse.Namespace, notes: list[str]
) -> Iterator[advice.Advice]:
    flags = f" --service {config.service}" * (config.service != SSH)
    flags += f" --config {escape(shlex.quote(arguments.config))}" if arguments.config else ""
    yield from advice.after_failures(logins, flags)
    # One address's history says nothing of what the others need.
    if config.service == SSH and not arguments.address:
        sshd = host.sshd_settings(config)
        if any(sshd.version) and not sshd.values:
            notes.append("There is no advice on sshd's settings, because `sshd -T` failed.")
        yield from advice.on_settings(logins, sshd, time.time())


def _totals(
    services: list[Config], target: str | None, since: float, notes: list[str]
) -> Iterator[dict[str, Any]]:
    for config in services:
        try:
            yield {"service": config.service, **_read(config, target, since)[0].facts()["totals"]}
        except Fault as fault:
            notes.append(f"{config.service} is left out: {fault}")


def _title(service: str, arguments: argparse.Namespace) -> str:
    title = f"{'SSH' if service == SSH else service} attempts on {socket.gethostname()}"
    title += f" from {arguments.address}" if arguments.address else ""
    return title + (f" in the last {show_duration(arguments.since)}" if arguments.since else "")


def run(arguments: argparse.Namespace) -> int:
    target, (config, *others) = arguments.address, common.services_of(arguments)
    since = int(time.time() - arguments.since) if arguments.since else 0
    summary, logins = _read(config, target, since)
    notes: list[str] = []
    facts = {
        **summary.facts(),
        "service": config.service,
        "since": since or None,
        "advice": [each._asdict() for each in _advice(config, logins, arguments, notes)],
        "blocked": _blocked(config, target, notes),
        "services": list(_totals(others, target, since, notes)),
        "notes": notes,
    }
    title = _title(config.service, arguments)
    # Each form has libraries of its own, which the others need not wait for.
    if arguments.html:
        from sshdfilter.report.page import write_page

        write_page(summary, arguments.html, title, facts)
    if arguments.json:
        print(json.dumps(facts))
    elif not arguments.html:
        from sshdfilter.report.terminal import render

        print(render(facts, title))
    return 0
