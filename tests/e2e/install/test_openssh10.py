"""OpenSSH 10 tells a probe from a host-key scan only in messages that the filter has to ask for."""

import re
import socket
import struct

import pytest

from tests.lab import FRIEND, rulebook, wait_for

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
    return [re.sub(r" port \d+", "", line) for line in lines if line]


def test_probes_are_blocked_a_scan_is_not_and_the_log_is_as_before(boot):
    guest = boot()
    guest.client.add_address(FRIEND)
    guest.client.run("ip", "route", "add", guest.ip4, "dev", "eth0", "src", FRIEND)
    plain = visit(guest)
    guest.sshdfilter("install", "--yes")
    # A real block would cut sshd short, and so change what it logs.
    guest.write("/etc/sshdfilterrc", rulebook("9,10m = DEFAULT", "0,10m = NOID", firewall="null"))
    guest.sshdfilter("reload")
    wait_for(lambda: guest.journal().count("Server listening on ::") > 2, "sshd's reload")
    assert "LogVerbose" in guest.read(f"/proc/{guest.protecting()['sshd_pid']}/cmdline")
    assert visit(guest) == plain
    blocked = {row["address"] for row in guest.json("list")}
    # The last probe does identify itself, and is an ordinary failure.
    assert blocked == {f"198.51.100.{100 + number}" for number in range(len(PROBES) - 1)}
    assert guest.json("status")["unrecognised"] == 0


def test_the_journal_files_a_session_under_sshd_across_a_restart(boot):
    guest = boot()
    guest.sshdfilter("install", "--yes")
    guest.protecting()
    session = guest.session(FRIEND)
    wait_for(lambda: f"for alice from {FRIEND}" in guest.journal("_COMM=sshd-session"), "the login")
    guest.sh("systemctl restart ssh")
    guest.protecting()
    session.logout()
    logout = f"Disconnected from user alice {FRIEND}"
    wait_for(lambda: logout in guest.journal("-t sshd-session"), "the logout")
