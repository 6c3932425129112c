"""No pattern of a rulebook can stall the daemon. Unguarded, each of these would run for years."""

import re

import pytest

from sshdfilter.config import parse, patterns
from sshdfilter.core.exemptions import AddressPolicy
from sshdfilter.core.rulebook import wants_mail

SLOW = "^(a+)+$"
BAIT = "a" * 80 + "!"
ADDRESS = "2001:1111:1111:1111:1111:1111:1111:1111"


def test_user_policy():
    config = parse(f"SECTION USERPOLICY\n9 = '{SLOW}'")
    assert config.users.rule("invalid", BAIT).chances == 3
    (stall,) = config.stalls
    assert SLOW in stall
    # The bait has not turned the rule off for those whom it was written for.
    assert config.users.rule("failed", "aaaa").chances == 9


def test_mail_policy():
    config = parse(f"SECTION MAILPOLICY\n-'{SLOW}'")
    assert wants_mail(config.mail, "invalid", BAIT, False)
    assert len(config.stalls) == 1


def test_sanitise():
    config = parse(f"sanitise='{SLOW}'")
    assert not config.users.dirty("invalid", BAIT)
    assert len(config.stalls) == 1


@pytest.mark.parametrize(("sign", "matches"), [("+", True), ("-", False)])
def test_in_doubt_an_address_is_spared(sign, matches):
    config = parse(f"SECTION IPPOLICY\n{sign}'^(.+.*)+\\.$'")
    policy = AddressPolicy(config.addresses)
    assert [policy.match(ADDRESS) is not None for _ in range(3)] == [matches] * 3
    assert len(config.stalls) == 1


@pytest.mark.parametrize(
    ("pattern", "text"),
    [
        (r"\nBad (\w+\s?)+ from", "\nBad " + BAIT),
        (r"(.*)(.*)(.*)(.*)[xy]", "a" * 3000),
        (r"^((?:(?:(?:a?){999}){999}){999})[xy]", "a"),
        ("^(" + "a?" * 80 + "a" * 80 + ")$", "a" * 80),
        ("^(" + "(?:a|a|.)" * 60 + ")[xy]", "a" * 80),
    ],
    ids=["nested", "polynomial", "counted", "optional", "alternatives"],
)
def test_log_patterns(pattern, text):
    config = parse(f"SECTION SSHDLOG\nmsg_quit='{pattern}'\nmap_quit='push @res,$1;'")
    assert config.log_patterns[0].pattern.search(text) is None
    assert len(config.stalls) == 1


def test_the_limit_cannot_be_burnt_over_and_over():
    stalls = []
    matcher = patterns.for_names(SLOW, stalls)
    for _ in range(5):
        for length in range(1000, 0, -1):
            assert not matcher.search("a" * length + "!")
    assert 0 < len(stalls) < 25


def test_a_guarded_match_has_its_groups():
    stalls = []
    matcher = patterns.for_names(r"for (.*) from (.*) port", stalls)
    assert isinstance(matcher, patterns.Guarded)
    assert matcher.search("Failed for a from b port").groups() == ("a", "b")
    assert not stalls


@pytest.mark.parametrize("pattern", ["^root$", "^(admin|test|g[reg]{3})$", "^adm.*", "[^-a-z]"])
def test_everyday_name_patterns_need_no_guard(pattern):
    assert isinstance(patterns.for_names(pattern, []), re.Pattern)


def test_everyday_address_patterns_need_no_guard():
    (line,) = parse("SECTION IPPOLICY\n" + r"-'^207\.46\.[0-9]+.[0-9]+$'").addresses
    assert isinstance(line.pattern, re.Pattern)
