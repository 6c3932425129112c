"""The ports of an sshd that is not our child.

They come from the kernel, and only from root's processes of sshd's own program. No log line and
no process that a user has named `sshd` can add one.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterable

from sshdfilter.core.options import Options
from sshdfilter.core.sshd_names import names_of
from sshdfilter.system import processes
from sshdfilter.wrapper.command_line import is_dropbear
from sshdfilter.wrapper.settings import lines_in

SSHD_CONFIG = "/etc/ssh/sshd_config"


def settings(path: str) -> list[tuple[str, str, str]]:
    """Each keyword in lower case, its first value, and the `Match` criteria that it is under."""
    found = []
    for line in lines_in(path, os.path.dirname(SSHD_CONFIG)):
        first, *_ = line.value.replace('"', "").split() or [""]
        match = line.match.partition(" #")[0].strip()
        found.append((line.key, first, "" if match.lower() == "all" else match))
    return found


def configured_ports(options: Options) -> list[int]:
    """By `sshd_config`, which unlike `sshd -T` needs no root. Empty if it cannot be read."""
    if is_dropbear(options) or not os.access(SSHD_CONFIG, os.R_OK):
        return []
    found = settings(SSHD_CONFIG)
    general = {int(v) for key, v, _ in found if key == "port" and v.isdecimal()} or {22}
    ports = set()
    for address in [value for key, value, _ in found if key == "listenaddress"] or [""]:
        own = re.fullmatch(r"(?:\[.*\]|[^:]*):([0-9]+)", address)
        ports |= {int(own[1])} if own else general
    return sorted(ports)


def current_ports(options: Options) -> list[int]:
    """Where the sshd that `logpid` or `sshdname` names listens, or else is set to."""
    return processes.listening_ports(listeners(options)) or configured_ports(options) or [22]


def listeners(options: Options) -> list[int]:
    if logpid := processes.pid_of(options.logpid):
        return [logpid]
    named = "dropbear" if is_dropbear(options) else options.sshdname
    found = [pid for pid in servers(options, processes.all_pids()) if _is_listener(pid)]
    names = re.compile(rf"{names_of(named[:15])}\n")
    return [pid for pid in found if names.fullmatch(processes.read(pid, "comm"))]


def servers(options: Options, pids: Iterable[int]) -> list[int]:
    """Those that are root's and run an SSH server's program."""
    program = re.compile(f"(?i:sshd)(?!filt)|dropbear|{re.escape(options.sshdname[:15])}(?!filt)")
    given = os.path.realpath(options.sshdpath)

    def genuine(pid: int) -> bool:
        # Anyone can run sudo under the name sshd, with a socket of their own left open.
        path = processes.link(pid, "exe")
        known = path == given or program.search(os.path.basename(path))
        return bool(known) and processes.is_root(pid)

    return [pid for pid in pids if program.search(processes.read(pid, "comm")) and genuine(pid)]


def _is_listener(pid: int) -> bool:
    """And not a session's process: those listen on the ports that users forward."""
    forked = processes.read(processes.parent(pid), "comm") == processes.read(pid, "comm")
    titled_session = re.match(r"[\w.-]+: (?!.*\[listener\])[^/ ]", processes.read(pid, "cmdline"))
    return not forked and not titled_session


def served_ports(pids: list[int]) -> set[int]:
    """The ports on which these servers, all of one network namespace, were handed a client.

    Another process listens there, as inetd does. That leaves out what a session forwards.
    """
    held = {file for pid in pids for file in processes.files(pid)}
    served: set[int] = set()
    others: set[int] = set()
    forwarded: set[int] = set()
    sessions = {file for pid in pids if not _is_listener(pid) for file in processes.files(pid)}
    for table in ("tcp", "tcp6") if held else ():
        for row in processes.socket_table(table, pids[0]):
            port, file = int(row[1][-4:], 16), f"socket:[{row[9]}]"
            if row[3] == processes.LISTEN:
                (forwarded if file in sessions else others).add(port)
            elif file in held:
                served.add(port)
    return served & others - forwarded
