"""`status`: exits 1 when protection is not working, so that monitoring can use it."""

from __future__ import annotations

import argparse
from typing import Any

from sshdfilter.commands import common
from sshdfilter.errors import Fault
from sshdfilter.text import show_duration

_LOSSES = {
    "skipped": "lines skipped",
    "evicted": "entries evicted",
    "log_dropped": "log messages dropped",
    "errors": "internal errors",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "example:\n  sshdfilter status > /dev/null || echo 'sshd is unguarded'"


def _facts(status: dict[str, Any]) -> list[tuple[str, str]]:
    age, restarts = status["last_record_age"], status["sshd_restarts"]
    sshd = f"pid {status['sshd_pid']}" if status["sshd_pid"] else "not running"
    ports = ", ".join(map(str, status["ports"]))
    facts = [
        (
            "daemon",
            f"{status['version']}, pid {status['pid']}, up {show_duration(status['uptime'])}",
        ),
        ("rulebook", status["config"]),
    ]
    for source in status["sources"]:
        wrapped = ("sshd", sshd + (f", restarts: {restarts}" if restarts else ""))
        facts.append(wrapped if source == "STDIN" else ("following", source))
    last = "none yet" if age is None else f"the last {show_duration(age)} ago"
    facts += [
        ("firewall", f"{status['firewall'] or 'none'}, chain {status['chain']}, port {ports}"),
        ("blocks", f"{status['blocks']} in force, {status['blocks_made']} made since the start"),
        ("records", f"{status['records']} read, {status['unrecognised']} unrecognised, {last}"),
    ]
    if fleet := status.get("fleet"):
        facts.append(("fleet", fleet["summary"]))
    if losses := [f"{status[key]} {words}" for key, words in _LOSSES.items() if status[key]]:
        facts.append(("lost", ", ".join(losses)))
    return facts


def run(arguments: argparse.Namespace) -> int:
    try:
        status = common.ask(arguments, "status")
    except Fault as fault:
        status = {"ok": False, "running": None, "faults": [str(fault)]}
    rows = [("status", "protecting" if status["ok"] else "FAULT")]
    rows += [("fault", each) for each in status["faults"]]
    rows += [("warning", each) for each in status.get("warnings", ())]
    common.show(
        arguments, status, common.columns(rows + (_facts(status) if status["running"] else []))
    )
    return 0 if status["ok"] else 1
