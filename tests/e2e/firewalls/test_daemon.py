"""The back ends and the cutoff under the daemon, with a real sshd and real clients."""

import sys
from contextlib import suppress

import pytest

from tests.e2e.firewalls.rigs import publish, start_firewalld
from tests.lab import FRIEND, GUESSER, GUESSER6, SSHDFILTER, guessers, rulebook, wait_for

# What a system may lack, as code that runs before the daemon does.
WITHOUT_NETLINK = "import socket; del socket.AF_NETLINK"
WITHOUT_DESTROY = "import sshdfilter.system.netlink.sockets as s; s._SOCK_DESTROY = 99"


def start(server, rules, preamble, *before):
    server.write("/etc/sshdfilterrc", rules)
    code = f"{preamble}\nimport runpy; runpy.run_path({SSHDFILTER!r}, run_name='__main__')"
    daemon = server.start(*before, sys.executable, "-c", code, "-D", "-e")
    daemon.expect("ready:")
    return daemon


@pytest.mark.parametrize(
    "preamble", ["", WITHOUT_DESTROY, WITHOUT_NETLINK], ids=["fast", "no-destroy", "no-netlink"]
)
def test_a_block_ends_the_connections_that_have_not_logged_in(server, preamble):
    daemon = start(server, rulebook("0,10m = DEFAULT"), preamble)
    sessions = [server.session(GUESSER), server.session(GUESSER, "root")]
    silent, friend = server.connect(GUESSER), server.ssh(FRIEND)
    waiting = [server.ssh(GUESSER) for _ in range(3)]
    assert all(each.prompted() for each in [*waiting, friend])
    assert silent.recv(4) == b"SSH-"
    waiting[0].guess()
    daemon.expect(f"blocked {GUESSER}")
    wait_for(lambda: server.connections(GUESSER) == len(sessions), "the connections to end")
    assert all(session.answers() for session in sessions)
    assert friend.login()


@pytest.mark.parametrize("preamble", [WITHOUT_DESTROY, WITHOUT_NETLINK], ids=["kill", "nft"])
def test_a_burst_is_bounded_on_a_lesser_kernel_and_leaves_nothing(server, preamble):
    guessers.prepare(server, "burst")
    start(server, rulebook("2,10m = DEFAULT", max_pending=4), preamble)
    assert 3 <= guessers.guess(server, "burst", GUESSER) <= 7
    wait_for(lambda: len(server.pids("sshd") + server.pids("sshd-session")) == 1, "sshd's children")


def test_connections_that_come_while_a_command_runs_are_ended(server):
    options = {"firewalladd": "touch /run/running; sleep 600 # $ip", "firewalldel": "true"}
    server.start_filter(rulebook("0,10m = DEFAULT", **options))
    server.guess(GUESSER)
    wait_for(server.path("/run/running").exists, "the command")
    for _ in range(20):
        with suppress(ConnectionResetError):
            link = server.connect(GUESSER)
            while link.recv(4096):
                pass
    assert server.connections(GUESSER) == 0


@pytest.mark.parametrize("firewall", ["nftables", "iptables"])
def test_a_handshake_finished_after_the_block_gets_no_banner_when_following_a_log(server, firewall):
    guessers.prepare(server, "cookies")
    server.write("/run/log", "")
    server.start_sshd("-E", "/run/log")
    server.start_filter(rulebook("2,10m = DEFAULT", firewall=firewall, logsource="/run/log"))
    assert guessers.guess(server, "cookies", GUESSER6) == 3


@pytest.mark.parametrize(
    ("firewall", "ports"), [("nftables", 2222), ("nftables", 22), ("iptables", 2222)]
)
def test_a_containers_sshd_is_guarded_and_its_open_connections_end(server, firewall, ports):
    container = publish(server)
    server.write("/run/log", "")
    container("/usr/sbin/sshd", "-D", "-E", "/run/log")
    wait_for(lambda: "listening" in server.read("/run/log"), "the container's sshd")
    rules = rulebook("0,10m = DEFAULT", firewall=firewall, logsource="/run/log", ports=ports)
    daemon = server.start_filter(rules)
    server.port = 2222
    for guesser in (GUESSER, GUESSER6):
        session, silent = server.session(guesser), server.connect(guesser)
        assert silent.recv(4) == b"SSH-"
        server.guess(guesser, "bob")
        daemon.expect(f"blocked {guesser[:12]}")
        with suppress(ConnectionResetError):
            while silent.recv(4096):
                pass
        assert not server.reachable(guesser)
        assert session.answers()
    assert server.login(FRIEND)


