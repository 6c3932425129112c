"""OpenSSH 10 tells a probe from a host-key scan only in messages that the filter has to ask for."""

import re
import socket
import struct

import pytest

from tests.lab import FRIEND, wait_for

pytestmark = pytest.mark.xdist_group("systemd")

RESET = object()
PROBES = [
    b"",
    RESET,
    b"GET / HTTP/1.0\r\n",
    b"\x16\3\0\0",
    b"x" * 8193,
    b"SSH-x\r\n",
    b"SSH-1.5-x\r\n",
]


def probe(guest, source, sent):
    link = guest.connect(source)
    assert link.recv(256).startswith(b"SSH-2.0-OpenSSH_10.")
    if sent is RESET:
        link.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    elif sent:
        link.sendall(sent)
        link.recv(256)
    link.close()


def visit(guest):
    """What the log gains from each probe and from a scan."""

    def log():
        return guest.sh(
            "journalctl --sync; journalctl -qo cat -t sshd -t sshd-session -t sshd-auth"
        )

    start = len(log())
    for number, sent in enumerate(PROBES, 100):
        probe(guest, f"198.51.100.{number}", sent)
        wait_for(lambda number=number: f"198.51.100.{number}" in log()[start:], "sshd's word")
    assert "ssh-ed25519" in guest.client.run("ssh-keyscan", "-t", "ed25519", guest.ip4).stdout
    wait_for(lambda: FRIEND in log()[start:], "the scan")
    # Word of install's own check, which comes over loopback, may arrive late.
    lines = [line for line in log()[start:].split("\n") if not re.search(r"127\.0|::1", line)]
    return [re.sub(r"^error: | port \d+", "", line) for line in lines if line]


def test_probes_are_blocked_a_scan_is_not_and_the_log_is_as_before(boot):
    guest = boot()
    guest.client.add_address(FRIEND)
    guest.client.run("ip", "route", "add", guest.ip4, "dev", "eth0", "src", FRIEND)
    plain = visit(guest)
    guest.sshdfilter("install", "--yes")
    assert "LogVerbose" in guest.read(f"/proc/{guest.protecting()['sshd_pid']}/cmdline")
    assert visit(guest) == plain
    blocks = {row["address"]: row["rule"] for row in guest.json("list")}
    # The last probe does identify itself, and is an ordinary failure.
    assert blocks.keys() == {f"198.51.100.{100 + number}" for number in range(len(PROBES) - 1)}
    assert all("NOID" in rule for rule in blocks.values())
    assert guest.reachable(FRIEND) and guest.json("status")["unrecognised"] == 0
