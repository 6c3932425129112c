"""How commands behave on a terminal and in a pipe: the progress bar, colour, a closed pipe."""

import os
import re
import shlex
import subprocess
import sys
import time
from contextlib import closing

import pexpect
import pytest

from sshdfilter import __version__
from sshdfilter.resources import resource
from sshdfilter.state import database
from sshdfilter.state.history import Entry

LINE = '{"user": "[bold]:smile:%s"}' % ("x" * 200)
WORK = f"""
from sshdfilter.commands import progress
progress._FIRST_AFTER = progress._EVERY = 0
with progress.progress(4, "[red]reading") as advance:
    advance(1)
    print({LINE!r})
    advance(1)
"""
# The real commands, for which no work is too short for a bar.
EAGER = """
from sshdfilter import cli
from sshdfilter.commands import progress
progress._FIRST_AFTER = progress._EVERY = 0
raise SystemExit(cli.main())
"""
BARE = {"PATH": os.environ["PATH"], "PYTHONPATH": resource()}
COLOUR = re.compile(r"\x1b\[(\d+;)*[39]\d(;\d+)*m")


@pytest.fixture
def files(tmp_path, monkeypatch):
    """A rulebook `rc` with a history, and a `log`."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rc").write_text(f"statedir='{tmp_path}'\n")
    line = "Oct  1 12:00:00 host sshd[1]: Failed password for root from 192.0.2.9 port 1 ssh2\n"
    (tmp_path / "log").write_text(line * 30)
    with closing(database.connect(str(tmp_path / "SSHD.sqlite"))) as db:
        database.save(db, [{"history": [Entry(time.time(), "failed", "192.0.2.9", "root")]}])


def screen(rest="", program=WORK, **env):
    command = f"{shlex.join([sys.executable, '-c', program])} {rest}"
    env = {**BARE, "TERM": "xterm-256color", "LANG": "C.UTF-8", **env}
    with pexpect.spawn("sh", ["-c", command], env=env, timeout=60) as child:
        return child.read().decode()


def test_on_a_terminal():
    shown = screen()
    assert "[red]reading" in shown and "50%" in shown and COLOUR.search(shown)
    assert LINE in shown


def test_no_color():
    shown = screen(NO_COLOR="1")
    assert "50%" in shown and not COLOUR.search(shown)


def test_none_in_a_pipe():
    assert screen("| cat") == screen("2>&1 | cat") == f"{LINE}\r\n"


def test_output_to_a_file_stays_clean(tmp_path):
    assert "50%" in screen(f"> {tmp_path}/out")
    assert (tmp_path / "out").read_text() == f"{LINE}\n"


def test_replay_has_a_bar(files):
    assert "100%" in screen("replay --config rc log", EAGER)


def test_the_report_is_in_colour_unless_no_color_is_set(files):
    assert COLOUR.search(screen("report --config rc", EAGER))
    plain = screen("report --config rc", EAGER, NO_COLOR="1")
    assert "192.0.2.9" in plain and not COLOUR.search(plain)


@pytest.mark.parametrize("words", ["replay log", "explain 192.0.2.9", "report"])
def test_a_closed_standard_output_is_no_fault(files, words):
    # As another user, `explain` asks no daemon.
    program = f"import os; os.geteuid = lambda: {os.geteuid() or 1}{EAGER}"
    assert screen(f"{words} --config rc >&- 2>err; cat err; echo end", program) == "end\r\n"


def test_a_narrow_report_needs_no_utf8(files):
    shown = screen("report --config rc", EAGER, PYTHONIOENCODING="ascii", COLUMNS="20")
    assert "Totals" in shown and "Traceback" not in shown


def test_a_replays_page_has_standard_output_to_itself(files):
    assert (
        screen("replay --config rc --html /dev/stdout log > page 2>&1; echo $?", EAGER) == "0\r\n"
    )
    with open("page") as page:
        assert page.read().lower().startswith("<!doctype html>")


def test_version():
    assert screen("--version", EAGER) == f"sshdfilter {__version__}\r\n"


@pytest.mark.parametrize(
    "words",
    [
        "--help",
        "report --help",
        "completion bash",
        "report --config rc",
        "report --config rc --html /dev/stdout",
        "replay --config rc --json log",
    ],
)
def test_a_closed_pipe_ends_a_command_quietly(files, words):
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "sshdfilter", *words.split()]
    # Buffered as it is for users, so that the last write comes at the very end.
    done = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, env=BARE, timeout=60)
    os.close(writing)
    assert (done.returncode, done.stderr) == (0, b"")
