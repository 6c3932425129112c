"""The parts of the wrapper that need no sshd."""

import os
import re
import subprocess
import sys

import pytest

from sshdfilter.config import packs
from sshdfilter.system import processes
from sshdfilter.system.jobs import Result
from sshdfilter.system.log import Log
from sshdfilter.system.loop import Loop
from sshdfilter.wrapper import settings
from sshdfilter.wrapper.command_line import parse
from sshdfilter.wrapper.levels import Levels
from sshdfilter.wrapper.messages import Messages
from sshdfilter.wrapper.pam_delay import in_pam_delay
from sshdfilter.wrapper.verbose import Verbose
from tests.lab import wait_for
from tests.unit.recognition.reading import CLIENT, PLAIN, tally


def test_each_sample_with_a_level_gets_it_back():
    samples = [
        line.strip() for _, section in packs.sections() for line in section["samples"].splitlines()
    ]
    levelled = list(filter(None, map(re.compile("(error: |fatal: )(.*)").fullmatch, samples)))
    assert len(levelled) > 20
    levels = Levels((9, 2))
    assert [each[0] for each in levelled if levels.of(each[2])[1] != each[1]] == []


def test_dropbears_options_with_a_value():
    assert parse(["-M", "3600", "-Q", "kex", "-F"], True).passed == ["-M", "3600", "-Q", "kex"]


def test_the_administrators_own_verbose_messages_stay_in_the_log():
    verbose = Verbose(settings.Settings((9, 2), {"logverbose": "auth2.c:*,!*:userauth_finish*"}))
    assert verbose.options[0].endswith(" auth2.c:*,!*:userauth_finish*")
    wanted = "debug1: auth2.c:input_userauth_request():279 (pid=3): attempt 0 failures 0"
    assert verbose.read(wanted).logged == wanted
    assert verbose.read("debug1: sshd.c:main():2184 (pid=3): rexec start").logged is None


@pytest.mark.parametrize(("version", "faults"), [((8, 4), 1), ((8, 5), 0)])
def test_a_quiet_match_block_is_a_fault_where_it_cannot_be_overridden(tmp_path, version, faults):
    (tmp_path / "a.conf").write_text('  loglevel="error"\nMatch User b\nLogLevel VERBOSE\n')
    (tmp_path / "b.conf").write_text("Match User c\n")
    config = tmp_path / "sshd_config"
    config.write_text(
        f"Include {tmp_path}/b.conf\nLogLevel QUIET\nMatch User a\nInclude {tmp_path}/a.*\n"
    )
    found = settings.from_dump(
        ["sshd", "-f", str(config)], version, Result(0, "loglevel VERBOSE", "")
    )
    (said,) = found.faults() + found.warnings()
    assert said.startswith(f"{tmp_path}/a.conf:1: ") and len(found.faults()) == faults


def test_an_old_sshd_must_be_verbose_for_max_pending():
    (warning,) = settings.Settings((8, 4), {"loglevel": "INFO"}).warnings()
    assert "max_pending" in warning


def test_a_failed_dump_and_a_key_command_under_the_users_account_are_reported():
    line = settings.Line("f:1", "authorizedkeyscommanduser", "%u", "")
    account, dump = settings.Settings((9, 2), {}, [line]).warnings()
    assert account.startswith("f:1: ") and "`sshd -T` failed" in dump


def test_answers_count_once_when_the_client_abandons_the_exchange():
    loop, recogniser, events = Loop(), packs.recogniser_for(PLAIN), []

    def on_record(record):
        events.extend(recogniser.feed(record.text, record.pid, 0))

    messages = Messages(loop, Log(loop), "sshd", on_record, print, print)
    messages.configure(settings.Settings((9, 2), {"loglevel": "INFO"}))
    request = "debug1: auth2.c:input_userauth_request():278 (pid=8): userauth-request for user a"
    answer = "debug2: auth-pam.c:sshpam_respond():982 (pid=7): PAM: entering, 1 responses"
    start = f"sshd.c:main():2292 (pid=7): Connection from {CLIENT} port 4000"
    # Shown under the administrator's own LogVerbose, and ending as sshd's word of a success does.
    echo = "debug1: packet.c:ssh_packet_read_poll_seqnr():1723 (pid=8): Remote: x: partial"
    for text in (start, request, request, answer, answer, request, answer, echo, request, request):
        messages.take(f"{text}\r\n", (7, os.geteuid(), 0))
    assert tally(events) == {"failed": 2}


def test_a_sleep_like_pams_elsewhere_is_not_pams_delay(root):
    script = (
        "from ctypes import CDLL, c_long; CDLL('libpam.so.0');"
        "CDLL(None).select(0, None, None, None, (c_long * 2)(60, 0))"
    )
    with subprocess.Popen([sys.executable, "-c", script]) as sleeper:
        try:
            wait_for(lambda: " 0x0" * 4 in processes.read(sleeper.pid, "syscall")[:20], "its sleep")
            assert not in_pam_delay(sleeper.pid)
        finally:
            sleeper.kill()
