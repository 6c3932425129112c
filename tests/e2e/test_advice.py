"""`report` on a host with a real sshd: advice, current blocks, --since and --service."""

import sys

import pytest

from tests.lab import FRIEND, GUESSER, GUESSER6, rulebook, wait_for

RULES = "9,10m = DEFAULT"


def kinds(server, *words):
    return [each["kind"] for each in server.json("report", *words)["advice"]]


def age_history(server, days):
    script = "import sqlite3, sys; sqlite3.connect(sys.argv[1]).executescript(sys.argv[2])"
    update = f"UPDATE history SET time = time - {days * 86400}"
    server.run(sys.executable, "-c", script, "/var/lib/sshdfilter/SSHD.sqlite", update)


def await_total(server, name, count):
    wait_for(lambda: server.json("report")["totals"][name] == count, "the history")


@pytest.mark.parametrize("wrapped", [True, False])
@pytest.mark.parametrize("setting", ["yes", "no"])
def test_advice_goes_by_the_options_of_the_running_sshd(server, wrapped, setting):
    option = ("-o", f"PermitRootLogin={setting}")
    if wrapped:
        server.start_filter(rulebook(RULES), *option)
    else:
        server.start_sshd(*option, "-E", "/var/log/sshd")
        server.start_filter(rulebook(RULES, logsource="/var/log/sshd"))
    server.guess(GUESSER, "root", times=2)
    await_total(server, "guesses", 2)
    assert kinds(server) == ["root_password"] * (setting == "yes")
    assert kinds(server, GUESSER) == []


def test_a_guessed_password_then_a_month_of_keys(server):
    daemon = server.start_filter(rulebook(RULES))
    server.guess(GUESSER, times=6)
    assert server.login(GUESSER)
    await_total(server, "logins", 1)
    text = " ".join(server.sshdfilter("report").stdout.split())
    assert f"'alice' logged in from {GUESSER}" in text and "after 6 failures" in text

    daemon.stop()
    age_history(server, 31)
    server.start_filter(rulebook(RULES))
    assert server.login(FRIEND, password=None, keys=[server.new_key("alice")])
    await_total(server, "logins", 2)
    assert kinds(server) == ["login_after_failures", "passwords_unused"]
    assert kinds(server, "--since", "1d") == ["passwords_unused"]
    totals = server.json("report", "--since", "1d")["totals"]
    assert (totals["guesses"], totals["logins"]) == (0, 1)
    assert server.login(FRIEND)
    await_total(server, "logins", 3)
    assert kinds(server, "--since", "1d") == []


def test_current_blocks_and_other_services_with_no_daemon(server):
    section = "SECTION SERVICE vsftpd\nlogsource='/var/log/ftp'\n"
    server.write("/etc/sshdfilterrc", rulebook(RULES, firewall="null") + section)
    server.sshdfilter("block", "203.0.113.0/24", GUESSER6)
    server.sshdfilter("allow", "203.0.113.7")
    server.sshdfilter("block", GUESSER, "--service", "vsftpd")

    def blocked(*words):
        return [row["address"] for row in server.json("report", *words)["blocked"]["latest"]]

    assert len(blocked()) == 2 and blocked("--service", "vsftpd") == [GUESSER]
    assert blocked("203.0.113.9") == ["203.0.113.0/24"] and blocked("203.0.113.7") == []
    (other,) = server.json("report")["services"]
    assert (other["service"], other["blocks"]) == ("vsftpd", 1)
    text = server.sshdfilter("report").stdout
    assert "Blocked now for SSH: 2" in text and "report --service NAME" in text
    assert server.sshdfilter("report", "--service", "vsftpd").stdout.startswith("vsftpd attempts")
