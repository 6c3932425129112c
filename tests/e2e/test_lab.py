"""The lab itself: the other tests prove nothing unless it can tell a block from none."""

import os
import signal
from pathlib import Path

import pytest

from tests.lab import DEBIAN_HASH, FRIEND, FRIEND6, GUESSER, GUESSER6, PASSWORD, Lab, wait_for


@pytest.mark.parametrize(("guesser", "friend"), [(GUESSER, FRIEND), (GUESSER6, FRIEND6)])
def test_clients_notice_a_drop_rule(server, guesser, friend):
    sshd = server.start_sshd()
    assert server.reachable(guesser) and not server.reachable(guesser, port=23)
    assert server.guess(guesser, times=4) == 4
    sshd.expect(f"Failed password for alice from {guesser}", count=4)
    assert "identification" not in sshd.output
    session = server.session(guesser)
    assert session.answers()
    match = f"{'ip6' if ':' in guesser else 'ip'} saddr {guesser} tcp dport 22"
    server.run(
        "nft", f"table inet t {{ chain c {{ type filter hook input priority 0; {match} drop; }}; }}"
    )
    assert not server.reachable(guesser)
    assert not session.answers(timeout=0.2)
    assert server.login(friend)


def test_pam_keys_and_parallel_guessers(lab):
    server = lab.server(pam=True, hashed=DEBIAN_HASH)
    syslog = server.syslog()
    server.start_sshd(syslog=True)
    assert server.login(FRIEND, "john.doe") and not server.login(FRIEND, "root", "wrong")
    syslog.expect("pam_unix.*authentication failure.*user=root")
    wrong, right = server.new_key(), server.new_key("bob")
    assert server.login(FRIEND, "bob", agent=server.agent([wrong, right]))
    assert not server.login(FRIEND, "bob", keys=[wrong])
    assert server.guess_in_parallel(GUESSER, connections=4, times=2) == 8
    assert server.connections(GUESSER) == 4


def test_the_raw_client_sends_any_bytes(server):
    sshd = server.start_sshd()
    client = server.raw(GUESSER)
    assert not client.password(b"a\r\nb\xff")
    client.disconnect("so\nlong")
    sshd.expect(r"Invalid user a\r\nb\\377 from")
    sshd.expect("11: so\nlong")
    assert server.raw(FRIEND).password("alice", PASSWORD)


def test_hosts_can_be_parted(lab):
    first, second = lab.server(), lab.server()
    first.start_sshd()
    second.start_sshd()
    lab.unplug(first)
    assert second.reachable(FRIEND) and not first.reachable(FRIEND)
    lab.replug(first)
    wait_for(lambda: first.reachable(FRIEND))


def test_nothing_outlives_the_lab(root):
    files = [f"{place}/lab-test" for place in ("/etc", "/var/run", "/var/lib", "/var/log", "/dev")]
    with Lab() as lab:
        server = lab.server()
        for name in files:
            server.write(name, "private")
            assert server.run("cat", name).stdout == "private"
        sshd = server.start_sshd()
        assert server.pids("sshd") == [sshd.pid]
        server.session(FRIEND)
        sshd.signal(signal.SIGSTOP)
    assert not any(map(os.path.exists, files))
    assert not Path(f"/proc/{sshd.popen.pid}").exists()
