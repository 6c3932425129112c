"""Every wrong password counts once, whether or not sshd reports it, and no right one does."""

import re
import signal
import threading
from contextlib import suppress

import paramiko
import pytest
from paramiko.common import cMSG_USERAUTH_REQUEST

from sshdfilter.selftest.server import SSHD_CONFIG
from tests.e2e.wrapper.versions import NEWEST, OLDEST, server_of, settled
from tests.lab import FRIEND, GUESSER, PASSWORD, rulebook, wait_for

LENIENT = rulebook("99,10m = DEFAULT", "99,10m = INVALID")
WATCHED = rulebook("99,10m = DEFAULT", "99,10m = INVALID", debug=1)
STRICT = rulebook("0,10m = DEFAULT")
ASKS = "KbdInteractiveAuthentication yes\n"
LONG_DELAY = "auth optional pam_faildelay.so delay=600000000\nauth required pam_unix.so"
TALKS = "auth required pam_unix.so nodelay\nauth optional pam_echo.so Call the help desk"
SLOW = """auth required pam_unix.so
auth required pam_exec.so quiet /bin/sleep 1"""
# Holds a check up until sshd is ended.
HANGS = "auth required pam_unix.so nodelay\nauth optional pam_exec.so quiet /bin/sleep 60"

both_versions = pytest.mark.parametrize("version", [OLDEST, NEWEST])


def serve(lab, version, auth, settings="", rules=LENIENT):
    server = server_of(lab, version, ASKS + settings)
    rest = "account required pam_unix.so\nsession required pam_unix.so\n"
    server.write("/etc/pam.d/sshd", f"{auth}\n{rest}")
    return server, server.start_filter(rules)


def events(server):
    return server.json("status")["events"]


def send(server, method, user="alice", password="wrong"):
    """Sends a password, and does not wait for the verdict."""
    ssh = server.ssh(GUESSER, user, [f"PreferredAuthentications={method}"])
    assert ssh.offer(password)
    return ssh


@both_versions
def test_a_wrong_password_counts_when_pams_delay_begins(lab, version):
    server, daemon = serve(lab, version, LONG_DELAY)
    send(server, "password")
    send(server, "keyboard-interactive")
    wait_for(lambda: events(server) == {"failed": 2}, "both to count")
    assert "Failed" not in daemon.output and "PAM" not in daemon.output


@both_versions
def test_sshds_later_report_does_not_count_again(lab, version):
    delay = "auth optional pam_faildelay.so delay=400000\nauth required pam_unix.so nodelay"
    server, _ = serve(lab, version, delay)
    for user in ("alice", "nobody-here"):
        for method in ("password", "keyboard-interactive"):
            ssh = send(server, method, user)
            assert ssh.offer("wrong again") and ssh.prompted()
            ssh.close()
    settled(server)
    assert events(server) == {"failed": 4, "invalid": 4}


@both_versions
def test_a_password_counts_when_the_grace_time_ends_its_check(lab, version):
    server, _ = serve(lab, version, HANGS, "LoginGraceTime 3")
    send(server, "password")
    send(server, "keyboard-interactive")
    wait_for(lambda: events(server) == {"failed": 2}, "both to count")
    settled(server)
    assert events(server) == {"failed": 2}


@both_versions
def test_answers_count_when_pam_talks_and_sshd_has_only_a_host_name(lab, version):
    server, daemon = serve(lab, version, TALKS, "UseDNS yes")
    server.write("/etc/hosts", f"{server.read('/etc/hosts')}{GUESSER} guesser.example\n")
    transport = server.raw(GUESSER).transport
    for _ in range(3):
        with suppress(paramiko.AuthenticationException):
            transport.auth_interactive("alice", lambda _, __, asked: ["wrong"] * len(asked))
    transport._send_message(paramiko.Message(cMSG_USERAUTH_REQUEST + b"\0\0"))
    settled(server)
    assert events(server) == {"failed": 3}
    assert "debug" not in daemon.output and "Connection from" not in daemon.output.replace(
        "Connection from authenticating", ""
    )


@both_versions
def test_nothing_counts_against_someone_who_gets_in_however_slowly(lab, version):
    server, _ = serve(lab, version, SLOW, rules=STRICT)
    for method in ("password", "keyboard-interactive"):
        assert server.login(FRIEND, options=[f"PreferredAuthentications={method}"])
    settled(server)
    assert events(server) == {"accepted": 2}


def test_a_right_password_that_is_only_the_first_factor_does_not_count(lab):
    factors = "AuthenticationMethods password,publickey keyboard-interactive,publickey"
    server, _ = serve(lab, OLDEST, "auth required pam_unix.so", factors, STRICT)
    key = server.new_key("alice")
    for method in ("password", "keyboard-interactive"):
        ssh = server.ssh(
            FRIEND, options=[f"PreferredAuthentications={method},publickey"], keys=[key]
        )
        assert ssh.login(PASSWORD)
        ssh.logout()
    settled(server)
    assert events(server) == {"accepted": 2}


def test_giving_up_at_the_prompt_sends_no_password(lab):
    settings = "PermitEmptyPasswords yes"  # so that PAM checks the method `none`, and delays
    delay = "auth optional pam_faildelay.so delay=400000\nauth required pam_unix.so nodelay"
    server, daemon = serve(lab, OLDEST, delay, settings, rulebook("9,10m = DEFAULT", debug=1))
    for method in ("password", "keyboard-interactive"):
        ssh = server.ssh(FRIEND, options=[f"PreferredAuthentications={method}"])
        assert ssh.prompted()
        ssh.close()
    daemon.expect(r"sshd\[\d+\]: Connection closed by authenticating", 2)
    assert "Request to log in" in daemon.output and "Checking a password" not in daemon.output


