"""SECTION OPTIONS: the forms of a value, and what the options mean together."""

import subprocess
import sys

import pytest

from sshdfilter.config import parse
from sshdfilter.templates import render
from sshdfilter.text import FOREVER

COMMANDS = "firewalladd='add $ip'\nfirewalldel='del $ip'\n"


def options(text):
    config = parse(f"SECTION OPTIONS\n{text}", "/etc/ssh/rc")
    assert config.problems == []
    return config.options


@pytest.mark.parametrize(
    ("line", "value"),
    [
        ("maxblocktime=3600*24*3", 259200),
        ("maxblocktime = '1h 30m'  # comment", 5400),
        ("maxblocktime=(3600 + 1800) * 2 - 3600*0.5/2", 9900),
        ("maxchances=2*3", 6),
        ("maxblocktime=forever", FOREVER),
        ('maxchances="6"#comment', 6),
        ("escalate=1.5", 1.5),
        ("ip6toip4=0", False),
        ("resolve_hostnames=yes", True),
        ("firewall=NFTables", "nftables"),
        ("ports=2222, 22 22", [22, 2222]),
        ("logpid=-1", 0),
        ("logpid=812", 812),
        ("logpid=/run/sshd.pid", "/run/sshd.pid"),
        ("logsource=' STDIN '", ["STDIN"]),
        ("logsource=-\nlogsource=Journal\nlogsource=/a\nlogsource=/a", ["-", "journal", "/a"]),
        ("statedir=../state", "/etc/state"),
        ("statedir='/a#b, c'", "/a#b, c"),
        ("sshdname=%(x)s", "%(x)s"),
        ("sshdname=None", "None"),
        (r"mailto='admin\@example.org'", "admin@example.org"),
    ],
)
def test_value(line, value):
    assert getattr(options(line), line.partition("=")[0].strip()) == value


@pytest.mark.parametrize(
    ("written", "command"),
    [
        (r"""'mail -s \"for $ip\" a\@b'""", 'mail -s "for 192.0.2.9" a@b'),
        (r'''"mail -s \"for ${ip}\" a\@b"  # it's "quoted"''', 'mail -s "for 192.0.2.9" a@b'),
        (r"""'echo $ip >> /log; echo \$HOME \\'""", "echo 192.0.2.9 >> /log; echo $HOME \\"),
        ("""'mail -s "# $ip" root' # comment""", 'mail -s "# 192.0.2.9" root'),
        ("'mail -s '$ip blocked' root'  # don't", "mail -s '192.0.2.9 blocked' root"),
        ("'mail -s '#1' root'", "mail -s '#1' root"),
        ("'echo 'a' #b' ", "echo 'a' #b"),
        ("'echo '$ip''", "echo '192.0.2.9'"),
        (r"'echo \'$ip\' # \''", "echo '192.0.2.9' # '"),
        ("""mail -s "# $ip" root  # bare""", 'mail -s "# 192.0.2.9" root'),
    ],
)
def test_quoting_in_a_command(written, command):
    assert render(options(f"mail={written}").mail, ip="192.0.2.9") == command


@pytest.mark.parametrize(
    ("text", "prefix"),
    [
        ("", 64),
        (COMMANDS, 128),
        ("iptablesoptions='-j DROP'", 128),
        (COMMANDS + "ip6prefix=56", 56),
    ],
)
def test_ip6prefix(text, prefix):
    assert options(text).ip6prefix == prefix


@pytest.mark.parametrize("tail", ["--dport 22 -j DROP", "-p tcp --dport 22 -j DROP"])
def test_iptablesoptions_becomes_the_two_commands(tail):
    found = options(f"iptablesoptions='{tail}'")
    assert (
        found.firewalladd.replace(" -p tcp", "", 1)
        == "iptables -A $chain -s $ip --dport 22 -j DROP"
    )
    assert found.firewalladd.index("-p tcp") < found.firewalladd.index("--dport")
    assert found.firewalldel == found.firewalladd.replace("-A", "-D")


def test_options_need_no_header():
    assert parse("chain=OLD").options.chain == "OLD"


def test_the_last_value_stands_with_a_warning():
    config = parse("chain=A\nchain=B")
    assert config.options.chain == "B"
    assert list(map(str, config.problems)) == [
        "sshdfilterrc:2: warning: chain is set again, which undoes line 1"
    ]


def test_a_fault_turns_its_feature_off_rather_than_down():
    assert parse("mailto=root\nsmtp_host=mx\nsmtp_tls=startls").options.mailto == ""
    assert parse("fleet=redis://hub\nfleet_quorum=two").options.fleet == ""


def test_fleet_without_its_extra(monkeypatch):
    monkeypatch.delitem(sys.modules, "redis", raising=False)
    monkeypatch.setattr(sys, "path", [each for each in sys.path if "-packages" not in each])
    config = parse("\nfleet='redis://me:hunter2@hub'")
    (problem,) = config.problems
    assert (problem.line, problem.error, config.broken) == (2, True, False)
    assert "pip install '.[fleet]'" in problem.message
    assert config.options.fleet == ""


def test_fleet_with_its_extra(monkeypatch, tmp_path):
    (tmp_path / "redis.py").write_text("raise AssertionError('imported')")
    monkeypatch.delitem(sys.modules, "redis", raising=False)
    monkeypatch.syspath_prepend(tmp_path)
    assert options("fleet='rediss://hub:6380/1'").fleet == "rediss://hub:6380/1"


@pytest.mark.parametrize(
    "text",
    [
        "fleet='http://me:hunter2@hub'",
        "fleet='redis://me:hunter2@hub",
        "fleet='redis://me:hunter2@hub' x",
        "fleet=redis:/me:a b/hunter2",
        "fleet 'redis://me:hunter2@hub'",
        "fleet: me:hunter2@hub",
        "flet='redis://me:hunter2@hub'",
        "fleet_quorum='redis://hub?password=hunter2'",
        "fleet=redis://:hunter2@hub\nfleet=redis://:hunter2@other",
        "smtp_password hunter2",
        "SECTION USERPOLICY\nfleet='redis://me:hunter2@hub'",
        "SECTION USERPOLICY\nfleet=redis://me:hunter2(@hub",
        "SECTION IPPOLICY\nfleet='redis://me:hunter2@hub'",
        "SECTION SSHDLOG\nfleet='redis://me:hunter2@hub'",
    ],
)
def test_no_message_shows_a_password(text):
    problems = parse(text).problems
    assert problems
    assert "hunter2" not in repr(problems)


def test_loading_keeps_the_daemon_light():
    heavy = {"dataclasses", "inspect", "pprint", "difflib", "logging", "pathlib", "ipaddress"}
    script = """if True:
        import sys
        before = set(sys.modules)
        from sshdfilter import config, resources
        from sshdfilter.config import lint
        config.load(resources.resource("etc", "sshdfilterrc"))
        print(*set(sys.modules) - before)
        import pprint
        print(pprint.pformat("whole"))"""
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert {"configobj.validate", "'whole'"} <= set(loaded)
    assert not heavy.intersection(loaded)
