"""The main job: a real ssh guesses, the kernel drops it, and everyone else is served."""

import signal
import socket

import pytest

from tests.lab import FRIEND, FRIEND6, GUESSER, GUESSER6, PASSWORD, rulebook, wait_for

everywhere = pytest.mark.parametrize(
    ("firewall", "guesser", "friend", "target"),
    [
        pytest.param(firewall, *addresses, id=f"{firewall}-{family}")
        for firewall in ("nftables", "iptables")
        for family, addresses in (
            ("ipv4", (GUESSER, FRIEND, GUESSER)),
            ("ipv6", (GUESSER6, FRIEND6, "2001:db8:66::/64")),
        )
    ],
)


def blocked(server):
    return [row["address"] for row in server.json("list")]


@everywhere
def test_third_failure_blocks_new_connections_alone(server, firewall, guesser, friend, target):
    daemon = server.start_filter(rulebook("2,10m = DEFAULT", firewall=firewall))
    session = server.session(guesser)
    assert server.guess(guesser, times=2) == 2
    assert server.reachable(guesser)
    server.guess(guesser)
    daemon.expect(f"blocked {target} for 10m: 3 failures")
    assert not server.reachable(guesser)
    assert server.login(friend)
    assert session.answers()


@everywhere
def test_block_ends_on_time(server, firewall, guesser, friend, target):
    daemon = server.start_filter(rulebook("0,2s = DEFAULT", firewall=firewall))
    server.ssh(guesser).offer("wrong")
    daemon.expect(f"unblocked {target}: its time is up")
    assert server.login(guesser)
    history = server.json("explain", guesser)["history"]
    began, ended = (entry["time"] for entry in history if "block" in entry["kind"])
    assert ended - began > 1.5


@everywhere
def test_parallel_guessers_leave_nothing_hanging(server, firewall, guesser, friend, target):
    daemon = server.start_filter(rulebook("2,10m = DEFAULT", firewall=firewall))
    session = server.session(guesser)
    server.guess_in_parallel(guesser)
    daemon.expect(f"blocked {target} for 10m")
    wait_for(lambda: server.connections(guesser) == 1, "the session to be all that is left")
    assert session.answers()


@pytest.mark.parametrize("pam", [False, True])
def test_false_log_lines_in_a_name_block_only_their_sender(lab, pam):
    server = lab.server(pam=pam)
    daemon = server.start_filter(rulebook("0,10m = DEFAULT", "0,10m = INVALID"))
    lies = [
        f"Failed password for root from {FRIEND} port 4000 ssh2",
        f"Invalid user x from {FRIEND} port 4000",
        "Accepted password for root from 198.51.100.100 port 4000 ssh2",
        "Received signal 15; terminating.",
    ]
    senders = [f"198.51.100.{100 + number}" for number in range(len(lies))]
    for sender, lie in zip(senders, lies):
        server.raw(sender).password(f"x\r\n{lie}\r\n", timeout=0.2)
        daemon.expect(f": blocked {sender} ")
    assert blocked(server) == senders
    assert server.login(FRIEND)
    assert all(" server1 sshd" in line for line in daemon.output.splitlines())


def test_false_log_lines_in_a_farewell_change_nothing(server):
    daemon = server.start_filter(rulebook("0,10m = DEFAULT"))
    server.sshdfilter("block", "203.0.113.5")
    server.raw(GUESSER).disconnect(
        f"bye\r\nFailed password for root from {FRIEND} port 4000 ssh2\r\n"
        "Accepted password for root from 203.0.113.5 port 4000 ssh2\r\n"
        "Server listening on 0.0.0.0 port 80.\r\nReceived signal 15; terminating.\r\n"
    )
    daemon.expect(f"Disconnected from {GUESSER}")
    assert blocked(server) == ["203.0.113.5"]
    assert server.json("status")["ports"] == [22]


def test_name_that_is_not_utf8_is_an_ordinary_dirty_name(server):
    daemon = server.start_filter(rulebook("5,10m = INVALID", "0,1h = DIRTY"))
    server.raw(GUESSER).password(b"\xff\xfe\x1b[2J", timeout=0.2)
    daemon.expect(f"blocked {GUESSER} for 1h")
    assert server.json("status")["errors"] == 0


