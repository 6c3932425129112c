"""The filter beside an sshd that it did not start, fed by a real rsyslog or journald."""

import signal
import subprocess

import pytest

from tests.e2e.loggers import (
    AUTH_LOG,
    FIFO,
    append,
    failure,
    logged,
    start_journald,
    start_rsyslog,
)
from tests.lab import FRIEND, GUESSER, GUESSER6, rulebook, wait_for

AS_ALICE = ["setpriv", "--reuid=alice", "--regid=61001", "--clear-groups"]


def follow(server, *sources, chances=2, **options):
    return server.start_filter(
        rulebook(f"{chances},10m = DEFAULT", logsource=[*sources], **options)
    )


def failures(server):
    return server.json("status")["events"].get("failed", 0)


def guess_and_be_heard(server, source=GUESSER):
    before = failures(server)
    server.guess(source)
    wait_for(lambda: failures(server) > before, "the guess to be counted")


def test_a_file_through_a_rotation_a_truncation_and_a_restart_of_rsyslog(server):
    server.write(AUTH_LOG, logged(*[failure(FRIEND)] * 9))
    rsyslog = start_rsyslog(server)
    server.start_sshd(syslog=True)
    daemon = follow(server, AUTH_LOG, chances=4)
    guess_and_be_heard(server)
    server.run("mv", AUTH_LOG, f"{AUTH_LOG}.1")
    server.write(AUTH_LOG, "")
    guess_and_be_heard(server)
    assert server.read(f"{AUTH_LOG}.1").count(f"password for alice from {GUESSER}") == 2
    rsyslog.signal(signal.SIGHUP)
    wait_for(lambda: server.run("logger", "-pauth.info", "rotated") and server.read(AUTH_LOG))
    guess_and_be_heard(server)
    server.run("truncate", "--size=0", AUTH_LOG)
    guess_and_be_heard(server)
    rsyslog.stop()
    start_rsyslog(server)
    assert server.reachable(GUESSER)
    server.guess(GUESSER)
    daemon.expect(f"blocked {GUESSER} for 10m: 5 failures")
    assert not server.reachable(GUESSER)
    assert server.login(FRIEND)


def test_a_fifo_through_a_restart_of_rsyslog(server):
    daemon = follow(server, FIFO)
    rsyslog = start_rsyslog(server, f"|{FIFO}")
    server.start_sshd(syslog=True)
    guess_and_be_heard(server, GUESSER6)
    rsyslog.stop()
    start_rsyslog(server, f"|{FIFO}")
    guess_and_be_heard(server, GUESSER6)
    assert server.reachable(GUESSER6)
    server.guess(GUESSER6)
    daemon.expect("blocked 2001:db8:66::/64 for 10m: 3 failures")
    assert not server.reachable(GUESSER6)


def test_the_journal_through_the_death_of_journalctl_and_of_journald(server):
    journald = start_journald(server)
    server.start_sshd(syslog=True)
    server.guess(FRIEND, times=3)
    daemon = follow(server, "journal")
    guess_and_be_heard(server)
    # Stopped, so that the guess is surely made while no journalctl is there to see it.
    daemon.signal(signal.SIGSTOP)
    server.kill(*server.pids("journalctl"), signal.SIGKILL)
    server.guess(GUESSER)
    daemon.signal(signal.SIGCONT)
    wait_for(lambda: failures(server) == 2, "the guess in the gap")
    journald.stop()
    start_journald(server)
    server.guess(GUESSER)
    daemon.expect(f"blocked {GUESSER} for 10m: 3 failures")
    assert not server.reachable(GUESSER)
    assert failures(server) == 3
    assert daemon.stop() == 0
    wait_for(lambda: not server.pids("journalctl"), "journalctl to end")


def test_from_the_journal_only_roots_records_are_believed(server):
    start_journald(server)
    daemon = follow(server, "journal", chances=0)
    server.run(*AS_ALICE, "logger", "-t", "sshd", failure(FRIEND))
    server.run("systemd-cat", "-t", "sshd", input=f"{failure(FRIEND)}\n")
    wait_for(lambda: "drop its -e" in str(server.json("status")["faults"]), "the fault")
    server.run("logger", "-t", "sshd-session", failure(GUESSER))
    daemon.expect(f"blocked {GUESSER}")
    assert server.run("journalctl").stdout.count(FRIEND) == 2
    assert [block["address"] for block in server.json("list")] == [GUESSER]


