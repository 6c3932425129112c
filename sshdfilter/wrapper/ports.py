"""The ports of an sshd that is not our child."""

from __future__ import annotations

import os
import re
from contextlib import suppress

from sshdfilter.core.options import Options
from sshdfilter.system import processes
from sshdfilter.wrapper.command_line import is_dropbear

_SSHD_CONFIG = "/etc/ssh/sshd_config"
_SETTING = re.compile(r"^\s*(port|listenaddress|include)[\s=]+([^#\n]+)", re.I | re.M)


def _settings(path: str, depth: int = 0) -> list[tuple[str, str]]:
    found = []
    with suppress(OSError), open(path, encoding="latin-1") as file:
        for key, value in _SETTING.findall(file.read()):
            values = value.replace('"', "").split() or [""]
            if key.lower() != "include":
                found.append((key.lower(), values[0]))
            elif depth < 4:
                from glob import glob

                patterns = [os.path.join(os.path.dirname(_SSHD_CONFIG), each) for each in values]
                for included in sorted(each for pattern in patterns for each in glob(pattern)):
                    found += _settings(included, depth + 1)
    return found


def configured_ports(options: Options) -> list[int]:
    """By `sshd_config`, which unlike `sshd -T` needs no root. Empty if it cannot be read."""
    if is_dropbear(options) or not os.access(_SSHD_CONFIG, os.R_OK):
        return []
    settings = _settings(_SSHD_CONFIG)
    general = {int(v) for key, v in settings if key == "port" and v.isdecimal()} or {22}
    ports = set()
    for address in [value for key, value in settings if key == "listenaddress"] or [""]:
        own = re.fullmatch(r"(?:\[.*\]|[^:]*):([0-9]+)", address)
        ports |= {int(own[1])} if own else general
    return sorted(ports)


def current_ports(options: Options) -> list[int]:
    """Where the sshd that `logpid` or `sshdname` names listens, or else is set to."""
    logpid = options.logpid
    if isinstance(logpid, str):
        try:
            with open(logpid, encoding="ascii") as file:
                logpid = int(file.read())
        except (OSError, ValueError):
            logpid = 0
    # Only root's, and not a session's: those listen on the ports that users forward.
    name = "dropbear" if is_dropbear(options) else options.sshdname
    pids = [logpid] if logpid > 0 else list(filter(_is_listener, processes.named(name)))
    return processes.listening_ports(pids) or configured_ports(options) or [22]


def _is_listener(pid: int) -> bool:
    as_root = "\nUid:\t0\t" in processes.read(pid, "status")
    forked = processes.read(processes.parent(pid), "comm") == processes.read(pid, "comm")
    titled_session = re.match(r"[\w-]+: [^/ ]", processes.read(pid, "cmdline"))
    return as_root and not forked and not titled_session
