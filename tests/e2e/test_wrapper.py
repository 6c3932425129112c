"""The daemon as its starter sees it: it behaves as sshd would."""

import signal
import socket

import pytest

from tests.lab import FRIEND, GUESSER, SSHDFILTER, rulebook, wait_for

PID_FILE = "/run/sshdfilter.pid.SSHD"
STRICT = rulebook("0,10m = DEFAULT", "0,10m = INVALID")


def one_line(done):
    assert done.returncode == 1, done.stderr
    (line,) = done.stderr.splitlines()
    return line


def test_detaches_once_sshd_listens_and_logs_to_syslog(server):
    syslog = server.syslog()
    server.write("/etc/sshdfilterrc", STRICT)
    started = server.sshdfilter()
    assert (started.stdout, started.stderr) == ("", "")
    assert server.login(FRIEND)
    status = server.json("status")
    assert server.read(PID_FILE) == f"{status['pid']}\n"

    server.raw(GUESSER).password("a\r\nb", timeout=0.2)
    writer = syslog.expect(rf"^<38>.{{15}} sshd\[(\d+)\]: Invalid user a\\r\\nb from {GUESSER}")[1]
    assert int(writer) not in (status["pid"], status["sshd_pid"])
    syslog.expect(rf"^<85>.{{15}} sshdfilt\[{status['pid']}\]: blocked {GUESSER}")

    server.kill(status["pid"])
    wait_for(lambda: not server.alive(status["pid"]), "the daemon to end")
    assert not server.path(PID_FILE).exists()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_stop_ends_the_listener_and_the_rules_but_no_session(server, number):
    daemon = server.start_filter(STRICT)
    session = server.session(FRIEND)
    listener = server.json("status")["sshd_pid"]
    server.sshdfilter("block", GUESSER)
    daemon.signal(number)
    assert daemon.wait() == 0
    assert not server.path(f"/proc/{listener}").exists()
    assert server.run("nft", "list", "ruleset").stdout == ""
    assert session.answers()


def test_options_reach_sshd_and_the_log_file_survives_rotation(server):
    server.port = 2222
    daemon = server.start(SSHDFILTER, "-DE", "/var/log/ssh", "-p2222", "-o", "DenyUsers=bob")
    wait_for(lambda: "ready:" in server.read("/var/log/ssh"), "the daemon")
    server.run("mv", "/var/log/ssh", "/var/log/ssh.1")
    daemon.signal(signal.SIGHUP)
    wait_for(lambda: server.read("/var/log/ssh").count("Server listening") == 2, "the reload")
    assert not server.login(FRIEND, "bob")
    wait_for(lambda: "listed in DenyUsers" in server.read("/var/log/ssh"), "sshd's message")
    assert daemon.output == ""


def test_sessions_do_not_inherit_the_daemons_priority(server):
    server.start_filter(STRICT)
    status = server.json("status")
    nice = {
        name: int(server.run("ps", "-o", "ni=", "-p", status[name]).stdout)
        for name in ("pid", "sshd_pid")
    }
    assert nice == {"pid": -10, "sshd_pid": int(server.run("nice").stdout)}


def test_quiet_sshd_is_still_guarded(lab):
    server = lab.server("LogLevel QUIET")
    daemon = server.start_filter(STRICT, "-q")
    server.guess(GUESSER)
    daemon.expect(f"blocked {GUESSER}")


def test_sshd_that_a_reload_makes_quiet_is_still_guarded(server):
    daemon = server.start_filter(STRICT)
    session = server.session(FRIEND)
    server.write("/etc/ssh/sshd_config", "LogLevel ERROR\n" + server.read("/etc/ssh/sshd_config"))
    daemon.signal(signal.SIGHUP)
    daemon.expect("Server listening", 4)
    server.guess(GUESSER)
    daemon.expect(f"blocked {GUESSER}")
    assert session.answers()


def test_signals_that_the_starter_blocks_or_ignores_still_arrive(server):
    def deafen():
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)

    daemon = server.start_filter(STRICT, preexec_fn=deafen)
    assert server.json("status")["ok"]
    assert daemon.stop() == 0


def test_second_instance_on_a_chain_is_refused(server):
    daemon = server.start_filter(STRICT)
    line = one_line(server.sshdfilter("-p", "2222", check=False))
    assert f"already running on chain SSHD as pid {daemon.pid}" in line
    assert server.read(PID_FILE) == f"{daemon.pid}\n"
    assert server.json("status")["ok"]


def test_t_checks_both_configurations_and_capital_t_only_runs_sshd(server):
    server.write("/etc/sshdfilterrc", STRICT)
    assert server.sshdfilter("-t").stdout == ""
    assert server.sshdfilter("-t", "-oNonsense=1", check=False).returncode == 1

    server.write("/etc/sshdfilterrc", rulebook("many = DEFAULT"))
    tested = server.sshdfilter("-t", check=False)
    assert tested.returncode == 1
    assert "/etc/sshdfilterrc:2:" in tested.stdout + tested.stderr
    assert server.sshdfilter("-T").stdout == server.run("/usr/sbin/sshd", "-T").stdout
    assert "OpenSSH" in server.sshdfilter("-V").stderr


@pytest.mark.parametrize("flags", [[], ["-D", "-e"]])
def test_bad_sshd_config_shows_sshds_message_and_status(server, flags):
    server.syslog()
    server.write("/etc/ssh/sshd_config", "Nonsense yes\n")
    done = server.sshdfilter(*flags, check=False)
    assert done.returncode == server.run("/usr/sbin/sshd", check=False).returncode != 0
    assert done.stderr.count("Bad configuration option: Nonsense") == 1
    assert not server.path(PID_FILE).exists()


def test_taken_port(server):
    server.syslog()
    with (
        server.network(),
        socket.create_server(("", 22), family=socket.AF_INET6, dualstack_ipv6=True),
    ):
        done = server.sshdfilter(check=False)
    assert done.returncode == 255
    assert done.stderr.splitlines()[-1] == (
        "sshdfilter: sshd's port is taken; stop the sshd that has it, or choose one with -p"
    )


def test_missing_sshd(server):
    server.write("/etc/sshdfilterrc", rulebook(sshdpath="/opt/sshd"))
    line = one_line(server.sshdfilter(check=False))
    assert "no sshd at /opt/sshd; install openssh-server, or set sshdpath" in line


@pytest.mark.parametrize("words", [["-D"], ["list"], ["block", GUESSER]])
def test_without_root(server, words):
    # An unmapped user is nobody, yet still reaches a checkout in root's home.
    assert "sudo" in one_line(server.run("unshare", "--user", SSHDFILTER, *words, check=False))


def test_missing_firewall_tool_leaves_sshd_running(server):
    server.syslog()
    server.overlay("/usr/sbin")
    server.run("sh", "-c", "rm /usr/sbin/nft /usr/sbin/ip*tables*")
    (line,) = server.sshdfilter().stderr.splitlines()
    assert "no firewall tool" in line and "install" in line
    assert server.login(FRIEND)
    assert not server.json("status")["ok"]
