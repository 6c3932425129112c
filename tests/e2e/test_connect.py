"""`connect`, alone and in front of `sshd -i` as the manual sets it up."""

import fcntl
import os
import re
import select
import shutil
import sqlite3
import subprocess
import textwrap
from contextlib import closing
from pathlib import Path

import pytest

from tests.e2e.loggers import (
    AUTH_LOG,
    append,
    failure,
    logged,
    start_journald,
    start_rsyslog,
    wait_for_port,
)
from tests.lab import FRIEND, GUESSER, GUESSER6, SSHDFILTER, rulebook, wait_for

MANUAL = (Path(__file__).parents[2] / "docs/connect.md").read_text()
EXAMPLES = dict(re.findall(r"^```(\S+)\n(.*?)^```", MANUAL, re.DOTALL | re.MULTILINE))
ADMIT, REFUSE = 0, 1
LOCK, DATABASE = "/run/sshdfilter.lock.SSHD", "/var/lib/sshdfilter/SSHD.sqlite"


def connect(host, address, *words, later=0, **options):
    """`later` is how many seconds the call's clock is ahead."""
    command = ["unshare", "--time", f"--boottime={later}", SSHDFILTER, "connect", address, *words]
    return host.run(*command, check=False, **options).returncode


def settle(host):
    wait_for(lambda: not host.pids("sshdfilter"), "nothing to stay resident")


def prepare(host, rules):
    host.write("/etc/sshdfilterrc", rules)
    host.write(AUTH_LOG, logged(*[failure(FRIEND)] * 9))
    assert connect(host, FRIEND) == ADMIT
    settle(host)


@pytest.fixture
def blocking(server):
    """A server that has refused GUESSER."""
    prepare(server, rulebook("0,10m = DEFAULT"))
    append(server, logged(failure(GUESSER)))
    assert connect(server, GUESSER) == REFUSE
    settle(server)
    return server


def serve(server, front):
    server.empty("/usr/local/bin")
    server.empty("/usr/local/sbin")
    server.write("/usr/local/bin/sshdfilter", Path(SSHDFILTER).read_text(), 0o755)
    if front in ("libwrap", "inetd"):
        server.write("/etc/hosts.deny", EXAMPLES["hosts.deny"])
    if front == "libwrap":
        server.start_sshd(syslog=True)
    elif front == "inetd":
        server.write("/etc/inetd.conf", EXAMPLES["inetd.conf"].replace("ssh ", "22 ", 1))
        server.start("inetd", "-i")
    else:
        server.write("/usr/local/sbin/sshd-gate", EXAMPLES["sshd-gate"], 0o755)
        server.start(*EXAMPLES[front].split())
    wait_for_port(server)


@pytest.mark.parametrize(
    ("front", "guesser"),
    [("libwrap", GUESSER6), ("inetd", GUESSER), ("tcpserver", GUESSER), ("socat", GUESSER6)],
)
def test_in_front_of_sshd(server, front, guesser):
    server.write("/etc/sshdfilterrc", rulebook("2,10m = DEFAULT", logsource=AUTH_LOG))
    start_rsyslog(server, settings="*.* /var/log/all")
    serve(server, front)
    assert server.guess(guesser, times=3, per_connection=2) == 3
    wait_for(lambda: server.read(AUTH_LOG).count("Failed password") == 3, "the log")
    link = server.connect(guesser)
    if front in ("libwrap", "inetd"):  # which hold a refused client for 5 s
        wait_for(lambda: "refused connect from" in server.read("/var/log/all"), "the refusal")
        assert not select.select([link], [], [], 0)[0] or link.recv(7) == b""
    else:
        assert link.recv(7) == b""
    assert server.login(FRIEND)
    wait_for(lambda: f"refused {guesser}: 3 failures" in server.read(AUTH_LOG), "the reason")
    assert not server.run("nft", "list ruleset").stdout

    server.write("/usr/local/bin/sshdfilter", "#!/bin/sh\necho Traceback >&2; exit 1\n", 0o755)
    assert server.connect(guesser).recv(7) == b"SSH-2.0"


def test_the_help_gives_the_manuals_example():
    shown = subprocess.check_output([SSHDFILTER, "connect", "--help"], text=True)
    assert textwrap.indent(EXAMPLES["hosts.deny"], "  ") in shown


