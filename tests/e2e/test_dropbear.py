"""A real Dropbear, whose messages do not all name the address."""

import pytest

from tests.e2e.loggers import (
    AUTH_LOG,
    dropbear_key,
    start_journald,
    start_rsyslog,
    wait_for_port,
)
from tests.lab import FRIEND, GUESSER, SSHDFILTER, rulebook

POLICY = ("2,10m = DEFAULT", "0,1h = INVALID")
STRANGER = "198.51.100.67"


def wrapped(server):
    rules = rulebook(*POLICY, sshdpath="/usr/sbin/dropbear")
    server.write("/etc/sshdfilterrc", rules)
    daemon = server.start(SSHDFILTER, "-F", "-E", "-r", dropbear_key(server))
    daemon.expect("ready:")
    return daemon


def through_syslog(server):
    start_rsyslog(server)
    server.start("dropbear", "-F", "-r", dropbear_key(server))
    wait_for_port(server)
    return server.start_filter(rulebook(*POLICY, logsource=AUTH_LOG))


def on_stderr_to_the_journal(server):
    """As Debian's unit runs it."""
    start_journald(server)
    server.start("systemd-cat", "-t", "dropbear", "dropbear", "-EF", "-r", dropbear_key(server))
    wait_for_port(server)
    return server.start_filter(rulebook(*POLICY, logsource="journal"))


@pytest.mark.parametrize("start", [wrapped, through_syslog, on_stderr_to_the_journal])
def test_guessers_are_blocked_and_nobody_else(server, start):
    daemon = start(server)
    session = server.session(GUESSER)
    assert server.guess(GUESSER, times=2) == 2
    forged = (
        f"x from {FRIEND}:1\n[1] Dec 21 07:00:00 Login attempt for nonexistent user from {FRIEND}:1"
    )
    server.raw(STRANGER).password(forged, timeout=0.5)
    daemon.expect(f"blocked {STRANGER} for 1h")
    assert server.reachable(GUESSER)
    server.guess(GUESSER)
    daemon.expect(f"blocked {GUESSER} for 10m: 3 failures")
    assert not server.reachable(GUESSER)
    assert session.answers() and server.login(FRIEND)
