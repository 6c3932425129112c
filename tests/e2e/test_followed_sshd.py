"""A followed sshd that is not as assumed: the block bites, or `status` says why it cannot."""

import json
import signal
import sys

import pytest

from tests.e2e.loggers import (
    AUTH_LOG,
    append,
    failure,
    start_journald,
    start_rsyslog,
    wait_for_port,
)
from tests.e2e.test_standalone import AS_ALICE, follow
from tests.lab import FRIEND, GUESSER, SSHDFILTER, wait_for
from tests.unit.sources.test_cases import CASES

# Holds a listener and a connection to it, as anyone's program may.
LISTENER = """
import socket, time
open("/proc/self/comm", "w").write("sshd")
listener = socket.create_server(("", 8443))
ends = socket.create_connection(("127.0.0.1", 8443)), listener.accept()
print("listening", flush=True)
time.sleep(600)
"""
# What a runtime's journald driver sends.
RELAY = """
import socket, sys
fields = f"MESSAGE={sys.argv[2]}\\r\\nSYSLOG_IDENTIFIER=sshd\\nCONTAINER_NAME={sys.argv[1]}\\n"
link = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
link.sendto(fields.encode(), "/run/systemd/journal/socket")
"""


def start_renamed(server, name):
    server.path("/run/sshd").mkdir(exist_ok=True)
    server.run("ln", "-s", "/usr/sbin/sshd", f"/run/{name}")
    server.start(f"/run/{name}", "-D", "-p2222")
    wait_for_port(server, 2222)
    server.port = 2222


def fault(server, words):
    wait_for(lambda: words in str(server.json("status")["faults"]), words)
    done = server.sshdfilter("status", check=False)
    assert done.returncode == 1
    return done.stdout


def syslog(server, source=AUTH_LOG):
    server.write(AUTH_LOG, "")
    return start_journald(server) if source == "journal" else start_rsyslog(server)


@pytest.mark.parametrize("launcher", ["inetd", "socat"])
def test_the_port_of_sshd_i_is_found_and_the_block_bites(server, launcher):
    start_journald(server)
    server.path("/run/sshd").mkdir(exist_ok=True)
    if launcher == "inetd":
        server.write("/etc/inetd.conf", "2222 stream tcp nowait root /usr/sbin/sshd sshd -i\n")
        server.start("inetd", "-i")
    else:
        server.start("socat", "TCP-LISTEN:2222,fork", "EXEC:/usr/sbin/sshd -i,nofork")
    wait_for_port(server, 2222)
    server.port = 2222
    daemon = follow(server, "journal")
    # These are also the first entries that the journal has of sshd.
    server.guess(GUESSER, times=3)
    daemon.expect(f"blocked {GUESSER}")
    assert not server.reachable(GUESSER) and server.login(FRIEND)
    status = server.json("status")
    assert (status["ports"], status["faults"], status["warnings"]) == ([2222], [], [])


def test_the_ports_of_xinetd_and_of_a_socket_unit_are_read(server):
    unit, service = "/etc/systemd/system", "service {} {{\n server = /usr/sbin/{}\n {}\n}}\n"
    files = {
        f"{unit}/sockets.target.wants/sshd.socket": "[Socket]\nListenStream=23\nAccept=yes\n",
        f"{unit}/sshd.socket.d/port.conf": "[Socket]\nListenStream=\nListenStream=[::]:2200\n",
        "/etc/xinetd.d/all": service.format("other", "sshd", "port = 2201")
        + service.format("ssh", "sshd", "disable = yes")
        + service.format("ftp", "ftpd", ""),
    }
    server.run("rm", "-rf", f"{unit}/sockets.target.wants")
    for name, text in files.items():
        server.path(name).parent.mkdir(parents=True, exist_ok=True)
        server.write(name, text)
    follow(server, AUTH_LOG)
    assert server.json("status")["ports"] == [2200, 2201]


