"""Every wrong password counts once, whether or not sshd reports it, and no right one does."""

import signal
from contextlib import suppress

import paramiko
import pytest
from paramiko.common import cMSG_USERAUTH_REQUEST

from sshdfilter.selftest.server import SSHD_CONFIG
from tests.e2e.wrapper.versions import NEWEST, OLDEST, server_of, settled
from tests.lab import FRIEND, GUESSER, PASSWORD, rulebook, wait_for

LENIENT = rulebook("99,10m = DEFAULT", "99,10m = INVALID")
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
