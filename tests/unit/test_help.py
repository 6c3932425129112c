"""`--help`, shell completion and sshdfilter(8), each held to the real parsers."""

import os
import re
import shlex
import subprocess
import sys

import pexpect
import pytest

from sshdfilter.commands import COMMANDS, build_parser
from sshdfilter.resources import resource

MANUAL = resource("docs", "man", "sshdfilter.8")
SHARED = {"-h", "--help", "--config", "--json"}


def parser_of(name):
    return build_parser(name)._subparsers._group_actions[0].choices[name]


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_examples_that_parse_and_fits_80_columns(name, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    text = parser_of(name).format_help()
    assert max(map(len, text.splitlines())) <= 80
    _, below = re.split("^example", text, maxsplit=1, flags=re.M)
    examples = re.findall(rf"sshdfilter ({name}\b.*?)(?:  | [|>&#<]|;|$)", below, re.M)
    assert examples
    for example in examples:
        build_parser(name).parse_args(shlex.split(example))


def test_the_man_page_is_lint_clean():
    # Other pages may not be installed here, so references to them are let pass.
    done = subprocess.run(["mandoc", "-Tlint", "-Wstyle", MANUAL], capture_output=True, text=True)
    said = (done.stdout + done.stderr).splitlines()
    assert [line for line in said if not re.search("manual not found|mandoc.db", line)] == []


@pytest.mark.parametrize("name", COMMANDS)
def test_the_man_page_has_each_command_with_exactly_its_flags(name):
    with open(MANUAL) as file:
        [heading] = re.findall(rf"^\.It Cm {name}\b.*", file.read(), re.M)
    flags = {flag for action in parser_of(name)._actions for flag in action.option_strings}
    assert {f"-{flag}" for flag in re.findall(r"\bFl (\S+)", heading)} == flags - SHARED


def test_the_man_page_has_no_other_command_and_every_general_flag():
    with open(MANUAL) as file:
        sections = dict(re.findall(r"^\.Sh (\w+)(.*?)(?=^\.Sh |\Z)", file.read(), re.M | re.S))
    assert re.findall(r"^\.It Cm (\w+)", sections["COMMANDS"], re.M) == list(COMMANDS)
    items = re.findall(r"^\.It .*", sections["OPTIONS"] + sections["COMMANDS"], re.M)
    general = {flag for action in build_parser("list")._actions for flag in action.option_strings}
    assert general | SHARED <= {f"-{flag}" for flag in re.findall(r"\bFl (\S+)", " ".join(items))}


@pytest.mark.parametrize(
    ("shell", "start", "load"),
    [
        ("bash", "--norc --noprofile", ". ./_sshdfilter"),
        ("zsh", "-f", "fpath+=($PWD); autoload compinit; compinit -u -D"),
    ],
)
def test_completion_in_a_real_shell(shell, start, load, tmp_path):
    command = [sys.executable, "-m", "sshdfilter", "completion", shell]
    (tmp_path / "_sshdfilter").write_bytes(subprocess.check_output(command))
    (tmp_path / "blacklist.db").touch()
    env = {"PATH": os.environ["PATH"], "HOME": str(tmp_path), "TERM": "xterm"}
    with pexpect.spawn(f"{shell} {start}", cwd=tmp_path, env=env, timeout=60) as typed:
        typed.sendline(f'sshdfilter() {{ echo "ran <$*>"; }}; {load}; PS1=$((6*7))ready')
        for keys, words in (
            ("impo\t--form\tsshg\tblackl\t", "import --format sshguard blacklist.db"),
            ("repo\t--conf\tblackl\t", "report --config blacklist.db"),
        ):
            typed.expect("42ready")
            typed.sendline(f"sshdfilter {keys}")
            typed.expect(r"ran <([a-z].*?)>")
            assert typed.match.group(1).decode() == words
