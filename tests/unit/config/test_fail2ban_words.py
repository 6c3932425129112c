"""fail2ban's settings in a rulebook."""

import re

import pytest

from sshdfilter import config
from sshdfilter.config.lines import SECTIONS

JAIL = """[DEFAULT]
bantime = 10m
ignoreip = 127.0.0.1/8 ::1, 192.0.2.0/24
           198.51.100.7

[sshd]
enabled = true
port    = ssh
logpath = %(sshd_log)s
maxretry = 3  ; strict
findtime: 600
bantime = 2 weeks
bantime.increment = true
"""


def messages(text):
    return [problem.message for problem in config.parse(text).problems]


@pytest.mark.parametrize("section", ["OPTIONS", "USERPOLICY", "IPPOLICY", "MAILPOLICY", "SSHDLOG"])
def test_each_line_of_a_pasted_jail_gets_one_answer(section):
    assert section in SECTIONS
    said = messages(f"SECTION {section}\n{JAIL}")
    assert len(said) == len(list(filter(None, JAIL.splitlines())))
    assert all("fail2ban" in each for each in said)
    assert "+127.0.0.1/8, +::1, +192.0.2.0/24" in said[2] and "+198.51.100.7" in said[3]
    assert '"2/10m,14d = DEFAULT"' in said[8]


@pytest.mark.parametrize(
    ("line", "rule"),
    [
        ("maxretry=1", "0/10m,10m"),
        ("MaxRetry 6", "5/10m,10m"),
        ("max_retry = '6'", "5/10m,10m"),
        ("ban-time = -1", "4/10m,forever"),
        ("bantime = 1mo", "4/10m,30d"),
        ("bantime = 24*60*60", "4/10m,1d"),
        ("findtime = 1h 30min # long", "4/1h30m,10m"),
    ],
)
def test_the_advice_is_a_line_that_loads(line, rule):
    [said] = messages(line)
    [advised] = re.findall('"(.*)"', said)
    assert advised == f"{rule} = DEFAULT"
    assert messages(f"SECTION USERPOLICY\n{advised}") == []


def test_a_file_that_loaded_still_loads():
    loaded = config.parse("bantime=1h\nignoreip=192.0.2.9\nSECTION IPPOLICY\n+ignoreip.example\n")
    assert [problem.error for problem in loaded.problems] == [False, False]
    assert "exempts no one" in loaded.problems[1].message
