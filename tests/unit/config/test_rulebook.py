"""What the three policies make of a rulebook."""

from pathlib import Path

import pytest

from sshdfilter.config import lint, load, parse
from sshdfilter.core.exemptions import AddressPolicy
from sshdfilter.core.rulebook import wants_mail
from sshdfilter.text import FOREVER
from tests.unit.ledger.rig import DAY, HOUR, Rig

# The same policy as the example in the Perl program's manual.
EXAMPLE = """
SECTION USERPOLICY
5,3d = DEFAULT
0,10d = DIRTY
0,10d = '^(nobody|test|guest|mythtv)$'
6 = '^greg$'
3 = '^g[reg]{3}$'
2,5d = '^root$'
,1h = '^iant$'
3,5d = DEFAULT
3,7d = INVALID
4 = '^(peter|iant)$'
, = '^bob$'
1,7d = INVALID
0,10d = NOID
"""


def users(text, options=""):
    config = parse(f"{options}\nSECTION USERPOLICY\n{text}")
    assert config.problems == []
    return config.users


def limits(policy, kind, user=None):
    rule = policy.rule(kind, user)
    return rule.chances, rule.seconds


@pytest.mark.parametrize(
    ("kind", "user", "chances", "seconds"),
    [
        ("failed", "greg", 6, 3 * DAY),
        ("invalid", "grge", 3, 3 * DAY),
        ("failed", "root", 2, 5 * DAY),
        ("failed", "iant", 5, HOUR),
        ("failed", "peter", 4, 5 * DAY),
        ("invalid", "peter", 4, 7 * DAY),
        ("failed", "bob", 3, 5 * DAY),
        ("invalid", "bob", 3, 7 * DAY),
        ("failed", "alice", 3, 5 * DAY),
        ("invalid", "alice", 1, 7 * DAY),
        ("invalid", "test", 0, 10 * DAY),
        ("failed", "test", 0, 10 * DAY),
        ("invalid", "a;b", 0, 10 * DAY),
        ("noid", None, 0, 10 * DAY),
        ("failed", "john.doe", 3, 5 * DAY),
        ("invalid", "john.doe", 0, 10 * DAY),
        ("failed", None, 3, 5 * DAY),
    ],
)
def test_example_policy(kind, user, chances, seconds):
    assert Rig(EXAMPLE).sentences(1, kind, user) == [(chances + 1, seconds)]


def test_before_any_default_the_options_apply():
    assert limits(users(", = '^bob$'\n9,9 = DEFAULT"), "failed", "bob") == (3, 3 * DAY)
    policy = users("", "maxchances=7\nmaxblocktime=3600*24*2")
    for kind in ("failed", "invalid", "noid"):
        assert limits(policy, kind, "bob") == (7, 2 * DAY)


def test_additions_are_off_unless_named():
    policy = users(EXAMPLE)
    assert policy.rule("noauth", None) is None
    assert policy.trusted is None


def test_additions():
    policy = users(
        "2/90s,3h = INVALID\nnever = '^backup$'\n0,forever = '^root$'\n"
        "20,10m = TRUSTED\n10,1d = NOAUTH\n1,45 = DEFAULT"
    )
    assert policy.rule("invalid", "x")[2:5] == (2, 90, 3 * HOUR)
    assert policy.rule("failed", "backup").chances == FOREVER
    assert limits(policy, "failed", "root") == (0, FOREVER)
    assert policy.trusted[2:5] == (20, None, 600)
    assert limits(policy, "noauth") == (10, DAY)
    assert limits(policy, "failed", "x") == (1, 45)


def test_a_window_is_inherited_with_its_count():
    policy = users("2/1m,1h = DEFAULT\n,2h = '^a$'\n5 = '^b$'")
    assert policy.rule("failed", "a")[2:5] == (2, 60, 2 * HOUR)
    assert policy.rule("failed", "b")[2:5] == (5, None, HOUR)


def test_a_rule_is_named_by_its_line_without_the_comment():
    rule = users("2, 5D='^root$'   # it's root").rule("failed", "root")
    assert (rule.line, rule.text) == (3, "2,5d = '^root$'")


def test_a_newline_in_a_name_is_a_character_like_any_other():
    policy = users("never = '^root$'\n0 = '^x.y$'\n1 = '^\\w+$'")
    assert policy.rule("invalid", "root\n").chances == 3
    assert policy.rule("invalid", "a\nroot").chances == 3
    assert policy.rule("invalid", "x\ny").chances == 0
    assert policy.rule("invalid", "ren\xe9").chances == 3


@pytest.mark.parametrize(
    ("sanitise", "dirty"),
    [("[^a-z.]", ["A"]), ("[^a-z]*", ["a.b", "A"]), ("[[:punct:]]", ["a.b"]), ("", [])],
)
def test_a_name_is_dirty_if_sanitise_would_change_it(sanitise, dirty):
    policy = users("", f"sanitise='{sanitise}'")
    assert [name for name in ("ab", "a.b", "A") if policy.dirty("invalid", name)] == dirty


