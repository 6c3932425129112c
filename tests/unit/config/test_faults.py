"""Each fault has its line, its value, what was expected, and the right weight."""

import os

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sshdfilter import config as reader
from sshdfilter.config import files, ippolicy, lines, lint, load, parse, problems
from sshdfilter.config.options import specification
from sshdfilter.resources import resource

BROKEN, CONTAINED, WARNING = "blocks no one", "spoils one feature", "warning"
DELETE = "\nfirewalldel='true'"

FAULTS = {
    "OPTIONS": [
        (
            "maxchances=many",
            BROKEN,
            'bad maxchances "many"; expected a whole number from 0',
        ),
        ("ip4prefix=33", BROKEN, "from 8 to 32"),
        ("escalate=nan", BROKEN, "a number from 1 to 1000"),
        ("maxblocktime=3 days", BROKEN, "a time such as"),
        ("maxblocktime=9**9**9", BROKEN, "a time such as"),
        ("maxblocktime=60/0", BROKEN, 'bad maxblocktime "60/0"'),
        ("maxblocktime=(60*2", BROKEN, "a time such as"),
        ("maxchances=1.5", BROKEN, "a whole number"),
        ("maxblocktime=0", BROKEN, "from 1 second"),
        ("command_timeout=forever", BROKEN, "a time that ends"),
        ("firewall=ufw", BROKEN, "one of auto, nftables"),
        ("ip6toip4=2", BROKEN, "0 or 1"),
        ("chain=../x", BROKEN, "letters, digits"),
        ("chain='A; flush'", BROKEN, "letters, digits"),
        ("chain=INPUT", BROKEN, "of the filter's own"),
        ("ports=22,70000", BROKEN, "1 to 65535"),
        ("logpid=`cat /run/sshd.pid`", BROKEN, "the path of a pid file"),
        ("logsource=", BROKEN, "STDIN, journal"),
        ("statedir=''", BROKEN, "expected a value"),
        ("sanitise='[a'", BROKEN, "never closed"),
        ("sanitise='a|'", BROKEN, "needs a character"),
        ("sshdname='sshd", BROKEN, "no closing quote"),
        ("sshdname='sshd' x", BROKEN, "after the closing quote"),
        ("sshdname=a\x1b[2J", BROKEN, r"a\x1b[2J"),
        ("ipfwmin=60000", BROKEN, "above ipfwmax 55999"),
        ("firewalladd='add $ip'", BROKEN, "expected firewalldel"),
        ("firewalladd='iptables -A $chain -j DROP'" + DELETE, BROKEN, "would block everyone"),
        ("+192.0.2.1", BROKEN, "NAME=VALUE"),
        ("never = '^backup$'", BROKEN, "SECTION USERPOLICY"),
        ("SECTION IPOLICY\n+192.0.2.1", BROKEN, '"IPOLICY"; expected IPPOLICY'),
        ("SECTION", BROKEN, "OPTIONS or USERPOLICY"),
        ("mail_limit=0", CONTAINED, "from 1 to"),
        ("mail='x", CONTAINED, "no closing quote"),
        ("metrics_file='x", CONTAINED, "no closing quote"),
        ("fleet=hub", CONTAINED, "redis://"),
        ("smtp_user=me\nsmtp_host=mx\nmailto=a", CONTAINED, "expected smtp_password_file"),
        ("sanitize='x'", WARNING, "unknown option sanitize is ignored; did you mean sanitise?"),
        ("zzz=1", WARNING, "lists the options"),
        ("msg_quit='x'", WARNING, "SECTION SSHDLOG"),
        ("mail='echo $addr'", WARNING, 'unknown variable "$addr"'),
        ("firewalladd='true'" + DELETE, WARNING, "expected $ip"),
        ("firewalladd='add $ip'\nfirewall=null", WARNING, "ignored with firewall=null"),
        ("firewalldel='del $ip'", WARNING, "expected firewalladd"),
        ("iptablesoptions=x\nfirewalladd='add $ip'" + DELETE, WARNING, "ignored beside"),
        ("smtp_host=mx", WARNING, "expected mailto"),
        ("escalate_max=1d", WARNING, "expected escalate"),
    ],
    "USERPOLICY": [
        ("3,5d DEFAULT", BROKEN, "COUNT,TIME = 'PATTERN'"),
        ("-1 = DEFAULT", BROKEN, 'bad count "-1"'),
        ("5d = DEFAULT", BROKEN, 'bad count "5d"'),
        ("3/ = DEFAULT", BROKEN, "bad window"),
        ("3,5y = DEFAULT", BROKEN, 'bad block time "5y"'),
        ("3 = defualt", BROKEN, 'unknown keyword "defualt"; expected DEFAULT'),
        ("3 = EVERYONE", BROKEN, "one of DEFAULT"),
        ("3 = DEFAULT for all", BROKEN, "bad subject"),
        ("3 =", BROKEN, "bad subject"),
        ("3 = ^root$'", BROKEN, "bad subject"),
        ("3 = '^a$', '^b$'", BROKEN, "more than one pattern"),
        ("3 = '(?<=a+)b'", BROKEN, "look-behind"),
        ("3 = 'DEFAULT'", WARNING, "no quotes around the keyword"),
        ("3 = root", WARNING, "'^root$'"),
    ],
    "IPPOLICY": [
        ("192.0.2.1", BROKEN, "+ (never block)"),
        ("+192.0.2.256", BROKEN, 'bad address "192.0.2.256"'),
        ("+192.0.2.x", BROKEN, "bad address"),
        ("+192.0.2.0/33", BROKEN, "bad address"),
        ("+192.0.2.1-9", BROKEN, "bad address"),
        ("+192.0.2.1 192.0.2", BROKEN, "bad address"),
        ("+DEFAULT", BROKEN, "bad address"),
        ("-''", BROKEN, "one pattern"),
        ("+'^1' +'^2'", BROKEN, "one pattern"),
        ("+'^(1'", BROKEN, "never closed"),
        ("+/no/such/file", BROKEN, "No such file"),
        ("+/dev/null", BROKEN, "not a plain file"),
    ],
    "MAILPOLICY": [
        ("+DEFALT", CONTAINED, "expected DEFAULT"),
        ("+TRUSTED", CONTAINED, "unknown keyword"),
        ("-'('", CONTAINED, "never closed"),
        ("SECTON IPPOLICY", BROKEN, "bad MAILPOLICY line"),
        ("+192.0.2.0/24", BROKEN, "addresses go in IPPOLICY"),
        (r"+'^192\.0\.2\.'", BROKEN, "addresses go in IPPOLICY"),
    ],
    "SSHDLOG": [
        ("+192.0.2.0/24", BROKEN, "bad SSHDLOG line"),
        ("msg_quit='^a(\\n.*)+'\nmap_quit=''", CONTAINED, "at most 8 records"),
        ("msg_quit='^x'", WARNING, "expected a map_quit"),
        ("map_quit='push @res,$1;'", WARNING, "expected a msg_quit"),
        ("msg_invalide='x'", WARNING, "expected msg_invalid"),
        ("chain=X", WARNING, "SECTION OPTIONS"),
    ],
}