def test_under_an_unknown_launcher_the_port_is_learnt_from_a_connection(server):
    syslog(server)
    server.path("/run/sshd").mkdir(exist_ok=True)
    server.write("/run/launch.conf", "2222 stream tcp nowait root /usr/sbin/sshd sshd -i\n")
    server.start("inetd", "-i", "/run/launch.conf")
    wait_for_port(server, 2222)
    server.port = 2222
    daemon = follow(server, AUTH_LOG)
    assert "port 22 is assumed" in str(server.json("status")["warnings"])
    server.ssh(GUESSER).guess(1)
    wait_for(lambda: server.json("status")["ports"] == [22, 2222], "the port")
    server.guess(GUESSER, times=2)
    daemon.expect(f"blocked {GUESSER}")
    assert not server.reachable(GUESSER) and server.login(FRIEND)


def test_no_other_program_and_no_forwarded_port_is_taken_for_sshds(server):
    syslog(server)
    # Root's, as sudo is when a user runs it under another name.
    impostor = server.start(sys.executable, "-c", LISTENER)
    impostor.expect("listening")
    server.start_sshd("-oPermitRootLogin=yes", "-oGatewayPorts=yes", syslog=True)
    daemon = follow(server, AUTH_LOG, chances=0)
    server.session(FRIEND, "root", options=[f"RemoteForward=8080 {server.ip4}:8443"])
    wait_for_port(server, 8080)
    with server.connect(FRIEND, port=8080):
        wait_for(lambda: "sshd" in server.run("ss", "-Htnp", "sport = 8080").stdout)
        server.run(*AS_ALICE, "logger", "-pauth.info", "-tsshd", "Server listening on :: port 80.")
        for pid in [*server.pids("sshd"), impostor.pid]:
            said = f"Connection from {FRIEND} port 1 on 192.0.2.1 port 8443"
            append(server, f"Dec 21 07:00:00 host sshd[{pid}]: {said}\n")
        append(server, f"Dec 21 07:00:00 host sshd: {failure(GUESSER)}\n")
        daemon.expect(f"blocked {GUESSER}")
        daemon.signal(signal.SIGHUP)
        daemon.expect("reloaded")
        assert server.json("status")["ports"] == [22]


def test_ports_that_sshd_does_not_serve_are_a_fault(server):
    syslog(server)
    server.start_sshd("-p2222", syslog=True)
    follow(server, AUTH_LOG, ports=22)
    assert "sshd serves port 2222" in fault(server, "ports=22; correct")


@pytest.mark.parametrize(
    ("setting", "arguments", "cause"),
    [
        ("LogLevel quiet", [], "sshd_config has LogLevel QUIET"),
        ("", ["-o", "LogLevel=FATAL"], "runs with -o LogLevel=FATAL"),
        ("", ["-q"], "runs with -q"),
        ("Match User alice\nLogLevel ERROR", [], "LogLevel ERROR under Match User alice"),
    ],
)
def test_an_sshd_that_logs_too_little_is_a_fault(lab, setting, arguments, cause):
    server = lab.server(setting)
    syslog(server)
    server.start_sshd(*arguments, syslog=True)
    follow(server, AUTH_LOG)
    assert "set LogLevel INFO" in fault(server, cause)


def test_a_quiet_match_block_for_an_exempt_monitor_is_none(lab):
    server = lab.server("Match Address 127.0.0.1,::1\nLogLevel QUIET")
    syslog(server)
    server.start_sshd(syslog=True)
    follow(server, AUTH_LOG)
    assert server.json("status")["faults"] == []


def test_an_sshd_that_logs_elsewhere_is_a_fault_until_it_is_heard(server):
    syslog(server)
    sshd = server.start_sshd("-oSyslogFacility=LOCAL3", syslog=True)
    follow(server, AUTH_LOG)
    assert server.json("status")["ok"]
    server.guess(GUESSER)
    assert "SyslogFacility" in fault(server, f"nothing came in logsource {AUTH_LOG}")
    sshd.stop()
    server.start_sshd(syslog=True)
    wait_for(lambda: server.json("status")["ok"], "the fault to end")


