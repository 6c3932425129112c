"""What a report takes from this host: the history, the blocks in force and sshd's settings."""

from __future__ import annotations

import os
import re
import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from ipaddress import ip_network
from typing import Any

from sshdfilter.core.config import Config
from sshdfilter.core.tables import FEED, IMPORTED
from sshdfilter.daemon import access
from sshdfilter.errors import Fault
from sshdfilter.report.summary import TOP
from sshdfilter.state import database
from sshdfilter.state.history import Entry
from sshdfilter.system import processes
from sshdfilter.system.jobs import which
from sshdfilter.wrapper import settings
from sshdfilter.wrapper.command_line import is_dropbear
from sshdfilter.wrapper.ports import listeners


def history(config: Config, target: str | None) -> Iterator[Entry]:
    path = database.path_of(config.options)
    with database.faults(path):
        try:
            os.stat(path)
        except FileNotFoundError:
            return
        except PermissionError:
            raise database.StateFault(f"cannot read {path}; run this as root") from None
        with closing(sqlite3.connect(":memory:")) as copy:
            # The daemon cannot write while the file is being read, and summing up takes seconds.
            with closing(database.connect(path)) as db:
                db.backup(copy)
            yield from database.history(copy, target)


def _bears_on(row: dict[str, Any], target: str) -> bool:
    asked = ip_network(target)
    if not asked.overlaps(ip_network(row["address"])):
        return False
    holes = map(ip_network, row.get("except", ()))
    return not any(asked[0] in hole and asked[-1] in hole for hole in holes)


def blocked(config: Config, target: str | None) -> dict[str, Any]:
    """The number of blocks in force, and the latest; those from lists come last. Raises Fault."""
    rows = access.ask(config, "list", allowed=False)["rows"]
    rows = [row for row in rows if target is None or _bears_on(row, target)]
    rows.sort(key=lambda row: (row["origin"] in (FEED, IMPORTED), -(row.get("since") or 0)))
    return {"total": len(rows), "latest": [{"since": None, **row} for row in rows[:TOP]]}


def _sshd_words(config: Config) -> list[str]:
    """The command line that started sshd, which is the daemon's own if it is a wrapper."""
    with suppress(Fault):
        status = access.ask(config, "status")
        if status.get("sshd_pid"):
            return processes.read(status["pid"], "cmdline").split("\0")
    # sshd joins its arguments into one title.
    titles = [processes.read(pid, "cmdline") for pid in sorted(listeners(config.options))]
    return titles[0].replace("\0", " ").split() if titles else []


def sshd_settings(config: Config) -> settings.Settings:
    """By `sshd -T`, with the running server's -f, -o and -h. Empty without OpenSSH."""
    sshd = which(config.options.sshdpath)
    if sshd is None or is_dropbear(config.options):
        return settings.Settings()
    argv, words = [sshd], iter(_sshd_words(config))
    for word in words:
        if found := re.fullmatch(r"-[46Ddeq]*([foh])(.*)", word):
            argv += [f"-{found[1]}", found[2] or next(words, "")]
    return settings.read(argv)