@pytest.mark.parametrize(
    ("section", "text", "weight", "words"),
    [(section, *fault) for section, faults in FAULTS.items() for fault in faults],
)
def test_fault(section, text, weight, words):
    config = parse(f"# comment\nSECTION {section}\n\n{text}\n", "rc")
    (problem,) = config.problems
    assert str(problem).startswith("rc:4: ")
    assert words in problem.message
    assert (BROKEN if config.broken else CONTAINED if problem.error else WARNING) == weight


def test_every_fault_shows_at_once_and_the_good_options_stand():
    config = parse(
        "SECTION USERPOLICY\nx,y = '('\nSECTION OPTIONS\nchain=B\nports=x\nsshdpath=/opt/sshd\n"
        "logsource=journal\nSECTION IPPOLICY\n?"
    )
    assert [problem.line for problem in config.problems] == [2, 2, 2, 5, 9]
    kept = [getattr(config.options, name) for name in ("chain", "ports", "sshdpath", "logsource")]
    assert kept == ["B", [], "/opt/sshd", ["journal"]]


def test_a_bad_entry_is_placed_in_its_list_file(tmp_path):
    (tmp_path / "friends").write_text("192.0.2.1\n\n192.0.2\n")
    config = parse(f"SECTION IPPOLICY\n+{tmp_path}/friends")
    assert config.broken
    assert str(config.problems[-1]).startswith(f'{tmp_path}/friends:3: bad entry "192.0.2"')


