"""Slips on the command line."""

import pytest

from sshdfilter.commands import parse, run
from sshdfilter.errors import Fault


def test_a_flag_may_stand_between_the_words():
    arguments = parse(["block", "192.0.2.9", "--force", "1h"])
    assert (arguments.address, arguments.force, arguments.time) == ("192.0.2.9", True, 3600)
    assert parse(["replay", "old.log", "--json", "new.log"]).files == ["old.log", "new.log"]


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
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
