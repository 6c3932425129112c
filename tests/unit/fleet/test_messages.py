"""The URL, the messages and the server's replies: all that is parsed."""

import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sshdfilter import config
from sshdfilter.core.fleet_url import locate
from sshdfilter.fleet.messages import BLOCK, UNBLOCK, Malformed, Message, fields_of, parse
from sshdfilter.fleet.replies import Refusal, Replies
from sshdfilter.text import FOREVER

GOOD = Message(BLOCK, "web1", "192.0.2.9", 1000, 1600, "by hand")


def wire(message=GOOD, offset=0, **changes):
    fields = [each.encode() for each in fields_of(message, offset)]
    named = {**dict(zip(fields[::2], fields[1::2])), **{k.encode(): v for k, v in changes.items()}}
    return [part for pair in named.items() for part in pair]


@pytest.mark.parametrize(
    ("url", "shown", "password"),
    [
        ("redis://hub", "redis://hub:6379", ""),
        ("rediss://me:a/b?c#d@e@hub:7000/3", "rediss://hub:7000/3", "a/b?c#d@e"),
        ("redis://:secret@[2001:db8::1]/", "redis://[2001:db8::1]:6379", "secret"),
        ("redis://secret@hub", "redis://hub:6379", ""),
        ("unix://:secret@/run/redis.sock", "unix:///run/redis.sock", "secret"),
    ],
)
def test_a_url_is_shown_without_its_login(url, shown, password):
    assert (str(locate(url)), locate(url).password) == (shown, password)


@pytest.mark.parametrize(
    "url",
    [
        "redis://",
        "redis://hub:65536",
        "redis://me:secret",
        "redis://hub/one",
        "rediss://hub?ssl_cert_reqs=none",
    ],
)
def test_check_refuses_a_bad_url(url):
    rules = config.parse(f"fleet='{url}'")
    (problem,) = rules.problems
    assert "host[:port]" in problem.message and "secret" not in problem.message
    assert not rules.options.fleet and not rules.broken


@pytest.mark.parametrize(
    "message", [GOOD, GOOD._replace(until=FOREVER), Message(UNBLOCK, "a b", "2001:db8::/64", 1000)]
)
def test_a_message_arrives_as_it_was_sent(message):
    assert parse(wire(message, 77, added=b"by a later release"), 77, 1000) == message


def test_times_go_by_the_servers_clock():
    # The sender is 300 s behind the server, and the reader 200 s ahead of it.
    assert parse(wire(offset=300), -200, 1510)[3:5] == (1500, 2100)


def test_a_message_cannot_be_dated_ahead():
    assert parse(wire(sent=b"99999999999"), 0, 1000).until == 1600


@pytest.mark.parametrize(
    ("field", "value"),
    [
        *(("v", each) for each in (b"2", b"", b"one")),
        ("kind", b"reboot"),
        *(("host", each) for each in (b"", b"a\n", b"\x1b[2J", b"\xff", b"x" * 101)),
        *(("address", each) for each in (b"", b"host.example", b"192.0.2.9/33", b"192.0.2.9\0")),
        *(("seconds", each) for each in (b"-1", b"nan", b"inf", b"1e9", b"9" * 400)),
        ("sent", b"forever"),
    ],
)
def test_a_bad_field_is_refused(field, value):
    with pytest.raises(Malformed):
        parse(wire(**{field: value}), 0, 1000)


@given(st.sampled_from(["host", "address", "reason", "seconds", "sent"]), st.binary(max_size=300))
def test_what_is_taken_is_safe_to_show(field, value):
    try:
        message = parse(wire(**{field: value}), 0, 1000)
    except Malformed:
        return
    text = message.host + message.target + message.reason
    assert text.isascii() and text.isprintable() and len(message.reason) <= 200


def test_an_oversized_entry_is_read_past():
    long, many = b"*1\r\n$70000\r\n" + bytes(70_000) + b"\r\n", b"*33\r\n" + b"$1\r\nx\r\n" * 33
    replies = Replies(io.BytesIO(b"*3\r\n" + long + many + b"*1\r\n$2\r\n\r\n\r\n-ERR no\r\n"))
    assert replies.read() == [None, None, [b"\r\n"]]
    assert isinstance(replies.read(), Refusal)


@pytest.mark.parametrize(
    "data",
    [b"", b"SSH-2.0-OpenSSH\r\n", b"$5\r\nab", b"*1\r\n" * 50, b"+" + bytes(5000), b"$x\r\n"],
)
def test_what_is_not_a_reply_is_refused(data):
    with pytest.raises((ConnectionError, ValueError)):
        Replies(io.BytesIO(data)).read()
