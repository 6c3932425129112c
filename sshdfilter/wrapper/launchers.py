"""The ports on which another program listens for sshd, and starts `sshd -i` for each client."""

from __future__ import annotations

import os
import re
import socket
from collections.abc import Iterator
from contextlib import suppress
from glob import glob

from sshdfilter.system import processes

_RUNS_SSHD = re.compile(r"(?:sshd|dropbear)[\w.]*\W[^\n]*-\w*i")
_BY_COMMAND_LINE = ("socat", "ncat", "tcpserver", "tcpsvd", "systemd-socket-activate")
_UNIT_FOLDERS = ("/lib/systemd/system", "/run/systemd/system", "/etc/systemd/system")


def launched_ports() -> set[int]:
    named = [*_of_inetd(), *_of_xinetd(), *_of_systemd()]
    running = processes.listening_ports(filter(_launches_sshd, processes.all_pids()))
    return {*filter(None, map(_port, named)), *running}


def _text(path: str) -> str:
    with suppress(OSError), open(path, encoding="latin-1") as file:
        return re.sub(r"#.*", "", file.read())
    return ""


def _port(endpoint: str) -> int | None:
    name = endpoint.rpartition(":")[2]
    if name.isascii() and name.isdigit():
        return int(name) if len(name) < 6 and int(name) < 65536 else None
    with suppress(OSError, ValueError):
        return socket.getservbyname(name, "tcp")
    return None


def _of_inetd() -> list[str]:
    lines = _text("/etc/inetd.conf").splitlines()
    return [line.split()[0] for line in lines if _RUNS_SSHD.search(line)]


def _of_xinetd() -> Iterator[str]:
    for path in ["/etc/xinetd.conf", *glob("/etc/xinetd.d/*")]:
        for name, body in re.findall(r"service\s+(\S+)\s*\{(.*?)\}", _text(path), re.S):
            given = dict(re.findall(r"(\w+)\s*=\s*(\S+)", body))
            if (
                re.search("sshd|dropbear", given.get("server", ""))
                and given.get("disable") != "yes"
            ):
                yield given.get("port", name)


def _of_systemd() -> Iterator[str]:
    enabled = "/etc/systemd/system/sockets.target.wants"
    for unit in glob(f"{enabled}/ssh*.socket") + glob(f"{enabled}/dropbear*.socket"):
        folders = [f"{folder}/{os.path.basename(unit)}.d" for folder in _UNIT_FOLDERS]
        drop_ins = {os.path.basename(x): x for each in folders for x in glob(f"{each}/*.conf")}
        streams: list[str] = []
        for path in [unit, *(drop_ins[name] for name in sorted(drop_ins))]:
            for stream in re.findall(r"^\s*ListenStream[ \t]*=[ \t]*(\S*)", _text(path), re.M):
                streams = [*streams, stream] if stream else []
        yield from (stream for stream in streams if not stream.startswith("vsock"))


def _launches_sshd(pid: int) -> bool:
    """By its program and its user, since anyone can give a process any command line."""
    if not os.path.basename(processes.link(pid, "exe")).startswith(_BY_COMMAND_LINE):
        return False
    return processes.is_root(pid) and bool(_RUNS_SSHD.search(processes.read(pid, "cmdline")))
