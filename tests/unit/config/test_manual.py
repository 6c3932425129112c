"""The manual names everything that a rulebook can hold, and its examples are sound."""

import json
import re
from pathlib import Path

import pytest

from sshdfilter.commands import COMMANDS, run
from sshdfilter.config import lint, parse
from sshdfilter.config.lines import SECTIONS
from sshdfilter.config.options import specification
from sshdfilter.config.sshdlog import FIELDS
from sshdfilter.core.rulebook import KEYWORDS, QUALIFIERS
from sshdfilter.resources import resource
from sshdfilter.templates import VARIABLES

PAGE = Path(resource("docs", "man", "sshdfilterrc.5")).read_text()
ENTRIES = dict(re.findall(r"(?s)\n\.It Ic (\w+) Ns =(.*?)(?=\n\.(?:It|El))", PAGE))
DOCS = Path(__file__).parents[3] / "docs"


def test_every_option_and_no_other_has_an_entry():
    assert sorted(ENTRIES) == sorted(specification())


def test_each_entry_has_the_true_default_and_every_choice():
    for name, check in specification().items():
        default = check.partition("default=")[2][:-1].strip("'")
        stated = re.findall(r"The default is\n\.Ql (.*) \.", ENTRIES[name])
        assert stated == ([] if default in ("", "None") else [default]), name
        if check.startswith("option("):
            assert set(re.findall(r"(\w+),", check)) <= set(ENTRIES[name].split()), name


def test_every_section_keyword_and_variable_has_an_entry():
    wanted = [f".Sh {name}" for name in SECTIONS]
    wanted += [f".It Cm {name}" for name in (*KEYWORDS, *QUALIFIERS, *FIELDS)]
    wanted += [f".It Va ${name}" for name in VARIABLES]
    assert [entry for entry in wanted if f"\n{entry}" not in PAGE] == []


@pytest.mark.parametrize("page", ["rulebook.md", "from-perl.md", "from-other-tools.md"])
def test_examples(page):
    examples = re.findall(r"(?s)```\n(SECTION .*?)```", (DOCS / page).read_text())
    assert examples
    for example in examples:
        config = parse(example)
        assert [*config.problems, *lint.warnings(config)] == []


def test_what_the_table_for_other_tools_offers_exists():
    table = (DOCS / "from-other-tools.md").read_text().partition("## Their setting")[2]
    cells = re.findall(r"(?m)^\|.*\|.*\|(.*)\|$", table)
    offered = re.findall(r"`([^`]+)`", "".join(cells))
    assert len(offered) > 60
    for text in offered:
        name, equals, value = text.partition("=")
        if " = " in text:
            assert parse(f"SECTION USERPOLICY\n{text}").problems == [], text
        elif equals:
            assert name in specification(), text
            assert not value or value.isupper() or parse(text).problems == [], text
        elif text[0].isalpha() and text.split()[0] not in (*COMMANDS, "SECTION"):
            assert text == "forever" or parse(f"firewall={text}").problems == [], text


@pytest.mark.samples
@pytest.mark.parametrize(
    ("name", "files", "least"),
    [("Rootly", "rootly/*.gz", 89), ("Loghub", "OpenSSH_2k.log", 87), ("UMM", "umm/*.gz", 90)],
)
def test_the_figures_for_real_attack_logs(samples, capsys, name, files, least):
    made = stopped = logins = 0
    for log in (samples / "logs").glob(files):
        assert run(["replay", "--json", "--config", resource("etc", "sshdfilterrc"), str(log)]) == 0
        *rows, summary = map(json.loads, capsys.readouterr().out.splitlines())
        guesses = [row for row in rows if row.get("kind") in ("failed", "invalid")]
        made += sum(row["count"] for row in guesses)
        stopped += sum(row["count"] for row in guesses if row["stopped"])
        logins += summary["kinds"]["accepted"]
        assert summary["refused"] == 0
    assert 100 * stopped >= least * made > 0
    (row,) = re.findall(rf"(?m)^\| \[{name}\].*", (DOCS / "rulebook.md").read_text())
    assert row.endswith(f"| {made:,} | {stopped / made:.1%} | 0 of {logins} |")