def test_files_that_cannot_be_read(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for path, why in [
        (tmp_path / "missing", "No such file"),
        (tmp_path, "Is a directory"),
        (tmp_path / "pipe", "nothing in it"),
        ("/dev/zero", "limit of 16 MiB"),
    ]:
        config = load(str(path))
        assert config.broken
        assert why in config.problems[0].message
        assert config.options.sshdpath == "/usr/sbin/sshd"


def test_where_the_rulebook_is_looked_for(monkeypatch, tmp_path):
    system = tmp_path / "system"
    monkeypatch.setattr(reader, "SYSTEM_PATH", str(system))
    monkeypatch.setenv("SSHDFILTERRC", "")
    monkeypatch.delenv("SSHFILTERRC", raising=False)
    assert (load().path, load().broken) == (resource("etc", "sshdfilterrc"), False)
    system.symlink_to("nowhere")
    assert (load().path, load().broken) == (str(system), True)
    for variable in ("SSHFILTERRC", "SSHDFILTERRC"):
        monkeypatch.setenv(variable, str(tmp_path / variable))
        assert (load().path, load().broken) == (str(tmp_path / variable), True)


@pytest.mark.parametrize(
    ("folder", "mode", "words"),
    [
        (0o755, 0o644, None),
        (0o1777, 0o600, None),
        (0o755, 0o664, "chmod go-w"),
        (0o755, 0o646, "chmod go-w"),
        (0o777, 0o644, "its folder"),
    ],
)
def test_a_rulebook_that_others_can_write(tmp_path, folder, mode, words):
    for name, text in (("rc", "SECTION IPPOLICY\n+./list"), ("list", "192.0.2.1")):
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(mode)
    tmp_path.chmod(folder)
    found = load(str(tmp_path / "rc")).problems
    assert len(found) == (2 if words else 0)
    assert all(words in problem.message and not problem.error for problem in found)


def test_options_only_reads_no_policy(tmp_path):
    (tmp_path / "rc").write_text("SECTION IPPOLICY\n+/no/such/file\nsection options\nchain=B")
    config = load(str(tmp_path / "rc"), options_only=True)
    assert (config.options.chain, config.addresses, config.broken) == ("B", [], False)


def test_a_rulebook_past_the_limit_keeps_its_first_options():
    config = parse(b"chain=B\n" + b"#\n" * (files.LARGEST // 2))
    assert (config.broken, config.options.chain) == (True, "B")


def test_a_line_past_the_limit():
    assert parse("sshdname=".ljust(lines.LONGEST, "x")).problems == []
    (problem,) = parse("sshdname=".ljust(lines.LONGEST + 1, "x")).problems
    assert problem.message == "a line of 65537 characters; expected at most 65536"


def test_list_entries_past_the_limit(monkeypatch, tmp_path):
    monkeypatch.setattr(ippolicy, "MOST_LISTED", 3)
    (tmp_path / "list").write_text("192.0.2.1\n192.0.2.2")
    config = parse("SECTION IPPOLICY" + f"\n+{tmp_path}/list" * 3)
    assert [problem.line for problem in config.problems if "limit" in problem.message] == [3, 4]


def test_a_flood_of_warnings_hides_no_error():
    config = parse("zzz=1\n" * (problems.MOST + 50) + "ports=x\nzzz=1")
    assert len(config.problems) == problems.MOST + 1
    assert config.broken
    assert "bad ports" in config.problems[-1].message


def test_long_rulebooks_and_lists(tmp_path):
    addresses = [f"10.{n >> 16}.{n >> 8 & 255}.{n & 255}" for n in range(100_000)]
    (tmp_path / "list").write_text("\n".join(addresses))
    config = parse("\n+".join(["SECTION IPPOLICY", f"{tmp_path}/list", *addresses]))
    assert not config.broken
    assert len(config.addresses[0].networks) == len(config.addresses) - 1 == 100_000


PIECES = st.sampled_from(
    [
        *(f"\nSECTION {name}\n" for name in lines.SECTIONS),
        *(f"\n{name}=" for name in [*specification(), "msg_invalid", "map_invalid", "3,1h "]),
        *("\n+", "\n-", "\n", "push @res,$1;", "$ip", "DEFAULT", "192.0.2.1", "\\Q", "(?<", "[:"),
        *"'\"#\\^$.*+-/?{}()[]|,=019a \0\u2019\u0660\udcff",
    ]
)


@settings(max_examples=300)
@given(st.binary() | st.lists(PIECES, max_size=40).map("".join))
def test_any_bytes_give_a_rulebook_or_located_errors(data):
    config = parse(data, "rc")
    last = files.decode(data).count("\n") + 1
    for problem in [*config.problems, *lint.warnings(config), *lint.port_warnings(config, [22])]:
        assert problem.path == "rc"
        assert 1 <= problem.line <= last
        assert str(problem).isprintable()
    assert list(config.options._fields) == list(specification())
    assert config.users.rule("invalid", "x\n").seconds > 0


def test_reading_stops_in_a_file_that_is_no_rulebook():
    config = parse("chain=B\n" + "section\n" * 2_000_000)
    assert (config.broken, config.options.chain) == (True, "B")
    assert config.problems[-1].line == problems.MOST + 2
