"""Made-up lists in the shapes that public feeds have."""

import pytest

from sshdfilter.blocklists import feed
from sshdfilter.errors import Fault

SHAPES = {
    "one a line": "192.0.2.0/24\r\n198.51.100.0/24\r\n",
    "netset": "#\n# a title\n#\n192.0.2.0/24\n198.51.100.0/24\n",
    "semicolons": "; a title\n192.0.2.0/24 ; SBL1\n198.51.100.0/24 ; SBL2\n; EOF\n",
    "scores": "# IP\tlists\n192.0.2.0/24\t9\n198.51.100.0/24\t3\n",
    "csv": 'Address,Tags\n192.0.2.0/24,ssh\n198.51.100.0/24,"ssh,telnet"\n',
    "first, last and length": (
        "#  a title\nStart\tEnd\tNetblock\tAttacks\tName\tCountry\temail\n"
        "192.0.2.0\t192.0.2.255\t24\t512\tSome Net, Inc.\tZZ\tabuse@example.org\n"
        "198.51.100.0\t198.51.100.255\t24\t300\t-\t-\t-\n"
    ),
    "json lines": (
        '{"cidr":"192.0.2.0/24","sblid":"SBL1","rir":"arin"}\n'
        '{"cidr":"198.51.100.0/24","sblid":"SBL2","rir":"arin"}\n'
        '{"type":"metadata","timestamp":1790000000,"records":2}\n'
    ),
}


@pytest.mark.parametrize("text", SHAPES.values(), ids=SHAPES)
def test_common_shapes(text):
    _, listing = feed.read(text.encode(), None)
    assert (list(listing.blocks), listing.problems) == (["192.0.2.0/24", "198.51.100.0/24"], [])


def test_wide_and_private_networks_are_refused_and_the_rest_taken():
    wide = [
        "0.0.0.0/0",
        "224.0.0.0/3",
        "10.0.0.0/8",
        "100.64.0.0/10",
        "192.168.0.0/15",
        "2000::/16",
        "64:ff9b::/96",
        "fe80::/64",
    ]
    fine = ["198.16.0.0/12", "10.1.2.3", "192.168.7.0/24", "2001:db8::/29"]
    _, listing = feed.read("\n".join(wide + fine).encode(), None)
    assert [each.address for each in listing.refused] == wide
    assert list(listing.blocks) == fine


def test_a_feed_cannot_exempt():
    lines = [
        '{"type": "allow", "address": "192.0.2.1", "expires": null}',
        '{"type": "block", "address": "192.0.2.2", "expires": 1000}',
        '{"type": "block", "address": "192.0.2.3", "expires": null}',
    ]
    _, listing = feed.read("\n".join(lines).encode(), None)
    assert (listing.allowed, list(listing.blocks)) == ({}, ["192.0.2.3"])
    assert listing.refused == [(1, "192.0.2.1", "a feed cannot exempt")]


def test_the_world_in_small_pieces_is_refused():
    text = "".join(f"{n // 4}.{n % 4 * 64}.0.0/10\n" for n in range(1024))
    with pytest.raises(Fault, match="more than half"):
        feed.read(text.encode(), None)


@pytest.mark.parametrize("text", ["::1-::ffff:fffe\n", "192.0.2.1 " * 21])
def test_entries_are_counted_not_lines(text, monkeypatch):
    monkeypatch.setattr(feed, "MOST_ENTRIES", 20)
    with pytest.raises(Fault, match="limit of 20 entries"):
        feed.read(text.encode(), None)


@pytest.mark.parametrize(
    "text",
    [
        "192.0.2.9 is rate limited, try later",
        "192.0.2.9 blocked\r\n",
        "# an error\n2001:db8::9 - too many requests",
        "192.0.2.9, you have had today's downloads",
        "192.0.2.9; try later",
        "192.0.2.9 (429 Too Many Requests)",
        '"192.0.2.9 is rate limited"',
        "192.0.2.8-192.0.2.20 may not fetch this list",
        "192.0.2.9 is rate limited\n192.0.2.9 may ask again at noon",
        "192.0.2.9\nis rate limited",
        "192.0.2.9 请求过多",
        "all: 192.0.2.9 limited",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_message_that_names_an_address_is_no_list(text, encoding):
    with pytest.raises(Fault, match="reads like a message"):
        feed.read(text.encode(encoding), None)


@pytest.mark.parametrize(
    "text",
    [
        "192.0.2.9",
        "192.0.2.9 # seen last week",
        "192.0.2.9 ; SBL1",
        "192.0.2.9\t3\tSome Net",
        "ip,tags\n192.0.2.9,ssh",
        "192.0.2.9 dead:beef::1",
        "192.0.2.9 a guesser\n192.0.2.10 another one",
        "sshd: 192.0.2.9 : deny",
        '{"type": "block", "address": "192.0.2.9", "expires": null, "reason": "by hand"}',
    ],
)
def test_a_very_short_list_is_still_a_list(text):
    assert "192.0.2.9" in feed.read(text.encode(), None)[1].blocks
