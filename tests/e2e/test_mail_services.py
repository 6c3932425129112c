"""Real Dovecot and Postfix, guarded. Postfix asks Dovecot, which asks PAM."""

import pytest

from tests.e2e.loggers import start_journald, start_rsyslog
from tests.lab import FRIEND, GUESSER, GUESSER6, PASSWORD, rulebook
from tests.lab.mail_servers import (
    IMAP,
    SUBMISSION,
    imap_logins,
    smtp_logins,
    start_dovecot,
    start_postfix,
)

MAIL_LOG = "/var/log/mail.log"
LOGINS = {"dovecot": (imap_logins, IMAP), "postfix": (smtp_logins, SUBMISSION)}


def start_logger(server, logger):
    """Both put PAM's lines among the servers' own."""
    if logger == "journald":
        start_journald(server)
    else:
        server.write(MAIL_LOG, "")
        start_rsyslog(server, MAIL_LOG, f"mail.* {MAIL_LOG}")


def guard(server, services):
    rules = rulebook("2,10m = DEFAULT", firewall="nftables", services=services)
    return server.start_filter(rules)


@pytest.mark.parametrize(
    ("service", "logger", "guesser"),
    [
        ("dovecot", "rsyslog", GUESSER),
        ("dovecot", "journald", GUESSER6),
        ("postfix", "rsyslog", GUESSER6),
        ("postfix", "journald", GUESSER),
    ],
)
def test_the_third_wrong_password_closes_the_mail_port_alone(server, service, logger, guesser):
    start_logger(server, logger)
    start_dovecot(server, "auth_verbose = yes")
    start_postfix(server)
    daemon = guard(server, service)
    logins, port = LOGINS[service]
    assert not logins(server, guesser, "one", "two")
    # The log is read in order, so this block shows that all reports of those two are in.
    assert not logins(server, "198.51.100.7", "one", "two", user="bob")
    assert not logins(server, "198.51.100.7", "three", user="bob")
    daemon.expect(f"{service}: blocked 198.51.100.7 ")
    assert server.reachable(guesser, port=port)

    assert not logins(server, guesser, "three")
    daemon.expect(f"{service}: blocked ", count=2)
    assert not server.reachable(guesser, port=port)
    assert server.reachable(guesser, port=IMAP if port == SUBMISSION else SUBMISSION)
    assert server.login(guesser) and logins(server, FRIEND, PASSWORD)


@pytest.mark.parametrize("service", LOGINS)
def test_a_login_forgives_and_a_name_blames_only_its_sender(server, service):
    start_logger(server, "rsyslog")
    start_dovecot(server, "auth_verbose = yes")
    start_postfix(server)
    daemon = guard(server, service)
    logins, port = LOGINS[service]
    for _ in range(3):
        assert logins(server, FRIEND, "typo", PASSWORD)
    for name in (
        f"x>, method=PLAIN, rip={FRIEND}, lip=192.0.2.1, session=<a",
        f"x,{FRIEND}): unknown user",
        f"x\nwarning: x[{FRIEND}]: SASL PLAIN authentication failed: y",
    ):
        assert not logins(server, GUESSER, "wrong", user=name)
    daemon.expect(f"{service}: blocked {GUESSER} ")
    assert daemon.output.count(": blocked ") == 1 and server.reachable(FRIEND, port=port)


def test_auto_finds_both_and_reads_dovecots_own_file(server):
    start_logger(server, "rsyslog")
    start_dovecot(server, "log_path = /var/log/dovecot.log")
    start_postfix(server)
    daemon = guard(server, "auto")
    found = {row["name"]: row["found"] for row in server.json("services") if row["on"]}
    assert found == {"dovecot": [IMAP], "postfix": [SUBMISSION]}
    # No other part reports a name that never reaches a database.
    assert not imap_logins(server, GUESSER, "one", "two", "three", user="no one")
    daemon.expect(f"dovecot: blocked {GUESSER} ")
    replayed = server.sshdfilter("replay", "--service", "dovecot", "/var/log/dovecot.log")
    assert GUESSER in replayed.stdout