def test_an_attempt_in_both_the_journal_and_a_file_counts_once(server):
    # rsyslog folds the repeats, and the journal does not.
    settings = '$RepeatedMsgReduction on\ninput(type="imuxsock" Socket="/run/forwarded")'
    start_rsyslog(server, settings=settings)
    wait_for(server.path("/run/forwarded").exists)
    start_journald(server, forward=True)
    server.start_sshd(syslog=True)
    daemon = follow(server, "journal", AUTH_LOG, chances=3)
    assert server.guess(GUESSER, times=3) == 3
    wait_for(lambda: "message repeated 2 times" in server.read(AUTH_LOG), "the folded repeats")
    # Each source keeps its order, so once these two are counted, so is all before them.
    append(server, logged("Did not receive identification string from 203.0.113.1 port 1"))
    server.run("logger", "-t", "sshd", "Invalid user x from 203.0.113.2 port 2")
    wait_for(lambda: {"noid", "invalid"} <= server.json("status")["events"].keys())
    assert failures(server) == 3
    server.guess(GUESSER)
    daemon.expect(f"blocked {GUESSER} for 10m: 4 failures")


@pytest.mark.parametrize("source", [AUTH_LOG, "journal"])
def test_a_missing_source_is_a_visible_fault(server, source):
    follow(server, source).expect(f"logsource {source}: ")
    status = server.sshdfilter("status", check=False)
    assert status.returncode == 1 and f"logsource {source}: " in status.stdout


def test_standard_input_is_read_to_its_end(server):
    daemon = server.start_filter(rulebook("1,10m = DEFAULT"), "logsource=-", stdin=subprocess.PIPE)
    with daemon.popen.stdin as pipe:
        pipe.write(logged(*[failure(GUESSER)] * 2).encode())
        pipe.flush()
        daemon.expect(f"blocked {GUESSER}")
        pipe.write(logged(*[failure(FRIEND)] * 2).rstrip().encode())
    assert daemon.wait() == 0
    assert {block["address"] for block in server.json("list")} == {GUESSER, FRIEND}


def test_a_reload_lifts_a_block_and_a_restart_does_not_bring_it_back(server):
    server.write(AUTH_LOG, "")
    server.start_sshd()
    daemon = follow(server, AUTH_LOG)
    append(server, logged(*[failure(FRIEND)] * 3))
    daemon.expect(f"blocked {FRIEND}")
    rules = server.read("/etc/sshdfilterrc")
    server.write("/etc/sshdfilterrc", rules + rulebook(ip=[f"+{FRIEND}"]))
    daemon.signal(signal.SIGHUP)
    daemon.expect(f"unblocked {FRIEND}")
    daemon.stop()
    daemon = server.start_filter(rules)
    append(server, logged(*[failure(GUESSER)] * 3))
    daemon.expect(f"blocked {GUESSER}")
    assert server.login(FRIEND)


def test_a_crowd_in_one_write_is_blocked_to_the_last(server):
    crowd = {f"10.1.{number // 250}.{number % 250}" for number in range(2000)}
    server.write(AUTH_LOG, "")
    follow(server, AUTH_LOG, firewall="nftables")
    append(server, logged(*(failure(address) for address in crowd for _ in range(3))))
    wait_for(lambda: crowd <= set(server.run("nft", "list ruleset").stdout.split()), "every rule")


def test_logpid_heeds_one_sshd_of_two(server):
    start_rsyslog(server)
    server.start_sshd(syslog=True)
    ours = ["-p", "2222", "-o", "PidFile=/run/second.pid"]
    sshd = server.start_sshd(*ours, syslog=True)
    rules = rulebook("0,10m = DEFAULT", logsource=AUTH_LOG)
    daemon = server.start_filter(rules, "logpid=/run/second.pid")
    server.guess(FRIEND)
    # rsyslog puts the sender's real pid in the place of the one that it claims.
    server.run(*AS_ALICE, "logger", "-pauth.info", "-tsshd", f"--id={sshd.pid}", failure(FRIEND))
    sshd.stop()
    server.start_sshd(*ours, syslog=True)
    server.guess(GUESSER, port=2222)
    daemon.expect(f"blocked {GUESSER}")
    assert server.read(AUTH_LOG).count(f"password for alice from {FRIEND}") == 2
    assert [block["address"] for block in server.json("list")] == [GUESSER]
    assert not server.reachable(GUESSER, 2222)
    assert server.reachable(GUESSER, 22)


def test_logpid_knows_a_connection_that_ended_before_its_line_was_read(server):
    start_rsyslog(server, "/var/log/early.log")
    server.write(AUTH_LOG, "")
    sshd = server.start_sshd(syslog=True)
    rules = rulebook("0,10m = NOID", logsource=AUTH_LOG, logpid=sshd.pid)
    daemon = server.start_filter(rules)
    with server.connect(GUESSER) as probe:
        probe.sendall(b"GET / HTTP/1.0\r\n")
        wait_for(lambda: GUESSER in server.read("/var/log/early.log"), "sshd's complaint")
    wait_for(lambda: server.pids("sshd") == [sshd.pid], "the connection's process to end")
    append(server, server.read("/var/log/early.log"))
    daemon.expect(f"blocked {GUESSER} for 10m: no SSH identification")
