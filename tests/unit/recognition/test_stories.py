"""Connections from start to end, in the words of each version. One attempt counts once."""

import json

import pytest

from sshdfilter import config
from sshdfilter.config import packs
from sshdfilter.core.connections import LIFETIME, MOST_CONNECTIONS
from tests.unit.recognition.reading import CLIENT, OTHER, PLAIN, of_log, of_records, syslog, tally

AT = f"{CLIENT} port 4000"
WRONG = f"Failed password for root from {AT} ssh2"
LOGIN = f"Accepted publickey for alice from {AT} ssh2: ED25519 SHA256:a"
KEY = f"Failed publickey for alice from {AT} ssh2: RSA SHA256:a"
PAM = f"authentication failure; logname= uid=0 euid=0 tty=ssh ruser= rhost={CLIENT}  user=root"


def left(user, state="authenticating"):
    return f"Connection closed by {state} user {user} {AT} [preauth]"


STORIES = {
    "an agent offers keys before the right one": ([*[KEY] * 5, LOGIN], {"accepted": 1}),
    "ssh-keyscan": ([f"Connection closed by {AT} [preauth]"], {"noauth": 1}),
    "ssh-keyscan asks for a key that the server lacks": (
        [f"Unable to negotiate with {AT}: no matching host key type found. [preauth]"],
        {"noauth": 1},
    ),
    "a logout and a reverse-DNS warning": (
        [
            f"reverse mapping checking getaddrinfo for a.example [{CLIENT}] failed.",
            f"Address {CLIENT} maps to a.example, but this does not map back to the address.",
            LOGIN,
            (8, f"Received disconnect from {AT}:11: disconnected by user"),
            (8, f"Disconnected from user alice {AT}"),
            (9, f"Connection closed by {CLIENT}"),
            (10, f"Received disconnect from {CLIENT}: 11: disconnected by user"),
        ],
        {"accepted": 1},
    ),
    "pam_unix and sshd on one password": (
        [f"pam_unix(sshd:auth): {PAM}", WRONG, left("root"), f"PAM 1 more {PAM}"],
        {"failed": 1},
    ),
    "one module fails and the next lets in": (
        [f"pam_unix(sshd:auth): {PAM}", f"Accepted password for root from {AT} ssh2"],
        {"accepted": 1},
    ),
    "keys in vain": ([KEY, KEY, KEY, left("alice")], {"failed": 1}),
    "keys in vain, and a goodbye": (
        [
            f"Received disconnect from {AT}:11: Bye Bye [preauth]",
            f"Disconnected from authenticating user root {AT} [preauth]",
        ],
        {"failed": 1},
    ),
    "two factors": (
        [f"Partial publickey for alice from {AT} ssh2: RSA SHA256:a", LOGIN],
        {"accepted": 1},
    ),
    "refused root, with a password": (
        [f"ROOT LOGIN REFUSED FROM {AT}", WRONG, left("root")],
        {"failed": 1},
    ),
    "refused root, with a key": (
        [f"ROOT LOGIN REFUSED FROM {AT}", f"ROOT LOGIN REFUSED FROM {AT} [preauth]", left("root")],
        {"failed": 1},
    ),
    "refused root, 4.x": ([f"ROOT LOGIN REFUSED FROM {CLIENT}"], {"failed": 1}),
    "AllowUsers, with a host name": (
        [
            "User bob from a.example not allowed because not listed in AllowUsers",
            left("bob", "invalid"),
        ],
        {"invalid": 1},
    ),
    "a locked account": (
        [
            "User bob not allowed because account is locked",
            f"Received disconnect from {CLIENT}: 11: Bye Bye [preauth]",
        ],
        {"invalid": 1},
    ),
    "an expired account": (
        ["Account bob has expired", f"Failed password for invalid user bob from {AT} ssh2"],
        {"invalid": 1},
    ),
    "PAM refuses the account": (
        [WRONG, "fatal: Access denied for user root by PAM account configuration [preauth]"],
        {"failed": 1},
    ),
    "too many attempts, 6.6": (
        [
            f"Connection from {AT}",
            "Disconnecting: Too many authentication failures for root [preauth]",
        ],
        {"failed": 1},
    ),
    "a change of name, cut short": (
        [f"Disconnecting authenticating user root {AT}: Change of username {'x' * 600}"[:500]],
        {"failed": 1},
    ),
    "3.x": (
        [
            f"Illegal user test from ::ffff:{CLIENT}",
            f"Failed none for illegal user test from ::ffff:{AT} ssh2",
            *[f"Failed password for illegal user test from ::ffff:{AT} ssh2"] * 2,
        ],
        {"invalid": 2},
    ),
    "FreeBSD": (
        [
            "error: PAM: Authentication error for root from a.example",
            "error: PAM: Authentication error for root from a.example",
            left("root"),
        ],
        {"failed": 2},
    ),
    "macOS": (
        [f"error: PAM: authentication error for root from {CLIENT} via 192.0.2.1"],
        {"failed": 1},
    ),
    "Solaris": (
        [
            "Keyboard-interactive (PAM) userauth failed[9] while authenticating: Failed",
            f"Failed keyboard-interactive for <invalid username> from {AT} ssh2",
        ],
        {"invalid": 1},
    ),
    "no identification, 7.x": ([f"Did not receive identification string from {AT}"], {"noid": 1}),
    "a bad banner": ([f"Bad protocol version identification 'GET /' from {AT}"], {"noid": 1}),
    "failed negotiation": (
        [f"Unable to negotiate with {AT}: no matching cipher found. Their offer: des [preauth]"],
        {"failed": 1},
    ),
    "a time-out after a password": (
        [
            WRONG,
            (1, f"Timeout before authentication for connection from {CLIENT} to ::1, pid = 7"),
        ],
        {"failed": 1},
    ),
    "cut off by a block": (
        [
            f"ssh_dispatch_run_fatal: Connection from authenticating user root {AT}: "
            "Software caused connection abort [preauth]"
        ],
        {},
    ),
    "a login with a long certificate": ([f"{LOGIN} ID {'x' * 600}"[:500]], {"accepted": 1}),
    "Dropbear 0.5x": (
        [f"Child connection from {CLIENT}:4000", "exit before auth: Failed to get remote version"],
        {"noid": 1},
    ),
}


