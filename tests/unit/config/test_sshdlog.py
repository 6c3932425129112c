"""SECTION SSHDLOG: pairs of a pattern and a map."""

import pytest

from sshdfilter.config import parse
from sshdfilter.core.config import MapItem

ONE, TWO = MapItem(1), MapItem(2)
MESSAGE = r"msg_invalid='\nWho is (.*) at (\S+) *$'"


def read(*lines):
    return parse("\n".join(["SECTION SSHDLOG", *lines]))


@pytest.mark.parametrize(
    ("mapping", "items"),
    [
        ("'push @res,$1;  push @res,$2;'", [ONE, TWO]),
        ("'push @res,$2;push @res,$1'", [TWO, ONE]),
        ("'push @res, $1 , ${2};'", [ONE, TWO]),
        ("'push(@res, $1, \"$2\");'", [ONE, TWO]),
        (r'"push \@res,\$1,\$2;"', [ONE, TWO]),
        ("'push @res,\"a;b, c\"; push @res,$2;'", [MapItem(None, "a;b, c"), TWO]),
        ("'push @res,'$1'; push @res,$2;'", [MapItem(None, "$1"), TWO]),
        ("'push @res,$2; push @res,$pid2ip{$1};'", [TWO, MapItem(1, by_pid=True)]),
    ],
)
def test_map(mapping, items):
    config = read(MESSAGE, f"map_invalid={mapping}")
    assert config.problems == []
    assert config.log_patterns[0].items == items


@pytest.mark.parametrize(
    "mapping",
    [
        "push @res,1.5.5-1; push @res,;",  # as a packaging script once left every map
        "push @res,$1; push @res,$2; exit 1;",
        "push @res,$1; push @res,`id`;",
        'push @res,$1; push @res,"@{[ exit ]}";',
        "push @res,$1;",
        "push @res,$1,$3;",
        "",
    ],
)
def test_a_faulty_map_costs_only_its_pair(mapping):
    config = read(MESSAGE, f"map_invalid='{mapping}'", MESSAGE, "map_invalid='push @res,$2,$1;'")
    (problem,) = config.problems
    assert (problem.line, problem.error) == (3, False)
    assert problem.message.endswith("the pair is skipped")
    assert [(pair.line, pair.items) for pair in config.log_patterns] == [(4, [TWO, ONE])]


def test_an_untranslatable_pattern_costs_only_its_pair():
    config = read(
        r"msg_invalid='^\p{L}(.)(.)'",
        MESSAGE,
        "map_invalid='push @res,$1,$2;'",
        "map_invalid='push @res,$2,$1;'",
    )
    assert [(each.line, each.error) for each in config.problems] == [(2, True)]
    assert not config.broken
    assert [(pair.line, pair.items) for pair in config.log_patterns] == [(3, [TWO, ONE])]


@pytest.mark.parametrize(
    ("pattern", "records", "bare", "hit", "miss"),
    [
        (r"^Bye (\S+)", 1, True, "Bye a", "x Bye a"),
        (r"Bye (\S+)", 1, True, "x Bye a", "Hello a"),
        (r"\nBye (\S+) *$", 1, False, "\nBye a ", "\nBye a\nmore"),
        (r"\nBye (\S+)\n", 1, False, "\nBye a", "\nBye a b"),
        (r"\nFrom (\S+)\nGone *$", 2, False, "\nFrom a\nGone", "\nFrom a Gone"),
        (r"^From (\S+)\nGone", 2, False, "\nFrom a\nGone", "\nx From a\nGone"),
        (r"From (\S+)\n(?:.*\n)?Gone", 3, False, "\nFrom a\nb\nGone", "\nFrom a"),
        (r"\nBye ([^\n]+)$", 1, False, "\nBye a", "\nBye"),
    ],
)
def test_records(pattern, records, bare, hit, miss):
    (pair,) = read(f"msg_no_id_string='{pattern}'", "map_no_id_string='push @res,$1;'").log_patterns
    assert (pair.key, pair.records, pair.bare) == ("no_id_string", records, bare)
    assert pair.pattern.search(hit)[1] == "a"
    assert not pair.pattern.search(miss)


def test_pairs_keep_the_order_of_the_file():
    config = read(
        r"msg_pid_exit='^Exit (\d+)'",
        r"msg_pid_2_ip='^Child (\d+) from (\S+)'",
        "map_pid_2_ip='push @res,$1,$2;'",
        "map_pid_exit='push @res,$1;'",
    )
    assert [pair.key for pair in config.log_patterns] == ["pid_exit", "pid_2_ip"]
