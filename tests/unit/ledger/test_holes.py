"""What a blocked network leaves open, and the blocks that no longer hold."""

import ipaddress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sshdfilter.addresses import Network
from sshdfilter.core.pieces import Pieces, around
from sshdfilter.core.tables import FEED, FORCED, MANUAL, Block
from tests.lab import FRIEND, GUESSER, GUESSER6, rulebook
from tests.unit.ledger.rig import rig, sound

NET, UPPER = "198.51.100.0/24", "198.51.100.128/25"
EVERY = [f"198.51.100.{n}" for n in range(256)]


@given(st.lists(st.tuples(st.sampled_from(EVERY), st.integers(22, 32)), max_size=6))
def test_the_pieces_are_the_fewest_that_leave_the_holes(places):
    holes = [ipaddress.ip_network(place, strict=False) for place in places]
    rest = [each for each in ipaddress.ip_network(NET) if not any(each in hole for hole in holes)]
    found = around(Network.of(NET), [Network.of(*place) for place in places])
    assert [ipaddress.ip_network(str(n)) for n in found] == [*ipaddress.collapse_addresses(rest)]


def blocked_by_hand(d, origin=MANUAL, target=NET, until=100):
    d.ledger.blocks.put(target, Block(until, until, origin, "", "", since=d.now), d.now)


def left_open(d):
    """By the ledger's word, which the firewall's entries must bear out."""
    pieces = Pieces(d.ledger)
    pieces.fit(NET, d.now)
    entries = [ipaddress.ip_network(entry) for entry, _ in pieces.in_force(d.now)]
    found = [each for each in EVERY if not d.blocked(each)]
    assert found == [a for a in EVERY if not any(ipaddress.ip_address(a) in n for n in entries)]
    return found


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (f"+{FRIEND}", [FRIEND]),
        (f"+{UPPER}", EVERY[128:]),
        (r"+'\.25[0-9]$'", EVERY[250:]),
        (r"+'^198\.51\.'", EVERY),
        ("+198.51.0.0/16", EVERY),
    ],
)
def test_an_exemption_leaves_a_hole_and_lifts_only_what_it_covers_whole(line, expected):
    d = rig(ip=[line])
    blocked_by_hand(d)
    assert left_open(d) == expected
    assert bool(d.ledger.lift_if_void(NET, 0)) == (expected == EVERY)


def test_a_pattern_that_might_match_anywhere_lifts_the_block():
    d = rig(ip=["+'::1$'"])
    blocked_by_hand(d, target="2001:db8:66::/64")
    assert d.ledger.lift_if_void("2001:db8:66::/64", 0) == "exempt by +'::1$'"


@pytest.mark.parametrize(("origin", "expected"), [(FEED, [FRIEND]), (MANUAL, [])])
def test_a_login_leaves_a_hole_in_what_others_earned_until_it_is_forgotten(origin, expected):
    d = rig(trust_time=50)
    d.does("accepted", "alice", FRIEND)
    blocked_by_hand(d, origin)
    assert left_open(d) == expected
    d.wait(50)
    assert left_open(d) == []


def test_a_forced_block_leaves_only_later_allowances():
    d = rig(ip=[f"+{UPPER}"])
    d.ledger.allow(GUESSER, 50, d.now)
    d.wait(1)
    blocked_by_hand(d, FORCED)
    d.wait(1)
    d.ledger.allow(FRIEND, 50, d.now)
    assert left_open(d) == [FRIEND]


def test_a_piece_that_is_also_a_block_lasts_as_long_as_either():
    d = rig(ip=[f"+{FRIEND}"])
    pieces = Pieces(d.ledger)
    blocked_by_hand(d)
    blocked_by_hand(d, target=UPPER, until=500)
    assert pieces.fit(NET, 0) and pieces.until(UPPER) == 500
    d.ledger.lift(UPPER, 0)
    assert not pieces.fit(UPPER, 0) and pieces.until(UPPER) == 100
    d.ledger.lift(NET, 0)
    assert pieces.fit(NET, 0) and pieces.until(UPPER) < 0


@pytest.mark.parametrize(
    ("source", "before", "after", "lifted"),
    [
        (GUESSER, NET, [], True),
        (GUESSER, NET, [f"-{UPPER}"], True),
        (GUESSER, NET, [f"-{GUESSER}"], False),
        (GUESSER6, "2001:db8::/32", [f"-{GUESSER6}"], True),
        (GUESSER6, "2001:db8::/32", ["-2001:db8:66::/48"], False),
    ],
)
def test_a_ban_ends_with_its_line(source, before, after, lifted):
    d = rig(ip=[f"-{before}"])
    target = d.does("noid", None, source).target
    d.ledger.configure(sound(rulebook(ip=after)))
    assert d.ledger.lift_if_void(target, 0) == ("IPPOLICY no longer bans it" if lifted else None)
