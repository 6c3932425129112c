"""Another service's log: followed, and replayed."""

import json
import os
import subprocess
import sys

import pytest

from sshdfilter.config import service_packs
from sshdfilter.sources import source
from sshdfilter.sources.group import Sources
from sshdfilter.sources.journal import Query
from sshdfilter.sources.reading import reading_of
from tests.unit.sources.rig import Rig, line, options

POSTFIX = service_packs.load("postfix")
WRONG = "warning: unknown[192.0.2.9]: SASL LOGIN authentication failed: UGFzc3dvcmQ6"


def mail_line(text, tag="postfix/submission/smtpd"):
    return f"Dec 21 07:00:00 host {tag}[7]: {text}\n".encode()


@pytest.fixture(params=["file", "fifo"])
def log(request, tmp_path):
    path = tmp_path / "log"
    path.touch() if request.param == "file" else os.mkfifo(path)
    return path


def test_only_the_packs_tags_are_read(log):
    with Rig(log, pack=POSTFIX) as rig:
        log.write_bytes(line("sshd's") + mail_line("another's", "postfix/qmgr") + mail_line(WRONG))
        assert rig.through(WRONG) == [WRONG]
        assert rig.sources.faults() == rig.log == []


def test_a_missing_log_is_a_fault(tmp_path):
    with Rig(tmp_path / "mail.log", pack=POSTFIX) as rig:
        assert "no such file" in rig.sources.faults()[0]


def test_sshds_record_overtakes_a_flood_and_none_of_the_flood_is_lost(log, tmp_path, monkeypatch):
    flood, auth_log = [f"line {number}" for number in range(800)], tmp_path / "auth.log"
    auth_log.touch()
    with Rig(log, pack=POSTFIX) as rig:
        # Each line costs a tenth of a millisecond.
        clock = type("Clock", (), {"monotonic": lambda: len(rig.records) / 10_000})
        monkeypatch.setattr(source, "time", clock)
        ssh = Sources(rig.loop, rig.log, options(logsource=auth_log), rig.records.append, None)
        log.write_bytes(b"".join(map(mail_line, flood)))
        before = len(rig.through("line 100"))
        auth_log.write_bytes(line("sshd's"))
        texts = rig.through(flood[-1])
        ssh.close()
    assert texts.index("sshd's") - before <= 22
    assert [text for text in texts if text != "sshd's"] == flood


@pytest.mark.parametrize(
    ("fields", "believed"),
    [
        ({}, True),
        ({"_UID": "1", "_TRANSPORT": "stdout"}, True),
        ({"_UID": "1000"}, False),
        ({"SYSLOG_IDENTIFIER": "postfix/qmgr"}, False),
        ({"_COMM": "conmon"}, False),
    ],
)
def test_the_journal_is_believed_from_root_and_the_packs_users(fields, believed):
    pack = POSTFIX._replace(users=("no-such-user", "daemon"))
    entry = {"_UID": "0", "SYSLOG_IDENTIFIER": "postfix/smtpd", "MESSAGE": WRONG, **fields}
    assert bool(Query("journal", reading_of("sshd", pack)).record_of(entry)) == believed


def replay(tmp_path, service, *logs):
    rules = "SECTION USERPOLICY\n9,1h = DEFAULT\nSECTION SERVICE exim\n2,10m = DEFAULT\n"
    (tmp_path / "rc").write_text(rules)
    words = ["replay", "--json", "--config", tmp_path / "rc", "--service", service, *logs]
    return subprocess.run([sys.executable, "-m", "sshdfilter", *words], capture_output=True)


def test_replay_of_a_servers_own_rotated_logs_by_its_own_rules(tmp_path):
    said = "plain authenticator failed for (x) [192.0.2.9]: 535 Incorrect authentication data"
    for name, minutes in (("a", (8,)), ("b", (2, 5))):
        lines = [f"2026-03-01 10:0{each}:00 +0000 {said} (set_id=bob)\n" for each in minutes]
        (tmp_path / name).write_text("".join(lines))
    done = replay(tmp_path, "exim", tmp_path / "a", tmp_path / "b")
    *_, block, summary = map(json.loads, done.stdout.splitlines())
    assert (block["seconds"], block["time"], summary["failures"]) == (600, 1772359680, 3)
    assert done.stderr == b""


def test_replay_of_a_long_log_of_a_service_that_is_off(tmp_path):
    (tmp_path / "log").write_bytes(mail_line(WRONG) * 2000)
    done = replay(tmp_path, "postfix", tmp_path / "log")
    assert json.loads(done.stdout.splitlines()[-1])["failures"] == 2000


def test_replay_of_an_unknown_service_names_the_packs(tmp_path):
    done = replay(tmp_path, "postfx", "-")
    assert done.returncode == 1 and b"postfx" in done.stderr and b"postfix" in done.stderr
