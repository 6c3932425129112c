"""Exemptions, bans and prefixes."""

import ipaddress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sshdfilter.addresses import Network, NetworkMap, parse_address, parse_network
from sshdfilter.core.exemptions import AddressPolicy
from sshdfilter.core.tables import FORCED, MANUAL, Block
from sshdfilter.text import FOREVER
from tests.lab import FRIEND, GUESSER, GUESSER6, rulebook
from tests.unit.ledger.rig import HOUR, rig, sound

KINDS = ["failed", "invalid", "noid", "noauth", "accepted"]
NET, NET6, NEIGHBOUR6 = "198.51.100.0/24", "2001:db8:66::/64", "2001:db8:66::1"


@pytest.mark.parametrize("kind", KINDS)
def test_plus_is_never_blocked_and_minus_at_its_first_event(kind):
    lines = [f"+{FRIEND}", f"-{NET}", f"+{GUESSER}"]
    d = rig("0 = DEFAULT", "0 = NOAUTH", "never = '.'", ip=lines, maxblocktime="1h")
    assert d.blocked_at(kind, source=FRIEND) is None
    assert d.sentences(2, kind, "alice") == [(1, HOUR)] * 2
    d.does("accepted", "alice")
    assert d.blocked() == [GUESSER]


def test_a_ban_outlasts_a_shorter_block_and_never_shortens_one():
    d = rig(ip=[f"-{NET}"], maxblocktime="1h")
    d.ledger.blocks.put(GUESSER, Block(60, 60, MANUAL, "", ""), 0)
    d.ledger.blocks.put(FRIEND, Block(FOREVER, FOREVER, MANUAL, "", ""), 0)
    assert [d.does("noid", None, each).block.until for each in (GUESSER, FRIEND)] == [HOUR, FOREVER]


def test_a_banned_address_does_not_prolong_its_neighbours_block():
    d = rig("0,60 = DEFAULT", ip=[f"-{GUESSER}"], ip4prefix=24)
    d.does("failed", None, FRIEND)
    d.wait(59)
    assert d.does("accepted", "alice").target == GUESSER
    assert (d.wait(1), d.blocked()) == ([NET], [GUESSER])


@pytest.mark.parametrize(
    ("lines", "target"),
    [
        (["-2001:db8::/32"], NET6),
        (["-'^2001:db8:'"], NET6),
        ([f"-{GUESSER6}"], GUESSER6),
        (["-'^2001:db8:.*6$'"], GUESSER6),
        (["-'^2001:db8:66:(?!:1)'"], GUESSER6),
        ([f"+{NEIGHBOUR6}", "-2001:db8::/32"], GUESSER6),
    ],
)
def test_a_ban_takes_the_whole_prefix_only_if_its_line_does(lines, target):
    assert rig(ip=lines).does("noid", None, GUESSER6).target == target


@pytest.mark.parametrize("own", ["127.0.0.1", "127.9.9.9", "::1", GUESSER, GUESSER6])
def test_own_addresses_are_exempt_unless_banned(own):
    for lines, attempt in (([], None), ([f"-{own}"], 1)):
        d = rig("0 = DEFAULT", ip=lines)
        d.ledger.policy.set_own([GUESSER, GUESSER6])
        assert d.blocked_at(source=own) == attempt


def test_a_name_stands_for_its_latest_answer():
    d = rig("0,1 = DEFAULT", ip=["+home.example"], ip4prefix=24)
    assert d.does("failed").target == NET
    d.ledger.policy.set_answers({"home.example": [FRIEND]})
    assert (d.blocked(), d.blocked(FRIEND)) == ([NET], [])
    d.wait(1)
    assert (d.does("failed").target, d.blocked_at(source=FRIEND)) == (GUESSER, None)
    d.ledger.policy.set_answers({"home.example": [GUESSER]})
    assert (d.blocked_at(), d.blocked_at(source=FRIEND)) == (None, 1)


def test_an_allowance_outranks_a_ban_until_it_ends():
    d = rig(ip=[f"-{GUESSER}"])
    d.ledger.allow(NET, 50, 0)
    assert d.blocked_at() == 50


def test_a_reload_lifts_what_it_exempts_unless_forced():
    d = rig("0 = DEFAULT")
    d.does("failed")
    d.ledger.blocks.put(FRIEND, Block(60, 60, FORCED, "", ""), 0)
    assert d.ledger.lift_if_void(GUESSER, 0) is None
    d.ledger.configure(sound(rulebook(ip=[f"+{NET}"])))
    assert [bool(d.ledger.lift_if_void(each, 0)) for each in (GUESSER, FRIEND)] == [True, False]
    assert (list(d.ledger.blocks.rows), d.ledger.tallies.main.rows) == ([FRIEND], {})


@pytest.mark.parametrize(
    ("options", "first", "second", "target"),
    [
        ({}, GUESSER6, NEIGHBOUR6, NET6),
        ({"ip6prefix": 48}, GUESSER6, "2001:db8:66:1::1", "2001:db8:66::/48"),
        ({"ip4prefix": 24}, GUESSER, FRIEND, NET),
        ({}, GUESSER, FRIEND, None),
        ({}, GUESSER6, "2001:db8:66:1::1", None),
        ({"firewalladd": "add $ip", "firewalldel": "del $ip"}, GUESSER6, NEIGHBOUR6, None),
        ({}, "64:ff9b::c633:6442", "64:ff9b::c633:640a", None),
    ],
)
def test_who_shares_a_count(options, first, second, target):
    d = rig("1 = DEFAULT", **options)
    d.does("failed", None, first)
    d.does("failed", None, second)
    assert d.blocked(first) == ([target] if target else [])