def test_from_the_journal(server):
    start_journald(server)
    server.write("/etc/sshdfilterrc", rulebook("1,10m = DEFAULT"))
    for count, answer in enumerate([ADMIT, ADMIT, REFUSE], 1):
        assert [connect(server, GUESSER), connect(server, GUESSER)] == [answer] * 2
        server.run("logger", "-t", "sshd", failure(GUESSER))
        wait_for(lambda count=count: server.run("journalctl").stdout.count("Failed") == count)


def test_many_at_once_count_each_line_once(server):
    prepare(server, rulebook("12,10m = DEFAULT"))
    calls = []
    for port in range(12):
        append(server, logged(failure(GUESSER, port=4000 + port)))
        calls.append(server.start(SSHDFILTER, "connect", GUESSER))
    assert [call.wait() for call in calls] == [ADMIT] * 12
    assert connect(server, GUESSER) == ADMIT
    append(server, logged(failure(GUESSER)))
    assert connect(server, GUESSER) == REFUSE
    assert server.json("list")[0]["reason"].startswith("13 failures")


def test_a_connection_whose_lines_two_calls_share_counts_once(server):
    prepare(server, rulebook("1,10m = INVALID"))
    guess = failure(GUESSER, "invalid user x")
    for text in (f"Invalid user x from {GUESSER} port 4000", guess):
        append(server, logged(text))
        assert connect(server, GUESSER) == ADMIT
    append(server, logged(guess))
    assert connect(server, f"::ffff:{GUESSER}") == REFUSE


def test_a_flood_leaves_little_to_carry_and_open_connections_are_among_it(server, tmp_path):
    prepare(server, rulebook("1,10m = INVALID"))
    named = logged(f"Invalid user x from {GUESSER} port 4000")
    probes = (f"Connection closed by 203.0.113.1 port {port} [preauth]" for port in range(1, 901))
    append(server, named + logged("", *probes))
    assert connect(server, GUESSER) == ADMIT
    settle(server)
    with closing(sqlite3.connect(shutil.copy(server.path(DATABASE), tmp_path))) as db:
        assert db.execute("SELECT sum(length(value)) FROM meta").fetchone()[0] < 50_000
    append(server, logged(failure(GUESSER, "invalid user x")))
    assert connect(server, GUESSER) == ADMIT


def test_visits_earn_trust(server):
    prepare(server, rulebook("0,10m = DEFAULT", "5,10m = TRUSTED", trust_after=2))
    for address in (FRIEND, GUESSER):
        append(server, logged(f"Accepted password for alice from {address} port 1 ssh2"))
        assert connect(server, FRIEND) == ADMIT
    append(server, logged(failure(FRIEND), failure(GUESSER)))
    assert [connect(server, FRIEND), connect(server, GUESSER)] == [ADMIT, REFUSE]


def test_the_rulebook_and_the_commands_outrank_a_block(blocking):
    for name, rules, answers in [
        ("/run/trial", rulebook(ip=[f"-{FRIEND}"], firewall="null"), [ADMIT, ADMIT]),
        ("/run/turned", rulebook(ip=[f"+{GUESSER}", f"-{FRIEND}"]), [ADMIT, REFUSE]),
    ]:
        blocking.write(name, rules)
        assert [connect(blocking, who, "--config", name) for who in (GUESSER, FRIEND)] == answers
    blocking.sshdfilter("unblock", FRIEND)
    assert connect(blocking, FRIEND, "--config=/etc/sshdfilterrc") == ADMIT


def test_a_named_firewall_gets_the_block_and_loses_it_again(server):
    commands = {"firewalladd": "echo add $ip >> /run/fw", "firewalldel": "echo del $ip >> /run/fw"}
    prepare(server, rulebook("0,5m = DEFAULT", **commands))
    append(server, logged(failure(GUESSER)))
    assert connect(server, GUESSER) == REFUSE
    settle(server)
    assert connect(server, GUESSER, later=200) == REFUSE
    assert server.read("/run/fw").endswith(f"add {GUESSER}\n")
    assert connect(server, FRIEND, later=301) == ADMIT
    settle(server)
    assert server.read("/run/fw").endswith(f"del {GUESSER}\n")
    assert connect(server, GUESSER, later=301) == ADMIT


