"""The rulebook's additions, with a real sshd, real clients and the kernel's firewall."""

import signal
from pathlib import Path

import pytest

from tests.lab import FRIEND, GUESSER, GUESSER6, PASSWORD, rulebook, wait_for

FIRST_RULEBOOK = (Path(__file__).parents[1] / "fixtures" / "sshdfilterrc-1").read_text()


def probe(server, source):
    """Opens the port and says nothing, as a health check does."""
    link = server.connect(source)
    assert link.recv(256).startswith(b"SSH-")
    link.close()


def reload(server, daemon, rules):
    server.write("/etc/sshdfilterrc", rules)
    daemon.signal(signal.SIGHUP)
    daemon.expect("reloaded")
    daemon.expect(r"sshd\[\d+\]: Server listening on 0.0.0.0", count=2)


def test_a_window_counts_recent_failures_alone(server):
    rules = rulebook("1/1s,1h = '^alice$'", "2/1h,1h = '^bob$'", "0,1 = NOID", debug=1)
    daemon = server.start_filter(rules)
    server.guess(GUESSER, "alice")
    daemon.expect("count 1, 1 tolerated")
    # The daemon's own clock shows that the window has passed.
    probe(server, FRIEND)
    daemon.expect(f"unblocked {FRIEND}")
    server.guess(GUESSER, "alice")
    daemon.expect("count 1, 1 tolerated", count=2)
    server.guess(GUESSER, "bob")
    daemon.expect(f"blocked {GUESSER} for 1h: 3 failures")


def test_escalation_is_remembered_across_restarts(server):
    daemon = server.start_filter(rulebook("0,1 = NOID", escalate=2, blacklist_after=3))
    for length in ("for 1s", "for 2s"):
        probe(server, GUESSER)
        daemon.expect(f"blocked {GUESSER} {length}")
        daemon.expect(f"unblocked {GUESSER}")
        assert daemon.stop() == 0
        daemon = server.start_filter()
    probe(server, GUESSER)
    daemon.expect(f"blocked {GUESSER} for good")
    daemon.stop()
    server.start_filter()
    assert not server.reachable(GUESSER)


def test_a_block_may_outlast_any_kernel_timeout(server):
    daemon = server.start_filter(rulebook("0,36500d = NOID"))
    probe(server, GUESSER)
    daemon.expect(f"blocked {GUESSER} for 36500d")
    assert not server.reachable(GUESSER)
    assert server.json("list")[0]["seconds_left"] > 36499 * 86400


def test_a_forgetful_colleague_locks_no_office_out(server):
    daemon = server.start_filter(FIRST_RULEBOOK)
    assert all(server.login(FRIEND) for _ in range(3))
    daemon.stop()
    daemon = server.start_filter()
    assert server.guess(FRIEND, "bob ", times=6) == 6
    assert server.login(FRIEND)
    server.guess(GUESSER, "bob ")
    daemon.expect(f"blocked {GUESSER} for 10m")
    assert f"blocked {FRIEND}" not in daemon.output


def test_an_account_holder_gains_no_guesses_at_root(server):
    daemon = server.start_filter(rulebook("2,5d = '^root$'"))
    assert server.guess(GUESSER, "root", times=2) == 2
    assert server.login(GUESSER)
    server.guess(GUESSER, "root")
    daemon.expect(f"blocked {GUESSER} for 5d: 3 failures")


def test_keyscan_counts_only_under_a_noauth_line(lab, server):
    scanner = lab.host("scanner")

    def scan():
        return scanner.run("ssh-keyscan", "-T30", "-t", "ed25519", server.ip4).stdout

    daemon = server.start_filter(rulebook("0,1h = DEFAULT", "0,1h = NOID", debug=1))
    assert "ssh-ed25519" in scan()
    daemon.expect(f"event noauth from {scanner.ip4}, .*; not counted")
    reload(server, daemon, rulebook("1,1d = NOAUTH"))
    assert scan() and scan()
    daemon.expect(f"blocked {scanner.ip4} for 1d: 2 failures, the last: left without naming a user")


def test_neighbours_share_a_count_but_never_with_an_exempt_address(server):
    daemon = server.start_filter(rulebook("1,1h = DEFAULT", ip=[f"+{FRIEND}"], ip4prefix=24))
    for source in (GUESSER6, "2001:db8:66::67", "203.0.113.1", "203.0.113.2", GUESSER, GUESSER):
        server.guess(source)
    for target in ("2001:db8:66::/64", "203.0.113.0/24", GUESSER):
        daemon.expect(f"blocked {target} for 1h: 2 failures")
    assert not any(map(server.reachable, ("2001:db8:66::99", "203.0.113.99", GUESSER)))
    assert all(map(server.reachable, ("2001:db8:67::66", "198.51.100.67", FRIEND)))


def test_a_monitoring_probe_costs_minutes_and_an_exemption_ends_that(server):
    daemon = server.start_filter(FIRST_RULEBOOK)
    probe(server, FRIEND)
    daemon.expect(f"blocked {FRIEND} for 10m: no SSH identification")
    server.write("/etc/friends", f"{FRIEND}  # monitoring\n")
    reload(server, daemon, f"{FIRST_RULEBOOK}+/etc/friends\n")
    daemon.expect(f"unblocked {FRIEND}: exempt")
    probe(server, FRIEND)
    wait_for(lambda: not server.connections(FRIEND), "sshd to let the probe go")
    probe(server, GUESSER)
    daemon.expect(f"blocked {GUESSER}")
    assert server.reachable(FRIEND)


