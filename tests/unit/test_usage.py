"""Slips on the command line."""

import pytest

from sshdfilter.commands import parse, run
from sshdfilter.errors import Fault, UsageFault
from sshdfilter.resources import resource


def test_a_flag_may_stand_between_the_words():
    arguments = parse(["block", "192.0.2.9", "--force", "1h"])
    assert (arguments.addresses, arguments.force, arguments.time) == (["192.0.2.9"], True, 3600)
    assert parse(["replay", "old.log", "--json", "new.log"]).files == ["old.log", "new.log"]


@pytest.mark.parametrize("command", ["block", "ban", "allow"])
@pytest.mark.parametrize(
    ("words", "addresses", "time"),
    [
        ("192.0.2.9", ["192.0.2.9"], None),
        ("192.0.2.9 90", ["192.0.2.9"], 90),
        ("192.0.2.9 forever", ["192.0.2.9"], None),
        ("192.0.2.9 1d::", ["192.0.2.9", "1d::"], None),
        ("192.0.2.9 --json 192.0.2.0/24 1d", ["192.0.2.9", "192.0.2.0/24"], 86400),
    ],
)
def test_only_the_last_word_may_be_a_time(command, words, addresses, time):
    arguments = parse([command, *words.split()])
    assert (arguments.addresses, arguments.time) == (addresses, time)


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["banned"], "did you mean list"),
        (["set", "sshd", "banip", "192.0.2.9"], "did you mean ban, unban"),
        (["unblock"], "either addresses or --all"),
        (["unblock", "--all", "192.0.2.9"], "either addresses or --all"),
        (["list", "--service", "dovecot"], "'dovecot' is not on in .*; expected ssh"),
        (["import"], "expected a FILE"),
        (["import", "https://example.org/list"], "a URL needs a name"),
        (["import", "--refresh", "list.txt"], "take no FILE"),
        (["import", "--feed", "a", "file:///etc/hosts.deny"], "bad URL"),
        (["import", "--feed", "a", "--time", "1d", "https://example.org"], "not for a feed"),
    ],
)
def test_words_that_do_not_go_together(words, complaint):
    with pytest.raises(UsageFault, match=complaint):
        run([*words, "--config", resource("etc", "sshdfilterrc")])


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["block", "1h"], "'1h' is not an address"),
        (["block", "192.0.2.9", "1h", "192.0.2.10"], "'1h' is not an address"),
        (["block", "192.0.2.9", "192.0.2.300"], "'192.0.2.300' is not an address"),
        (["allow", "192.0.2.9", "1.5h"], "'1.5h' is not a time"),
        (["import", "--feed", "a,b", "https://example.org"], "expected a name"),
        (["check", "new.rc"], "unrecognized arguments: new.rc"),
        (["list", "--config", ""], "name is empty"),
        (["report", "--html", ""], "name is empty"),
        (["replay", "--html", "", "log"], "name is empty"),
    ],
)
def test_a_slip_gets_the_commands_own_usage(capsys, words, complaint):
    with pytest.raises(SystemExit, match="2"):
        parse(words)
    said = capsys.readouterr().err
    assert f"usage: sshdfilter {words[0]} " in said and complaint in said


def test_a_mistyped_rulebook_purges_no_other_chain(tmp_path):
    with pytest.raises(Fault, match="cannot read the rulebook"):
        run(["uninstall", "--purge", "--dry-run", "--config", str(tmp_path / "missing")])