@pytest.mark.parametrize("story", STORIES)
def test_story(story):
    records, expected = STORIES[story]
    assert tally(of_records(records)) == expected


def test_events_say_whether_a_password_was_sent():
    def told(*records):
        return [(event.attempts, event.password) for event in of_records(records)]

    wrong = f"Failed password for invalid user x from {AT} ssh2"
    assert told(f"Invalid user x from {AT}", wrong, wrong) == [(1, False), (0, True), (1, True)]
    assert told(KEY, left("alice")) == [(1, False)]
    assert told(WRONG, left("root")) == [(1, True)]
    assert told(f"Timeout before authentication for {AT}") == [(1, False)]


def test_an_account_that_is_kept_out_is_told_from_an_unknown_name():
    wrong = f"Failed password for invalid user bob from {AT} ssh2"
    kept_out = of_records(["User bob not allowed because account is locked", wrong, wrong])
    unknown = of_records([f"Invalid user bob from {AT}", wrong, wrong])
    assert {event.exists for event in kept_out} == {True}
    assert {event.exists for event in unknown} == {False}


def test_messages_without_an_address_are_joined_by_pid():
    events = of_records(
        [
            (1, f"Child connection from {CLIENT}:4000"),
            (2, f"Child connection from {OTHER}:4000"),
            (1, "Login attempt for nonexistent user"),
            (3, "Login attempt for nonexistent user"),
        ]
    )
    assert tally(events) == {"invalid": 1}


def test_a_pid_that_comes_again_starts_afresh():
    events = of_records([WRONG, left("root"), WRONG.replace(CLIENT, OTHER), left("root")])
    assert [event.address for event in events] == [CLIENT, OTHER, CLIENT]


def test_a_stale_pid_lends_no_address():
    feed = packs.recogniser_for(PLAIN).feed
    feed(f"Child connection from {CLIENT}:4000", 7, 0)
    assert not feed("Login attempt for nonexistent user", 7, LIFETIME + 1)


@pytest.mark.parametrize("name", [b"\xff\xfe", b"ren\xe9", b"a\0b", "renée".encode()])
def test_a_name_in_any_encoding_is_an_ordinary_dirty_name(name):
    (event,) = of_log(syslog(f"Invalid user % from {AT}").encode().replace(b"%", name))
    assert event.address == CLIENT and PLAIN.users.dirty(event.kind, event.user)


def test_host_names_go_out_only_when_asked_for():
    record = ["PAM: Authentication failure for root from a.example"]
    assert not of_records(record)
    (event,) = of_records(record, config.parse("SECTION OPTIONS\nresolve_hostnames=1\n"))
    assert (event.address, event.hostname) == ("", "a.example")


def test_unknown_messages_are_counted():
    recogniser = packs.recogniser_for(PLAIN)
    for text in (WRONG, "A new wording", "Server listening on :: port 22."):
        recogniser.feed(text, 7, 0)
    assert recogniser.unrecognised == 1


def test_stages():
    recogniser = packs.recogniser_for(PLAIN)
    stages = [recogniser.stage(CLIENT, 4000, 0)]
    for text in (KEY, LOGIN, f"Disconnected from user alice {AT}"):
        recogniser.feed(text, 7, 0)
        stages.append(recogniser.stage(CLIENT, 4000, 0))
    assert stages == [None, "pending", "session", None]


def test_a_connection_outlives_a_dump_and_a_reload():
    first, second, third = (packs.recogniser_for(PLAIN) for _ in range(3))
    assert first.feed(WRONG, 7, 0)
    second.restore(json.loads(json.dumps(first.dump())))
    third.adopt(second)
    assert not third.feed(left("root"), 7, 1)


def test_a_flood_of_connections_is_capped():
    recogniser = packs.recogniser_for(PLAIN)
    for pid in range(2 * MOST_CONNECTIONS):
        recogniser.feed(f"Connection from {CLIENT} port {pid + 1}", pid, 0)
    assert len(recogniser.dump()["connections"]) <= MOST_CONNECTIONS
