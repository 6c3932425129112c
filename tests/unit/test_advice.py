"""Advice is given when the history and the settings support it, and only then."""

import pytest

from sshdfilter.report import advice
from sshdfilter.report.logins import Logins
from sshdfilter.state.history import Entry
from sshdfilter.wrapper.settings import Line, Settings

DAY, NOW = 86400, 1790856000
HOME, STRANGER = "192.0.2.1", "198.51.100.66"
SSHD = {
    "passwordauthentication": "yes",
    "kbdinteractiveauthentication": "no",
    "usepam": "yes",
    "permitrootlogin": "yes",
    "authenticationmethods": "any",
}


def login(days_ago, method, user="alice", address=HOME):
    return Entry(NOW - days_ago * DAY, "accepted", address, user, rule=method)


def guesses(count, user="alice", address=STRANGER, days_ago=2):
    return Entry(NOW - days_ago * DAY, "failed", address, user, count)


def advised(*entries, since=0, lines=(), **values):
    logins = Logins(since)
    for entry in entries:
        logins.add(entry)
    sshd = Settings((9, 2), {**SSHD, **values}, lines)
    found = [*advice.after_failures(logins, ""), *advice.on_settings(logins, sshd, NOW)]
    return {each.kind: f"{each.finding} {each.action}" for each in found}


@pytest.mark.parametrize(
    ("values", "given"),
    [
        ({}, True),
        ({"permitrootlogin": "without-password"}, False),
        ({"passwordauthentication": "no"}, False),
        ({"passwordauthentication": "no", "kbdinteractiveauthentication": "yes"}, True),
        ({"authenticationmethods": "publickey,password"}, False),
        ({"authenticationmethods": "publickey password"}, True),
        ({"allowusers": "alice root@192.0.2.1"}, False),
        ({"allowusers": "alice r*"}, True),
        ({"allowgroups": "ssh"}, False),
        ({"denyusers": "root"}, False),
    ],
)
def test_root_by_password(values, given):
    found = advised(guesses(6, "root"), guesses(4), **values)
    assert ("Most guesses are at root: 6 of 10." in found.get("root_password", "")) == given


def test_root_advice_says_what_would_break_and_claims_no_more_than_is_so():
    assert advised(guesses(4)) == {}
    match = Line("/etc/ssh/sshd_config:90", "permitrootlogin", "no", "User bob")
    entries = login(3, "password", "root"), guesses(1, "root"), guesses(4)
    said = advised(*entries, lines=[match])["root_password"]
    assert "Most" not in said and "has logged in as root by password" in said
    assert "sshd_config:90" in said


@pytest.mark.parametrize(
    ("entries", "given"),
    [
        ([login(31, "key"), login(1, "key")], True),
        ([login(31, "password"), login(1, "key")], True),
        ([login(29, "key"), login(1, "key")], False),
        ([login(31, "key")], False),
        ([login(31, "key"), login(29, "password"), login(1, "key")], False),
        ([login(31, "key"), login(29, None), login(1, "key")], False),
    ],
)
def test_passwords_could_be_off_after_a_whole_month_of_keys(entries, given):
    assert ("passwords_unused" in advised(*entries, since=NOW - 2 * DAY)) == given


def test_passwords_stay_on_where_one_may_come_before_the_key():
    keys = login(31, "key"), login(1, "key")
    assert not advised(*keys, authenticationmethods="password,publickey password")
    assert not advised(
        *keys, lines=[Line("", "authenticationmethods", "password,publickey", "User bob")]
    )
    assert not advised(*keys, passwordauthentication="no")


@pytest.mark.parametrize(
    ("entries", "given"),
    [
        ([guesses(3, "admin", HOME), guesses(2, address=HOME), login(1, "password")], True),
        ([guesses(4, address=HOME), login(1, "password")], False),
        ([guesses(9, address=HOME), login(1, "key")], False),
        ([guesses(9), login(1, "password")], False),
        ([login(3, "key"), guesses(9, address=HOME), login(1, "password")], False),
        ([login(3, "key"), guesses(50, "bob", HOME), login(1, "password")], False),
        # An insider's own login does not hide their guesses at a colleague.
        ([login(3, "key"), guesses(10, "bob", HOME), login(1, "key"), login(1, None, "bob")], True),
    ],
)
def test_a_login_after_many_failures(entries, given):
    assert ("login_after_failures" in advised(*entries)) == given


def test_since_narrows_the_logins_but_not_the_failures_before_them():
    entries = guesses(5, address=HOME, days_ago=9), login(2, "password", "a\x1b")
    said = advised(*entries, since=NOW - 3 * DAY)["login_after_failures"]
    assert "after 5 failures" in said and said.isprintable()
    assert not advised(*entries, since=NOW - DAY)


def test_an_account_that_uses_a_password_and_draws_guesses():
    assert "drew 10 guesses" in advised(login(3, "password"), guesses(10))["guessed_account"]
    assert not advised(login(3, None), guesses(10))
    assert not advised(login(3, "password"), guesses(10, address=HOME))


def test_without_sshds_settings_nothing_is_said_of_them():
    logins = Logins()
    logins.add(guesses(50, "root"))
    assert not list(advice.on_settings(logins, Settings(), NOW))
    assert list(advised(permitemptypasswords="yes")) == ["empty_passwords"]