@pytest.mark.parametrize("section", ["MAILPOLICY", "EMAILPOLICY"])
@pytest.mark.parametrize(
    ("lines", "kind", "user", "dirty", "sent"),
    [
        ("", "failed", "bob", False, True),
        ("-'^peter$' +DEFAULT", "failed", "peter", False, False),
        ("-'^peter$' +DEFAULT", "failed", "bob", False, True),
        ("-DEFAULT +'^greg$'", "failed", "greg", False, True),
        ("-DEFAULT +'^greg$'", "failed", "bob", False, False),
        ("+DEFAULT -NOID", "noid", None, False, False),
        ("-'.*'", "noid", None, False, True),
        ("-DEFAULT +INVALID", "invalid", "x", False, True),
        ("-INVALID +'^x$'", "invalid", "x", False, False),
        ("-INVALID", "failed", "x", False, True),
        ("-DIRTY +INVALID", "invalid", "x;", True, False),
        ("-DIRTY +INVALID", "invalid", "x", False, True),
        ("-NOAUTH", "noauth", None, False, False),
    ],
)
def test_mail_policy(section, lines, kind, user, dirty, sent):
    config = parse("\n".join([f"SECTION {section}", *lines.split()]))
    assert config.problems == []
    assert wants_mail(config.mail, kind, user, dirty) is sent


@pytest.mark.parametrize(
    ("address", "line"),
    [
        ("192.168.7.9", r"-'^192\.168\.7\.9$'"),
        ("192.168.7.90", r"+'^192\.168\.7\.[0-9]+$'"),
        ("198.51.100.255", "+198.51.100.0/24"),
        ("2001:db8::5", "-2001:DB8::/32"),
        ("10.1.2.3", r"+'^::ffff:10\.1\.'"),
        ("203.0.113.1", r"-^203\.0\.113\."),
        ("198.51.101.0", None),
    ],
)
def test_the_first_address_line_applies(address, line):
    config = parse(r"""SECTION IPPOLICY
        -'^192\.168\.7\.9$'
        +'^192\.168\.7\.[0-9]+$'
        + 198.51.100.0/24  # a network
        -2001:DB8::/32
        +'^::ffff:10\.1\.'
        -^203\.0\.113\.
        """)
    assert config.problems == []
    assert getattr(AddressPolicy(config.addresses).match(address), "text", None) == line


def test_list_files_and_names(tmp_path):
    (tmp_path / "friends").write_text(
        "# friends\r\n192.0.2.1\r\n 2001:db8::/48 # office\r\n\r\nHome.Example.org", "utf-16"
    )
    (tmp_path / "rc").write_text(f"SECTION IPPOLICY\n+./friends\n-{tmp_path}/friends\n+gateway")
    config = load(str(tmp_path / "rc"))
    assert not config.broken
    relative, absolute, name = config.addresses
    assert list(map(str, relative.networks)) == ["192.0.2.1", "2001:db8::/48"]
    assert list(relative.names) == ["home.example.org"]
    assert (absolute.exempt, absolute.networks) == (False, relative.networks)
    assert list(name.names) == ["gateway"]


@pytest.mark.samples
def test_the_stock_file_of_the_perl_program(samples):
    config = load(str(samples / "rc" / "stock-1.5.6"))
    assert [problem for problem in config.problems if problem.line] == []
    assert limits(config.users, "failed", "root") == (2, 5 * DAY)
    assert limits(config.users, "invalid", "someone") == (3, 7 * DAY)
    assert len(config.log_patterns) == 17
    assert not wants_mail(config.mail, "noid", None, False)


def test_a_huge_count_means_never():
    policy = users("99999,1h = '^backup$'\n1000 = '^bob$'\n3,3d = DEFAULT")
    assert limits(policy, "failed", "backup") == (FOREVER, HOUR)
    assert limits(policy, "failed", "bob")[0] == policy.most_chances == 1000
    assert limits(users("", "maxchances=9999999999"), "failed", "bob")[0] == FOREVER


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("0 = BAIT", "expected a quoted pattern"),
        ("0 = BAIT oracle", "expected a quoted pattern"),
        ("0 = bait '^oracle$'", "expected BAIT"),
        ("0 = NOPASWORD", "expected NOPASSWORD"),
        ("0 = NOPASSWORD NOID", "INVALID or TRUSTED or nothing"),
        ("0 = NETWORK '^a$'", "expected nothing"),
        ("0 = NAMES '('", "("),
        ("5,10m,fixd = DEFAULT", "bad block time"),
    ],
)
def test_a_faulty_qualifier(line, words):
    (problem,) = parse(f"SECTION USERPOLICY\n{line}").problems
    assert problem.error and words in problem.message


def test_a_bare_word_in_small_letters_is_still_a_pattern():
    config = parse("SECTION USERPOLICY\n7 = network\n8 = names")
    assert not config.broken and config.users.network is None
    assert limits(config.users, "failed", "mynetwork")[0] == 7


def test_an_edited_first_rulebook_gets_a_note_and_no_warning():
    first = (Path(__file__).parents[2] / "fixtures" / "sshdfilterrc-1").read_text()
    config = parse(first.replace("3,10m", "5,1h") + "+192.0.2.0/24\n")
    assert [*config.problems, *lint.warnings(config)] == []
    assert "NOPASSWORD" in lint.notes(config)[0]