def test_a_login_forgives_no_neighbour():
    d = rig("1 = DEFAULT")
    d.does("failed", "alice", GUESSER6)
    d.does("accepted", "alice", NEIGHBOUR6)
    d.does("failed", "alice", GUESSER6)
    d.does("accepted", "alice", NEIGHBOUR6)
    assert d.blocked(GUESSER6) == [NET6]


@pytest.mark.parametrize("how", ["line", "pattern", "own", "allow"])
def test_a_prefix_never_covers_an_exempt_address(how):
    lines = {"line": [f"+{NEIGHBOUR6}"], "pattern": ["+'::1$'"]}.get(how, [])
    d = rig("0 = DEFAULT", ip=lines)
    d.ledger.policy.set_own([NEIGHBOUR6] if how == "own" else [])
    if how == "allow":
        d.ledger.allow(NEIGHBOUR6, FOREVER, 0)
    d.does("failed", None, GUESSER6)
    assert (d.blocked(GUESSER6), d.blocked(NEIGHBOUR6)) == ([GUESSER6], [])


def policy_of(*lines):
    return AddressPolicy(sound(rulebook(ip=lines)).addresses)


@pytest.mark.parametrize(
    "pattern",
    [
        r"^192\.168\.7\.[0-9]+$",
        r"^(10\.|172\.(1[6-9]|2\d|3[01])\.)",
        r"^10\.|^fe80:",
        r"(?i)^FD[0-9a-f]{2}:",
        r"^127.0.0.1",
        r"^198\.51\.101\.",
        "^" + "(" * 30 + "x" + ")+" * 30,
    ],
)
@pytest.mark.parametrize("network", [NET, NET6])
def test_a_pattern_for_other_addresses_leaves_a_prefix_whole(pattern, network):
    assert policy_of(f"+'{pattern}'").exemption_within(Network.of(network)) is None


def expressions(inner):
    return st.one_of(
        st.lists(inner, min_size=2, max_size=4).map("".join),
        st.builds("(?:{}|{})".format, inner, inner),
        st.builds("({}){}".format, inner, st.sampled_from(["?", "*", "+", "{2}"])),
        st.builds("(?{}{})".format, st.sampled_from("=!"), inner),
    )


ATOMS = st.sampled_from([*"^$.:12a", r"\.", r"\d", r"\b", "[^1]", "::", "^1", "^2001:", "21"])


@settings(max_examples=400)
@given(
    st.recursive(ATOMS, expressions, max_leaves=6),
    st.sampled_from(["21.1.2.1", "1.21.0.12", "2001:a:1:2::21", "2001::a:1", "::1.2.1.2", "1:2::"]),
    st.sampled_from([8, 16, 20, 28, 48, 64, 112]),
)
def test_what_is_said_of_a_network_holds_for_its_address(pattern, address, prefix):
    network = Network.of(address, prefix if ":" in address else min(prefix, 30))
    spared, banned = (policy_of(f"{sign}'{pattern}'") for sign in "+-")
    if spared.match(address):
        assert spared.exemption_within(network)
    else:
        assert not banned.bans_all(network)


def test_a_hundred_thousand_entries(tmp_path):
    listed = [f"10.{n >> 8 & 255}.{n & 255}.{n >> 16}" for n in range(100_000)]
    (tmp_path / "friends").write_text("\n".join(listed))
    (tmp_path / "friends").chmod(0o644)
    d = rig("0 = DEFAULT", ip=[f"+{tmp_path}/friends"], ip4prefix=24)
    assert {d.does("failed", None, each).outcome for each in listed[::5]} == {"exempt"}
    assert d.does("failed", None, "10.1.1.9").target == "10.1.1.9"
    assert d.does("failed", None, "11.1.1.9").target == "11.1.1.0/24"


@pytest.mark.parametrize(
    ("text", "canonical"),
    [
        ("::FFFF:192.0.2.9", "192.0.2.9"),
        ("::ffff:192.0.2.9/120", "192.0.2.0/24"),
        ("2001:0DB8:0::1", "2001:db8::1"),
        ("fe80::1%eth0", "fe80::1"),
        ("192.0.2.9/0", "0.0.0.0/0"),
        *((bad, "None") for bad in ("", "192.0.2", "192.0.2.09", "1.2.3.4/", "1.2.3.4/-1")),
        *((bad, "None") for bad in ("::/129", "1.2.3.4\0", "1.2.3.\udcff", "1.2.3.4/\u0663")),
    ],
)
def test_spellings(text, canonical):
    assert str(parse_network(text)) == canonical


NETWORKS = st.builds(
    lambda six, top, prefix: ipaddress.ip_network(
        (f"{top:x}00::" if six else top << 24, prefix), False
    ),
    st.booleans(),
    st.integers(0, 255),
    st.integers(0, 8),
)


@given(st.lists(NETWORKS, max_size=20), NETWORKS)
def test_the_map_agrees_with_the_standard_library(networks, asked):
    table, ours = NetworkMap(), parse_network(str(asked))
    assert parse_address(str(asked[0])) == str(ours).partition("/")[0]
    for count, each in enumerate(networks, 1):
        table.add(parse_network(str(each)), each)
        kin = {each for each in networks[:count] if each.version == asked.version}
        assert set(table.covering(ours)) == {each for each in kin if asked.subnet_of(each)}
        inside = {each for each in kin - {asked} if each.subnet_of(asked)}
        assert {each for _, each in table.inside(ours)} == inside