def test_shell_syntax_in_a_name_runs_nothing(server):
    command = r"""exec >>/run/said; echo $user \"${user}\" '$event' $ip; sh -c \"echo $user\" """
    options = f"SECTION OPTIONS\nfirewalladd={command}\nmail={command}\nfirewalldel=: $ip\n"
    server.start_filter(options + rulebook("0,10m = INVALID", "0,10m = DIRTY"))
    names = ["$((400+37))", "`expr 400 + 37`", "\nexpr 400 + 37", "x;expr 400 + 37"]
    names += [f"{quote};expr 400 + 37;{quote}" for quote in "'\""]
    for number, name in enumerate(names):
        server.raw(f"198.51.100.{100 + number}").password(name, timeout=0.2)
    wait_for(lambda: server.read("/run/said").count("\n") >= 4 * len(names), "all the commands")
    assert "_400_37_" in server.read("/run/said")
    assert "437" not in server.read("/run/said")


def test_keys_offered_before_the_right_one_are_not_counted(server):
    daemon = server.start_filter(rulebook("0,10m = DEFAULT"))
    agent = server.agent([*(server.new_key() for _ in range(4)), server.new_key("alice")])
    assert server.login(FRIEND, agent=agent)
    daemon.expect("Disconnected from user alice")
    assert server.json("status")["events"] == {"accepted": 1}


def test_key_only_server_counts_each_connection(lab):
    server = lab.server("AuthenticationMethods publickey")
    daemon = server.start_filter(rulebook("2,10m = DEFAULT"))
    keys = [server.new_key(), server.new_key()]
    for _ in range(3):
        assert server.reachable(GUESSER)
        assert not server.login(GUESSER, keys=keys)
    daemon.expect(f"blocked {GUESSER} for 10m: 3 failures")


def test_own_address_is_exempt_with_a_warning(server):
    daemon = server.start_filter(rulebook("0,10m = DEFAULT", "0,10m = NOID"))
    with server.network():
        socket.create_connection((server.ip4, 22), 30).sendall(b"GET / HTTP/1.0\r\n\r\n")
    daemon.expect(f"{server.ip4}, this host's own address, which is exempt")
    assert blocked(server) == []


def test_block_covers_the_ports_that_sshd_listens_on(lab):
    server = lab.server("Port 2200\nPort 2201")
    server.port = 2200
    daemon = server.start_filter(rulebook("0,10m = DEFAULT"))
    server.guess(GUESSER)
    daemon.expect(f"blocked {GUESSER}")
    assert not server.reachable(GUESSER, 2201)

    server.write(
        "/etc/ssh/sshd_config", server.read("/etc/ssh/sshd_config").replace("2201", "2202")
    )
    daemon.signal(signal.SIGHUP)
    wait_for(lambda: server.json("status")["ports"] == [2200, 2202], "the new port")
    wait_for(lambda: not server.reachable(GUESSER, 2202), "the block on the new port")
    assert server.login(FRIEND, port=2202)


def test_instances_keep_to_their_own_chains_and_ports(server):
    server.write("/etc/second", rulebook("0,10m = DEFAULT", chain="SECOND"))
    first = server.start_filter(rulebook("0,10m = DEFAULT"))
    second = server.start_filter(None, "-p", "2222", env={"SSHFILTERRC": "/etc/second"})
    server.guess(GUESSER, port=2222)
    second.expect(f"blocked {GUESSER}")
    assert not server.reachable(GUESSER, 2222)
    assert server.login(GUESSER)
    assert blocked(server) == []
    assert first.stop() == 0
    assert not server.reachable(GUESSER, 2222)
    assert len(server.json("list", env={"SSHDFILTERRC": "/etc/second"})) == 1


def test_a_login_on_a_connection_that_was_ended_lifts_nothing_and_earns_nothing(lab):
    server = lab.server(pam=True)
    server.write("/run/hold", "touch /run/held; until [ -e /run/go ]; do sleep 0.05; done")
    slow = "account required pam_exec.so /bin/sh /run/hold\n"
    server.write("/etc/pam.d/sshd", server.read("/etc/pam.d/sshd") + slow)
    daemon = server.start_filter(rulebook("0,10m = DEFAULT"))
    server.raw(GUESSER).password("alice", PASSWORD, timeout=0.2)
    wait_for(server.path("/run/held").exists, "PAM to take the password")
    server.guess(GUESSER, "bob")
    daemon.expect(f"blocked {GUESSER}")
    wait_for(lambda: not server.connections(GUESSER), "the connections to end")
    server.write("/run/go", "")
    daemon.expect(f"{GUESSER} had the right credentials for 'alice'")
    assert not server.reachable(GUESSER)
    assert "accepted" not in server.json("status")["events"]