def passwords_counted(server, daemon, user, passwords):
    """Sends them on one connection, and gives how many the filter took for wrong ones."""

    def so_far():
        read = re.findall(r"read '(Failed password|Wrong password|Checking a)", daemon.output)
        return sum(later != "Checking a" == first for first, later in zip(read, read[1:]))

    before, client = so_far(), server.raw(GUESSER)
    for password in passwords:
        assert not client.password(user, password, timeout=30)
    port = client.transport.sock.getsockname()[1]
    client.close()
    daemon.expect(rf"sshd[\w-]*\[\d+\]: Connection (closed|reset) by .* port {port} ")
    return so_far() - before


@both_versions
@pytest.mark.parametrize("pam", [True, False])
def test_empty_passwords_hide_no_real_one(lab, version, pam):
    server = server_of(lab, version, "DenyUsers bob\n", pam=pam)
    server.write(SSHD_CONFIG, f"PermitRootLogin prohibit-password\n{server.read(SSHD_CONFIG)}")
    server.write("/etc/pam.d/sshd", "auth required pam_unix.so nodelay\n")
    daemon = server.start_filter(WATCHED)
    for user in ("alice", "root", "bob", "nobody-here"):
        told = pam or user != "nobody-here"
        assert passwords_counted(server, daemon, user, ["", "", ""]) == (0 if told else 2)
        assert passwords_counted(server, daemon, user, ["", "a", "b"]) == 2
        assert passwords_counted(server, daemon, user, ["a", "", "b"]) == (2 if pam else 3)


@both_versions
def test_a_password_after_empty_ones_counts_before_sshd_reports_it(lab, version):
    server, daemon = serve(lab, version, LONG_DELAY, rules=STRICT)
    client = server.raw(GUESSER)
    assert not client.password("alice", "") and not client.password("alice", "")
    assert events(server) == {}
    client.transport.auth_password("alice", "wrong", event=threading.Event())
    daemon.expect(f"blocked {GUESSER}")


@pytest.mark.parametrize(
    "setting",
    [
        "UsePAM no",
        "KerberosAuthentication yes\nKerberosOrLocalPasswd no",
        "PermitEmptyPasswords yes",
    ],
)
def test_passwords_count_when_sshd_tests_them_otherwise_than_the_filter_has_read(lab, setting):
    server, daemon = serve(lab, OLDEST, "auth required pam_unix.so nodelay", rules=WATCHED)
    server.write("/etc/krb5.conf", "")  # no realm, so no server is asked
    server.write(SSHD_CONFIG, f"{setting}\n{server.read(SSHD_CONFIG)}")
    server.kill(server.json("status")["sshd_pid"], signal.SIGHUP)
    daemon.expect(r"\]: Server listening", 4)
    assert passwords_counted(server, daemon, "alice", ["a", "b"]) == 2


def test_passwords_count_under_a_log_verbose_that_hides_their_test(lab):
    own = "Match User alice\nLogVerbose auth2.c:*,monitor*\n"
    server = server_of(lab, OLDEST)
    server.write(SSHD_CONFIG, server.read(SSHD_CONFIG) + own)
    server.write("/etc/pam.d/sshd", "auth required pam_unix.so nodelay\n")
    assert passwords_counted(server, server.start_filter(WATCHED), "alice", ["a", "b"]) == 2


def test_a_quiet_match_block_is_overridden_and_reported(lab):
    server, daemon = serve(
        lab, OLDEST, "auth required pam_unix.so nodelay", "Match User alice\nLogLevel QUIET", STRICT
    )
    assert server.login(FRIEND)
    server.guess(GUESSER)
    daemon.expect(f"blocked {GUESSER}")
    status = server.json("status")
    assert status["events"] == {"accepted": 1, "failed": 1}
    assert any("LogLevel QUIET in a Match block" in each for each in status["warnings"])


def test_a_login_that_sshd_does_not_log_is_no_failure(lab):
    server, daemon = serve(lab, OLDEST, "auth required pam_unix.so", rules=STRICT)
    server.write(SSHD_CONFIG, f"{server.read(SSHD_CONFIG)}Match User alice\nLogLevel QUIET\n")
    server.kill(server.json("status")["sshd_pid"], signal.SIGHUP)  # behind the filter's back
    daemon.expect("Server listening", 4)
    assert server.login(FRIEND)
    settled(server)
    assert server.login(FRIEND, "bob")
    assert events(server) == {"accepted": 1}


def test_a_followed_log_shows_passwords_by_pams_line_alone(lab):
    server = server_of(lab, OLDEST, "LogLevel ERROR")
    syslog = server.syslog()
    server.write("/var/log/auth.log", "")
    server.start_sshd(syslog=True)
    daemon = server.start_filter(rulebook("0,10m = DEFAULT", logsource="/var/log/auth.log"))
    server.raw(GUESSER).password("alice")
    line = syslog.expect(r"^<\d+>(.{15}) (.*authentication failure.*)")
    with server.path("/var/log/auth.log").open("a") as log:
        log.write(f"{line[1]} gate {line[2]}\n")
    daemon.expect(f"blocked {GUESSER}")
