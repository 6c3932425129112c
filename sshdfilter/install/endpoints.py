"""Where sshd should answer, and whether it does."""

from __future__ import annotations

import os
import socket
from collections.abc import Iterable, Sequence

from sshdfilter.errors import Fault
from sshdfilter.system.jobs import Command, run

Endpoint = tuple[str, int]

_WILDCARDS = {"": ("127.0.0.1", "::1"), "0.0.0.0": ("127.0.0.1",), "::": ("::1",)}
_KEXINIT = b"\x14"
_PATIENCE = 10


def parse(listens: Iterable[str]) -> list[Endpoint]:
    """From `22`, `0.0.0.0:22` or `[::1]:22`, as sshd and systemd write them."""
    listeners = []
    for text in listens:
        host, _, port = text.split()[0].rpartition(":")
        host = host.strip("[]")
        if port.isdecimal() and not host.startswith("vsock"):
            listeners += [(each, int(port)) for each in _WILDCARDS.get(host, (host,))]
    return sorted(set(listeners))


def configured(sshd: Sequence[str]) -> list[Endpoint]:
    """Empty if sshd cannot tell. Raises Fault if it would not start again."""
    result = run(Command([*sshd, "-T"]), 30)
    # The service makes that directory as it starts, and only root can read the host keys.
    if result.status and "privilege separation directory" not in result.err and not os.geteuid():
        raise Fault(f"sshd would not start again, so fix this first: {result.complaint}")
    lines = (line.partition(" ") for line in result.out.splitlines())
    return parse(value for key, _, value in lines if key.lower() == "listenaddress")


def answers(endpoint: Endpoint) -> bool:
    """A banner is not enough: the offer of keys shows that sshd's confined child runs too."""
    try:
        with socket.create_connection(endpoint, _PATIENCE) as link, link.makefile("rb") as stream:
            link.sendall(b"SSH-2.0-sshdfilter\r\n")
            return stream.readline(256).startswith(b"SSH-") and stream.read(6)[5:] == _KEXINIT
    except OSError:
        return False


def show(listeners: Iterable[Endpoint]) -> str:
    return ", ".join(
        f"[{host}]:{port}" if ":" in host else f"{host}:{port}" for host, port in listeners
    )