def test_a_minus_line_cuts_a_login_off(server):
    daemon = server.start_filter(rulebook(ip=[f"+{FRIEND}", "-198.51.100.0/24"], maxblocktime="1h"))
    session = server.session(FRIEND)
    assert server.ssh(GUESSER).offer(PASSWORD)
    daemon.expect(f"blocked {GUESSER} for 1h: banned address, accepted login as 'alice'")
    wait_for(lambda: not server.connections(GUESSER), "the login to be cut off")
    assert not server.reachable(GUESSER)
    assert session.answers()


def test_suspended_it_passes_the_log_on_and_decides_nothing(server):
    daemon = server.start_filter(rulebook("1,1h = DEFAULT"))
    daemon.signal(signal.SIGTSTP)
    daemon.expect("suspended")
    assert server.guess(GUESSER, times=3) == 3
    daemon.expect(f"Failed password for alice from {GUESSER}", count=3)
    daemon.signal(signal.SIGCONT)
    daemon.expect("resumed")
    assert server.guess(GUESSER) == 1
    assert server.json("explain", GUESSER)["blocks"] == []
    server.guess(GUESSER)
    daemon.expect(f"blocked {GUESSER} for 1h: 2 failures")


def test_debug_explains_a_line_and_replay_says_the_same(server):
    daemon = server.start_filter(rulebook("2,5d = '^root$'", debug=1))
    server.guess(GUESSER, "root")
    line, pattern = daemon.expect(r"read '(Failed password for root .*)': (pattern \S+)").groups()
    verdict = daemon.expect(r"event failed .*")[0]
    assert verdict.endswith("rule line 4: 2,5d = '^root$'; count 1, 2 tolerated")
    pasted = server.sshdfilter("replay", "-", input=f"{line}\n")
    assert pattern in pasted.stdout + pasted.stderr
    assert verdict in pasted.stdout + pasted.stderr


@pytest.mark.parametrize("how", ["reload", "start", "offline"])
def test_deleting_a_minus_line_lifts_its_blocks(server, how):
    daemon = server.start_filter(rulebook(ip=[f"-{GUESSER}", f"-{GUESSER6}"]))
    for source in (GUESSER, GUESSER6):
        probe(server, source)
        daemon.expect(f"blocked {source}")
    rules = rulebook(ip=[f"-{GUESSER6}"])
    if how == "reload":
        reload(server, daemon, rules)
    elif how == "start":
        daemon.stop()
        server.start_filter(rules)
    else:
        server.sshdfilter("block", "203.0.113.1")  # which returns once all is on disk
        daemon.signal(signal.SIGKILL)
        daemon.wait()
        server.write("/etc/sshdfilterrc", rules)
        server.sshdfilter("unblock", "203.0.113.1")
    wait_for(lambda: server.reachable(GUESSER), "the ban to be lifted")
    assert [row["address"] for row in server.json("list")] == [GUESSER6]
    assert not server.reachable(GUESSER6)


def connect_admits(server, client):
    return server.sshdfilter("connect", client, check=False).returncode == 0


def test_connect_lifts_the_block_of_a_deleted_minus_line(server):
    server.write("/var/log/auth.log", "")
    for lines, admitted in (([f"-{GUESSER}"], False), ([], True)):
        server.write("/etc/sshdfilterrc", rulebook(ip=lines, logsource="/var/log/auth.log"))
        assert connect_admits(server, GUESSER) == admitted
        assert len(server.json("list")) == (not admitted)


def test_connect_keeps_a_hole_in_its_firewall(server):
    options = {"logsource": "/var/log/auth.log", "firewall": "nftables", "ip4prefix": 24}
    server.start_sshd()
    server.write("/var/log/auth.log", "")
    server.write("/etc/sshdfilterrc", rulebook("0,1h = DEFAULT", **options))
    assert connect_admits(server, GUESSER)
    failure = f"Jan  1 00:00:00 host sshd[9]: Failed password for root from {GUESSER} port 9 ssh2"
    with server.path("/var/log/auth.log").open("a") as log:
        print(failure, file=log)
    assert not connect_admits(server, GUESSER)
    wait_for(lambda: not server.reachable(FRIEND), "the network to be blocked")
    server.sshdfilter("allow", FRIEND)
    assert connect_admits(server, FRIEND) and server.reachable(FRIEND)
    assert not connect_admits(server, GUESSER) and not server.reachable(GUESSER)


def test_the_hole_of_a_timed_allowance_closes(server):
    server.start_filter(rulebook())
    server.sshdfilter("block", "198.51.100.0/24")
    server.sshdfilter("allow", FRIEND, "1h")
    assert server.reachable(FRIEND) and not server.reachable(GUESSER)
    server.sshdfilter("allow", "--force", FRIEND, "1")
    wait_for(lambda: not server.reachable(FRIEND), "the hole to close")


def test_explain_points_to_a_block_for_another_service(server):
    server.write("/var/log/vsftpd.log", "")
    server.start_filter(rulebook("9 = NOPASSWORD", services="vsftpd"))
    server.sshdfilter("block", "--service", "vsftpd", GUESSER)
    assert f"explain --service vsftpd {GUESSER}" in server.sshdfilter("explain", GUESSER).stdout
    assert server.json("explain", FRIEND)["notes"] == []
    answer = server.json("explain", "--service", "vsftpd", GUESSER)
    assert (list(answer["rules"]), len(answer["blocks"])) == (["failed", "invalid"], 1)
