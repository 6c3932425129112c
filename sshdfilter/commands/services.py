"""`services`: the packs, and which are found, on and being read."""

from __future__ import annotations

import argparse
import os
from typing import Any

from sshdfilter.commands import common
from sshdfilter.config import service_packs
from sshdfilter.config.service_config import listening_of
from sshdfilter.core.config import Config
from sshdfilter.daemon import access
from sshdfilter.errors import Fault
from sshdfilter.system.listeners import Listeners


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = """To guard one, name it in the rulebook and run sshdfilter reload:

  SECTION OPTIONS
  services=dovecot,postfix

examples:
  sshdfilter services
  sshdfilter services --json"""


def _row(name: str, config: Config, listeners: Listeners, live: dict[str, Any]) -> dict[str, Any]:
    row: dict[str, Any] = {
        "name": name,
        "title": "",
        "found": [],
        "on": name in config.services or name in config.sections,
        "reading": live["sources"] if live and not live["faults"] else [],
        "faults": live.get("faults", []),
    }
    try:
        pack = service_packs.load(name)
    except Fault as fault:
        return {**row, "faults": [str(fault)]}
    found = sorted({each.port for each in listening_of(pack, listeners)})
    return {**row, "title": pack.title, "found": found}


def run(arguments: argparse.Namespace) -> int:
    config, listeners, root = common.one_service(arguments), Listeners(), not os.geteuid()
    status = access.ask(config, "status") if root else {}
    live = {each["name"]: each for each in status.get("services", ())}
    names = sorted({*service_packs.names(), *config.sections})
    rows = [_row(name, config, listeners, live.get(name, {})) for name in names]
    table = [
        (
            row["name"],
            ",".join(map(str, row["found"])) or "-",
            "on" if row["on"] else "off",
            ", ".join(row["reading"]) or "-",
            row["title"],
        )
        for row in rows
    ]
    lines = common.columns([("SERVICE", "LISTENS ON", "RULEBOOK", "READING", "SERVER"), *table])
    lines += [f"{row['name']}: {fault}" for row in rows for fault in row["faults"]]
    if not root:
        lines.append("Run this as root to see which services listen and are being read.")
    elif waiting := [row["name"] for row in rows if row["on"] and row["name"] not in live]:
        cure = "run sshdfilter reload" if status["running"] else "the daemon is not running"
        lines.append(f"Not guarded yet: {', '.join(waiting)}; {cure}.")
    if off := ",".join(row["name"] for row in rows if row["found"] and not row["on"]):
        lines.append(
            f"To guard what is found, add {off} to services= in {config.path}, "
            "and run sshdfilter reload."
        )
    common.show(arguments, rows, lines)
    return 0
