"""What the shipped rulebook does to other servers' clients."""

import json
import subprocess
from datetime import datetime, timedelta
from pathlib import Path

import pytest

from tests.lab import SSHDFILTER

SHIPPED = (Path(__file__).parents[3] / "etc/sshdfilterrc").read_text()
OFFICE = "192.0.2.9"
LOGIN = f"imap-login: Login: user=<bob>, method=PLAIN, rip={OFFICE}"
WRONG = f"imap-login: Disconnected (auth failed, 1 attempts in 2 secs): user=<alice>, rip={OFFICE}"


@pytest.fixture(params=["", "SECTION SERVICE dovecot\n5,10m = DEFAULT\n"], ids=["plain", "own"])
def blocks(request, tmp_path):
    rules, log = tmp_path / "rules", tmp_path / "log"
    rules.write_text(SHIPPED + request.param)

    def replay(messages, pause):
        times = (datetime(2026, 3, 1) + timedelta(seconds=pause * n) for n in range(len(messages)))
        lines = (f"{at:%FT%T}Z host dovecot: {text}\n" for at, text in zip(times, messages))
        log.write_text("".join(lines))
        words = [SSHDFILTER, "replay", "--config", rules, "--service", "dovecot", "--json", log]
        return json.loads(subprocess.check_output(words).splitlines()[-1])["blocks"]

    return replay


def test_a_phone_with_an_old_password_never_blocks_its_office(blocks):
    assert blocks([LOGIN, *[WRONG] * 1440], pause=60) == 0


def test_a_guesser_in_that_office_has_twenty_chances(blocks):
    assert [blocks([LOGIN, *[WRONG] * count], pause=1) for count in (20, 21)] == [0, 1]


def test_a_slow_stranger_has_five(blocks):
    assert [blocks([WRONG] * count, pause=60) for count in (5, 6)] == [0, 1]


@pytest.mark.parametrize(
    ("section", "longest"), [("", 3600), ("SECTION SERVICE proxmox\n5/30d,10m = DEFAULT\n", 9600)]
)
def test_blocks_stay_short_where_no_login_can_forgive(tmp_path, section, longest):
    rules, log = tmp_path / "rules", tmp_path / "log"
    rules.write_text(SHIPPED + section)
    wrong = f"pvedaemon[7]: authentication failure; rhost={OFFICE} user=root@pam msg=no"
    times = (f"{hour:02}:{minute:02}" for hour in range(2) for minute in range(60))
    log.write_text("".join(f"2026-03-01T{at}:00Z host {wrong}\n" for at in times))
    words = [SSHDFILTER, "replay", "--config", rules, "--service", "proxmox", "--json", log]
    rows = map(json.loads, subprocess.check_output(words).splitlines())
    assert max(row["seconds"] for row in rows if row["type"] == "block") == longest
