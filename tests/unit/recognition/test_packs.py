"""Every pattern of every pack against its own samples and near misses."""

import re

import pytest

from sshdfilter.addresses import parse_address
from sshdfilter.config import packs
from sshdfilter.core.patterns import ROLES, PatternSet

SECTIONS = dict(packs.sections())
PATTERNS = {pattern.name: pattern for pattern in packs.patterns()}
EVERY = PatternSet(packs.patterns())


def lines(name, key):
    return [line.strip() for line in SECTIONS[name][key].splitlines() if line.strip()]


@pytest.mark.parametrize("name", SECTIONS)
def test_a_pattern_is_complete(name):
    assert set(SECTIONS[name]) - {"user", "exists"} == {"role", "match", "samples", "misses"}
    assert SECTIONS[name]["role"] in ROLES
    assert lines(name, "samples") and lines(name, "misses")
    groups = set(re.compile(PATTERNS[name].source).groupindex)
    assert groups <= {"address", "host", "port", "user", "invalid", "pid", "count"}


@pytest.mark.parametrize("name", SECTIONS)
def test_samples_reach_their_pattern_and_give_the_real_client(name):
    for sample in lines(name, "samples"):
        known = EVERY.match(sample)
        assert known and list(PATTERNS)[known[0]] == name, sample
        address, port, _, _ = known[1]
        if address not in (None, "client.example"):
            assert parse_address(address) in ("192.0.2.9", "2001:db8::9"), sample
        assert port in (None, "4000") or PATTERNS[name].role == "more", sample


@pytest.mark.parametrize("name", SECTIONS)
def test_near_misses_do_not_match_and_blame_no_forged_address(name):
    for miss in lines(name, "misses"):
        assert PatternSet([PATTERNS[name]]).match(miss) is None, miss
        if known := EVERY.match(miss):
            assert known[1][0] != "192.0.2.77", miss


def test_what_a_parser_may_pass_over_counts_for_nothing():
    idle = re.compile("|".join(EVERY.idle()))
    assert idle.groups == 0 and "[^" not in idle.pattern  # each must stay within its line
    passed = [name for name in SECTIONS if any(map(idle.fullmatch, lines(name, "samples")))]
    assert {SECTIONS[name]["role"] for name in passed} == {"ignore"}
