"""`explain ADDRESS [USER]`."""

from __future__ import annotations

import argparse
import os
import pwd
import time
from collections import deque
from contextlib import closing
from typing import Any

from sshdfilter import config as rulebooks
from sshdfilter.commands import changes, common
from sshdfilter.core.config import Config
from sshdfilter.core.decisions import attempt, lasting
from sshdfilter.core.events import FAILED, INVALID, NOAUTH, NOID
from sshdfilter.core.ledger import Ledger
from sshdfilter.daemon import access
from sshdfilter.daemon.explanation import explain
from sshdfilter.errors import Fault, UsageFault
from sshdfilter.state import database
from sshdfilter.state.history import BLOCK, UNBLOCK
from sshdfilter.system.accounts import has_account
from sshdfilter.system.clock import Clock

_SHOWN = 20
_KINDS = {
    FAILED: "existing user",
    INVALID: "unknown user",
    f"{FAILED}_nopassword": "existing, no password",
    f"{INVALID}_nopassword": "unknown, no password",
    NOID: "no SSH id",
    NOAUTH: "no user",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("address", metavar="ADDRESS", type=common.target, help="an address")
    parser.add_argument("user", metavar="USER", nargs="?", help="a name that it might log in as")
    common.add_service(parser)
    parser.epilog = "example:\n  sshdfilter explain 192.0.2.9 root"


def _exists(user: str) -> bool:
    try:
        return bool(pwd.getpwnam(user))
    except (KeyError, ValueError):
        return False


def _history(config: Config, address: str, notes: list[str]) -> list[dict[str, Any]]:
    path = database.path_of(config.options)
    try:
        if os.path.exists(path):
            with closing(database.connect(path)) as db, database.faults(path):
                return [each._asdict() for each in deque(database.history(db, address), _SHOWN)]
    except database.StateFault as fault:
        notes.append(str(fault))
    return []


def _blocked_for(service: Config, address: str) -> str | None:
    name = service.service
    try:
        blocks = access.ask(service, "explain", address=address)["blocks"]
    except Fault as fault:
        return f"{name}: {fault}"
    return (
        f"blocked for {name}; see sshdfilter explain --service {name} {address}" if blocks else None
    )


def _cited(rule: dict[str, Any]) -> str:
    return f"line {rule['line']}: {rule['rule']}" if rule["line"] else str(rule["rule"])


def _happening(entry: dict[str, Any]) -> str:
    if entry["kind"] == BLOCK:
        what = f"blocked {lasting(entry['seconds'])} ({entry['rule']})"
    elif entry["kind"] == UNBLOCK:
        what = f"unblocked: {entry['rule']}"
    else:
        times = f", {entry['attempts']} times" if entry["attempts"] > 1 else ""
        what = attempt(entry["kind"], entry["user"]) + times
    return f"{time.strftime('%Y-%m-%d %H:%M:%S', time.localtime(entry['time']))}  {what}"


def _facts(answer: dict[str, Any]) -> list[tuple[str, str]]:
    address, network, line = answer["address"], answer["counted_as"], answer["ippolicy"]
    facts = [("address", address + ("" if network == address else f", counted as {network}"))]
    if line:
        facts.append(("exempt" if line["exempt"] else "banned", _cited(line)))
    else:
        if answer["trusted"]:
            facts.append(("trusted", "it has a login on record"))
        for kind, rule in answer["rules"].items():
            here = " (as on this host)" * (answer["user_exists"] == kind.startswith(FAILED))
            facts += [(_KINDS[kind], _cited(rule)), ("", rule["terms"] + here)]
    for block in answer["blocks"]:
        facts.append(
            ("blocked", f"{block['address']} {changes.remaining(block)}: {block['reason']}")
        )
        facts.append(("", f"by {block['rule']}"))
    facts.append(("count", f"{answer['count']}; blocks remembered: {answer['offences']}"))
    facts += [("" if n else "history", _happening(e)) for n, e in enumerate(answer["history"])]
    return facts + [("note", note) for note in answer["notes"]]


def run(arguments: argparse.Namespace) -> int:
    address, user = arguments.address, arguments.user
    if "/" in address:
        raise UsageFault(f"{address} is a network; name one address in it")
    config, *others = common.services_of(arguments)
    if os.geteuid():
        whole = rulebooks.load(arguments.config)
        config = whole.services.get(config.service, whole)
        ledger = Ledger(config, live=False, has_account=has_account)
        answer = {**explain(ledger, Clock(), address, user), "broken": config.broken, "history": []}
        notes = ["showing the rulebook only: run as root to see blocks, counts and history"]
    else:
        answer, notes = access.ask(config, "explain", address=address, user=user), []
        answer["history"] = _history(config, address, notes)
        notes += filter(None, (_blocked_for(other, address) for other in others))
    if config.pack:  # its failures are all wrong passwords
        answer["rules"] = {k: rule for k, rule in answer["rules"].items() if k in (FAILED, INVALID)}
    if answer.pop("broken"):
        notes.append("the rulebook has errors, so no one is blocked; see sshdfilter check")
    answer.update(notes=notes, user=user, user_exists=None if user is None else _exists(user))
    common.show(arguments, answer, common.columns(_facts(answer)))
    return 0