@pytest.mark.parametrize("source", [AUTH_LOG, "journal"])
def test_a_tag_that_is_not_followed_is_a_fault_and_its_cure_works(server, source):
    syslog(server, source)
    start_renamed(server, "gateway")
    daemon = follow(server, source)
    server.guess(GUESSER, times=3)
    assert "set sshdname" in fault(server, "the tag is 'gateway'")
    assert server.json("status")["unfollowed"] >= 1 and server.json("list") == []
    daemon.stop()
    daemon = follow(server, source, sshdname="gateway")
    server.guess(GUESSER, times=3)
    daemon.expect(f"blocked {GUESSER}")
    assert not server.reachable(GUESSER) and server.json("status")["ok"]


@pytest.mark.parametrize("source", [AUTH_LOG, "journal"])
def test_a_distributions_name_for_sshd_is_followed_on_its_port(server, source):
    syslog(server, source)
    start_renamed(server, "sshd-pam")
    daemon = follow(server, source)
    assert server.json("status")["ports"] == [2222]
    server.guess(GUESSER, times=3)
    daemon.expect(f"blocked {GUESSER}")
    assert not server.reachable(GUESSER) and server.json("status")["ok"]


def test_a_containers_records_in_the_journal_count_only_when_it_is_named(server):
    start_journald(server)
    daemon = follow(server, "journal", chances=0)
    server.run(sys.executable, "-c", RELAY, "sftp", failure(FRIEND))
    fault(server, "logsource='journal:sftp'")
    daemon.stop()
    daemon = follow(server, "journal:sftp", chances=0)
    server.run(sys.executable, "-c", RELAY, "web", failure(FRIEND))
    server.run(*AS_ALICE, "/usr/bin/python3", "-c", RELAY, "sftp", failure(FRIEND))
    server.run(sys.executable, "-c", RELAY, "sftp", failure(GUESSER))
    daemon.expect(f"blocked {GUESSER}")
    assert [block["address"] for block in server.json("list")] == [GUESSER]
    assert "a client can forge" in server.sshdfilter("check").stdout


def test_replaying_a_wrapped_sshds_journal_gives_the_daemons_events(server):
    start_journald(server)
    server.write("/etc/sshdfilterrc", "SECTION USERPOLICY\n4,10m = DEFAULT\n4,10m = INVALID\n")
    server.start(SSHDFILTER, "-D")
    wait_for(lambda: server.json("status")["ok"], "the filter")
    strangers = [f"198.51.100.{number}" for number in (1, 2, 3)]
    held = [server.ssh(source, "nobody-here") for source in strangers]
    for client in held:
        client.prompted()
    for client in held:
        client.guess(1)
    assert server.login(FRIEND)
    server.guess(GUESSER, times=5)
    wait_for(lambda: f"blocked {GUESSER}" in server.run("journalctl").stdout, "the block")
    journal = server.run("journalctl", "--all", "-o", "json").stdout
    *rows, summary = map(
        json.loads, server.sshdfilter("replay", "--json", "-", input=journal).stdout.splitlines()
    )
    events = {kind: count for kind, count in summary["kinds"].items() if count}
    assert events == server.json("status")["events"] == {"invalid": 3, "accepted": 1, "failed": 5}
    assert [row["address"] for row in rows if row["type"] == "block"] == [GUESSER]


def test_pams_lines_alone_block_though_no_other_line_follows(server):
    server.write(AUTH_LOG, "")
    daemon = follow(server, AUTH_LOG)
    append(server, (CASES / "pam-only.log").read_text())
    daemon.expect("blocked 203.0.113.5")


def test_another_service_is_read_from_the_journal_if_root_wrote_it(server):
    start_journald(server)
    rules = "SECTION SERVICE postfix\nlogsource=journal\n0,10m = DEFAULT\n"
    daemon = server.start_filter(rules)
    daemon.expect("postfix: guarding port")
    said = "warning: unknown[{}]: SASL LOGIN authentication failed: UGFzc3dvcmQ6"
    server.run(*AS_ALICE, "logger", "-t", "postfix/smtpd", said.format(FRIEND))
    server.run("logger", "-t", "postfix/submission/smtpd", said.format(GUESSER))
    daemon.expect(f"postfix: blocked {GUESSER}")
    assert FRIEND not in daemon.output and server.reachable(GUESSER)
