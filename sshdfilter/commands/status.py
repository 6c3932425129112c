"""`status`: exits 1 when protection is not working, so that monitoring can use it."""

from __future__ import annotations

import argparse
from collections.abc import Iterator, Sequence
from typing import Any

from sshdfilter import __version__
from sshdfilter.blocklists import subscriptions
from sshdfilter.commands import common
from sshdfilter.core.config import SSH, Config
from sshdfilter.daemon import access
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


def _firewall(status: dict[str, Any]) -> str:
    ports = ", ".join(str(port or "all") for port in status["ports"]) or "none"
    return f"{status['firewall'] or 'none'}, chain {status['chain']}, port {ports}"


def _guarding(status: dict[str, Any]) -> list[tuple[str, str]]:
    """What is the same for SSH and for each other service."""
    age = status["last_record_age"]
    last = "none yet" if age is None else f"the last {show_duration(age)} ago"
    facts = [
        ("firewall", _firewall(status)),
        ("blocks", f"{status['blocks']} in force, {status['blocks_made']} made since the start"),
        ("records", f"{status['records']} read, {status['unrecognised']} unrecognised, {last}"),
    ]
    if fleet := status.get("fleet"):
        facts.append(("fleet", fleet["summary"]))
    if losses := [f"{status[key]} {words}" for key, words in _LOSSES.items() if status.get(key)]:
        facts.append(("lost", ", ".join(losses)))
    return facts


def _facts(status: dict[str, Any]) -> list[tuple[str, str]]:
    restarts = status["sshd_restarts"]
    sshd = f"pid {status['sshd_pid']}" if status["sshd_pid"] else "not running"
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
    facts += _guarding(status)
    for service in status.get("services", ()):
        facts.append(
            ("service", f"{service['name']}, {'protecting' if service['ok'] else 'FAULT'}")
        )
        own = [*(("following", source) for source in service["sources"]), *_guarding(service)]
        facts += [(f"  {label}", text) for label, text in own]
    return facts


def _warnings(status: dict[str, Any], services: Sequence[Config]) -> Iterator[str]:
    """Those that the daemon cannot know."""
    if status["version"] != __version__:
        yield (
            f"version {__version__} is installed, but {status['version']} is running; "
            "restart the filter"
        )
    for config in services:
        service = "" if config.service == SSH else f"{config.service}: "
        try:
            for name, feed in subscriptions.load(config.options).items():
                if feed.fault:
                    yield f"{service}the feed {name} failed, and is as it was: {feed.fault}"
        except Fault as fault:
            yield str(fault)


def run(arguments: argparse.Namespace) -> int:
    try:
        services = common.services_of(arguments)
        status = access.ask(services[0], "status")
        if status["running"] and "version" in status:
            status["warnings"] = [*status.get("warnings", ()), *_warnings(status, services)]
    except Fault as fault:
        status = {"ok": False, "running": None, "faults": [str(fault)]}
    rows = [("status", "protecting" if status["ok"] else "FAULT")]
    rows += [("fault", each) for each in status["faults"]]
    rows += [("warning", each) for each in status.get("warnings", ())]
    common.show(
        arguments, status, common.columns(rows + (_facts(status) if status["running"] else []))
    )
    return 0 if status["ok"] else 1