def test_a_session_older_than_the_filter_is_spared(server):
    sshd = server.start_sshd()
    session = server.session(GUESSER)
    sshd.stop()
    server.start_filter(rulebook("0,10m = DEFAULT"))
    waiting = server.ssh(GUESSER)
    assert waiting.prompted()
    server.sshdfilter("block", "198.51.100.0/24")
    wait_for(lambda: server.connections(GUESSER) == 1, "the waiting connection to end")
    assert session.answers()


def test_the_daemon_works_without_netlink_and_proc(server):
    hide = ["unshare", "--mount", "sh", "-c", 'mount -n -t tmpfs none /proc; exec "$@"', "sh"]
    daemon = start(server, rulebook("0,10m = DEFAULT"), WITHOUT_NETLINK, *hide)
    session = server.session(GUESSER)
    server.guess(GUESSER)
    daemon.expect(f"blocked {GUESSER}")
    assert not server.reachable(GUESSER)
    assert session.answers()
    assert server.json("status")["errors"] == 0
    assert daemon.stop() == 0


@pytest.mark.parametrize(
    ("firewall", "flush", "listing"),
    [
        ("nftables", "nft flush ruleset", "nft list ruleset"),
        ("iptables", "iptables -F", "iptables -S"),
    ],
)
def test_blocks_are_back_after_a_flush_on_sshds_own_port(lab, firewall, flush, listing):
    server = lab.server("Port 2222")
    server.port = 2222
    daemon = server.start_filter(rulebook(firewall=firewall))
    session = server.session(GUESSER)
    server.sshdfilter("block", GUESSER)
    whole = server.run(*listing.split()).stdout
    server.run(*flush.split())
    daemon.expect("restoring them")
    wait_for(lambda: server.run(*listing.split()).stdout == whole, "the repair")
    assert not server.reachable(GUESSER)
    assert session.answers()


def test_a_hanging_command_delays_no_login_and_is_never_logged_as_a_block(server):
    options = {"firewalladd": "sleep 600 # $ip", "firewalldel": "true", "command_timeout": 1}
    daemon = server.start_filter(rulebook("0,10m = DEFAULT", **options))
    server.guess(GUESSER)
    assert server.login(FRIEND)
    daemon.expect(f"could not block {GUESSER}: .*did not finish within 1s")
    assert f"could not block {GUESSER}" in server.json("status")["faults"][0]
    assert f"blocked {GUESSER}" not in daemon.output


def test_firewalld(server):
    start_firewalld(server)
    server.run("firewall-cmd", "--zone=work", f"--add-source={GUESSER}")
    daemon = server.start_filter(rulebook("0,10m = DEFAULT", firewall="firewalld"))
    session = server.session(GUESSER)
    server.guess(GUESSER)
    daemon.expect(f"blocked {GUESSER}")
    assert not server.reachable(GUESSER)
    assert session.answers()
    assert server.login(FRIEND)

    server.run("firewall-cmd", "--add-forward-port=port=2222:proto=tcp:toport=22:toaddr=10.9.0.2")
    cure = "forwards port 2222 to 10.9.0.2:22 past its rich rules; use firewall=nftables"
    wait_for(lambda: cure in str(server.json("status")["faults"]), "the fault")

    # The faster way to live with firewalld: our own table is none of its business.
    daemon.stop()
    server.start_filter(rulebook(firewall="nftables"))
    server.run("firewall-cmd", "--reload")
    assert not server.reachable(GUESSER)
    assert session.answers()


@pytest.mark.parametrize("name", ["hosts.deny", "hosts.allow"])
def test_hosts(server, name):
    theirs = "sshd: ALL\n" if name == "hosts.allow" else "# caf\xe9\nALL: 203.0.113.9\n"
    server.write(f"/etc/{name}", theirs.encode("latin-1"), 0o640)
    rules = rulebook("0,10m = DEFAULT", firewall="hosts", hostsfile=f"/etc/{name}", ip4prefix=28)
    syslog, daemon = server.syslog(), server.start_filter(rules)
    session = server.session(GUESSER)
    for count, guesser in enumerate((GUESSER, GUESSER6), 1):
        server.guess(guesser)
        daemon.expect(r"\bblocked ", count)
        server.connect(guesser)
        syslog.expect(f"refused connect from .*{guesser}")
    assert session.answers()
    assert server.login(FRIEND)
    assert "libwrap" not in daemon.output
    daemon.stop()
    file = server.path(f"/etc/{name}")
    assert (file.read_text("latin-1"), file.stat().st_mode & 0o777) == (theirs, 0o640)


def test_hosts_warns_where_its_lines_would_go_unread(server):
    server.write("/etc/hosts.allow", "# all\nALL : ALL : allow\n")
    rules = rulebook(firewall="hosts", sshdpath="/bin/true", logsource="/run/log", ports=22)
    daemon = server.start_filter(rules)
    daemon.expect("/etc/hosts.allow admits everyone and is read first; set hostsfile=")
    daemon.expect("/bin/true does not use libwrap")