def test_nftables_holds_a_block_until_it_is_lifted_by_hand(server):
    server.start_sshd()
    prepare(server, rulebook("0,10m = DEFAULT", firewall="nftables"))
    append(server, logged(failure(GUESSER)))
    assert connect(server, FRIEND) == ADMIT
    settle(server)
    assert not server.reachable(GUESSER)
    server.sshdfilter("unblock", GUESSER)
    assert server.reachable(GUESSER) and connect(server, GUESSER) == ADMIT


def test_a_new_exemption_reaches_the_firewall_that_keeps_its_client_from_calling(server):
    prepare(server, rulebook("0,1d = DEFAULT", firewall="nftables"))
    server.sshdfilter("block", GUESSER)
    server.write("/etc/sshdfilterrc", rulebook(ip=[f"+{GUESSER}"], firewall="nftables"))
    assert connect(server, FRIEND, later=601) == ADMIT
    settle(server)
    assert GUESSER not in server.run("nft", "list ruleset").stdout


def test_an_exempt_name_is_looked_up_and_refreshed(server):
    server.write("/etc/hosts", f"{FRIEND} home.example\n")
    prepare(server, rulebook("0,1d = DEFAULT", ip=["+home.example"]))
    append(server, logged(failure(FRIEND), failure(GUESSER)))
    assert [connect(server, FRIEND), connect(server, GUESSER)] == [ADMIT, REFUSE]
    settle(server)
    server.write("/etc/hosts", f"{GUESSER} home.example\n")
    connect(server, GUESSER, later=301)
    settle(server)
    assert connect(server, GUESSER, later=301) == ADMIT


def test_last_nights_mistakes_start_no_block_this_morning(server):
    prepare(server, rulebook("0,10m = DEFAULT"))
    append(server, logged(failure(FRIEND)))
    assert connect(server, FRIEND, later=8 * 3600) == ADMIT
    append(server, logged(failure(FRIEND, port=4001)))
    assert connect(server, FRIEND, later=8 * 3600) == REFUSE


def test_the_mail_limit_and_the_digest_outlive_a_call(server):
    mail = "SECTION OPTIONS\nmail='echo $ip $event >> /run/mailed'\n"
    prepare(server, mail + rulebook("0,1d = DEFAULT", mail_limit=1, mail_period="1h"))
    for number in (1, 2, 3):
        append(server, logged(failure(f"203.0.113.{number}")))
        connect(server, FRIEND)
        settle(server)
    connect(server, FRIEND, later=3601)
    settle(server)
    assert server.read("/run/mailed").splitlines() == [
        "203.0.113.1 blocked for 1d, 1 failure, user alice",
        "203.0.113.2 digest of 2 blocks",
    ]


def test_beside_a_daemon_it_gives_the_daemons_answer(server):
    server.start_filter(rulebook("0,10m = DEFAULT"))
    server.sshdfilter("block", GUESSER)
    assert [connect(server, GUESSER), connect(server, FRIEND)] == [REFUSE, ADMIT]


def test_a_busy_state_or_a_lost_log_leaves_the_stored_blocks(blocking):
    with blocking.path(LOCK).open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert connect(blocking, GUESSER) == REFUSE
    syslog = blocking.syslog()
    blocking.path(AUTH_LOG).unlink()
    assert [connect(blocking, GUESSER), connect(blocking, FRIEND)] == [REFUSE, ADMIT]
    syslog.expect("only the stored blocks apply")


def test_its_own_failures_admit(blocking):
    syslog = blocking.syslog()

    def admitted(why, *words, address=GUESSER, **options):
        assert connect(blocking, address, *words, **options) == ADMIT
        syslog.expect(f"connect: .*{why}.*; the client is admitted")

    admitted("'unknown' is not an address", address="unknown")
    blocking.write("/run/broken", "SECTION USERPOLICY\nnonsense\n")
    admitted("/run/broken has errors", "--config", "/run/broken")
    blocking.write("/run/lib/configobj.py", "raise ImportError('no configobj')")
    admitted("no configobj", env={"PYTHONPATH": "/run/lib"})
    assert connect(blocking, GUESSER) == REFUSE
    blocking.write(DATABASE, os.urandom(4096))
    admitted("is corrupt")


def test_a_call_that_hangs_admits(blocking):
    syslog = blocking.syslog()
    blocking.write("/run/lib/configobj.py", "import signal; signal.pause()")
    assert connect(blocking, GUESSER, env={"PYTHONPATH": "/run/lib"}) == ADMIT
    syslog.expect("no answer within 5 s")
