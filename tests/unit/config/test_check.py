"""The `check` command, and the warnings that it adds to the reader's."""

import json

import pytest

from sshdfilter.commands import check, run
from sshdfilter.config import lint, parse


def dead(section, *lines):
    config = parse("\n".join([f"SECTION {section}", *lines]))
    assert config.problems == []
    return [(problem.line, problem.message) for problem in lint.warnings(config)]


@pytest.mark.parametrize(
    ("section", "first", "second", "why"),
    [
        ("USERPOLICY", "1 = '^root$'", "2 = '^root$'", "line 2 matches all of it first"),
        ("USERPOLICY", "1 = '^a.*z$'", "2 = '^a.*z$'", "line 2 matches all of it first"),
        ("USERPOLICY", "1 = '^(root|admin)$'", "2 = '^root$'", "line 2 matches all of it first"),
        (
            "USERPOLICY",
            "1 = '^g[reg]{3}$'",
            "2 = '^(greg|grge)$'",
            "line 2 matches all of it first",
        ),
        ("USERPOLICY", "1 = 'adm'", "2 = '^admin\\d+$'", "line 2 matches all of it first"),
        ("USERPOLICY", "1 = '^.*$'", "2 = 'o+'", "line 2 matches all of it first"),
        ("USERPOLICY", "1 = '^\\w+$'", "2 = '^users?[0-9]$'", "line 2 matches all of it first"),
        ("USERPOLICY", "1 = NOID", "2 = NOID", "line 2 comes first"),
        ("USERPOLICY", "", "2 = '$root^'", "wrong side"),
        ("USERPOLICY", "", "2 = '^a$,^b$'", "wrong side"),
        ("IPPOLICY", "-192.0.2.0/24", "+192.0.2.9", "line 2 matches all of it first"),
        ("IPPOLICY", "-2001:db8::/32", "+2001:db8:1::/48", "line 2 matches all of it first"),
        (
            "IPPOLICY",
            r"+'^192\.0\.2\.\d+$'",
            r"-'^192\.0\.2\.9$'",
            "line 2 matches all of it first",
        ),
        ("IPPOLICY", r"-'^10\.'", r"+'^10\.1\.\d+\.\d+$'", "line 2 matches all of it first"),
        ("IPPOLICY", "-a.example", "+A.example", "line 2 matches all of it first"),
        ("IPPOLICY", "", "+'192.0.2.0/24'", "without quotes"),
        ("IPPOLICY", "", "+'host.example'", "without quotes"),
        ("IPPOLICY", "", "+'^2001:DB8:'", "no address"),
        ("IPPOLICY", "", r"+'^192\.0\.2\.$'", "no address"),
        ("MAILPOLICY", "+DEFAULT", "-DEFAULT", "line 2 comes first"),
        ("MAILPOLICY", "+'.'", "-'^bob$'", "line 2 matches all of it first"),
    ],
)
def test_a_rule_that_can_never_match(section, first, second, why):
    ((line, message),) = dead(section, first, second)
    assert line == 3
    assert "can never match" in message
    assert why in message


@pytest.mark.parametrize(
    ("section", "first", "second"),
    [
        ("USERPOLICY", "1 = '^iant$'", "2 = '^(peter|iant)$'"),
        ("USERPOLICY", "1 = '^greg$'", "2 = '^g[reg]{3}$'"),
        ("USERPOLICY", "1 = '^root$'", "2 = '^root'"),
        ("USERPOLICY", "1 = '^root'", "2 = 'root$'"),
        ("USERPOLICY", "1 = '^root$'", "2 = '(?i)^root$'"),
        ("USERPOLICY", "1 = '^adm(?!in)'", "2 = '^adm.*'"),
        ("USERPOLICY", "1 = '^a\\b'", "2 = '^a.+'"),
        ("USERPOLICY", "1 = DEFAULT", "2 = DEFAULT"),
        ("USERPOLICY", "", "2 = '(^|_)a?^b'"),
        ("IPPOLICY", "+192.0.2.9", "-192.0.2.0/24"),
        ("IPPOLICY", "", r"+'^::ffff:10\.'"),
        ("IPPOLICY", "", "+'(?i)^2001:DB8:'"),
    ],
)
def test_a_rule_that_can(section, first, second):
    assert dead(section, first, second) == []


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("-'192.0.2.9'", "holds this text"),
        ("+'::1$'", "any /64"),
        ("+'10.1.'", "any /64"),
        ("-'::1$'", None),
        (r"+'10\.1\.'", None),
        ("+'^2001:db8:'", None),
    ],
)
def test_an_address_pattern_that_reaches_too_far(line, words):
    found = dead("IPPOLICY", line)
    assert [words in message for _, message in found] == ([True] if words else [])


def test_other_doubts(tmp_path):
    assert "could pose" in dead("SSHDLOG", "msg_quit='Bye'", "map_quit=''")[0][1]
    assert "is empty" in dead("OPTIONS")[0][1]
    assert "nothing is recognised" in dead("OPTIONS", "patterns=none")[0][1]
    assert "does not exist" in dead("OPTIONS", f"sshdpath={tmp_path}/sshd")[0][1]
    assert dead("OPTIONS", f"sshdpath={tmp_path}/sshd", "logsource=journal") == []


@pytest.mark.parametrize(
    ("command", "open_ports"),
    [
        ("iptables -A $chain -p tcp -s $ip --dport 22 -j DROP", "2222"),
        ("iptables -A $chain -p tcp -s $ip --destination-port ssh -j DROP", "2222"),
        ("iptables -A $chain -p tcp -s $ip --dport 220 -j DROP", "22,2222"),
        ("iptables -A $chain -p tcp -s $ip -m multiport --dports 22,2000:3000 -j DROP", None),
        ("iptables -A $chain -s $ip -j DROP", None),
        ("ipfw add $idx drop tcp from $ip to any dst-port 2222", "22"),
        ("ipfw add $idx deny tcp from $ip to me 22", "2222"),
        ("nft add rule ip f c ip saddr $ip tcp dport { 22, 2222 } drop", None),
        ("ufw insert 1 deny from $ip to any port 22", "2222"),
        ("report 5 $ip", None),
    ],
)
def test_a_firewall_command_for_another_port(command, open_ports):
    config = parse(f"firewalldel='true'\nfirewalladd='{command}'")
    found = lint.port_warnings(config, [22, 2222])
    assert [(each.line, each.error) for each in found] == ([(2, False)] if open_ports else [])
    assert all(f"sshd uses port {open_ports};" in each.message for each in found)
    assert lint.port_warnings(config, []) == []


@pytest.fixture
def checked(tmp_path, capsys):
    def checked(text, *flags):
        path = tmp_path / "rc"
        path.write_text(text)
        path.chmod(0o644)
        status = run(["check", "--config", str(path), *flags])
        return status, capsys.readouterr().out.replace(f"{tmp_path}/", "")

    return checked


def test_a_good_rulebook(checked):
    assert checked("maxchances=4") == (0, "rc: fine\n")


def test_warnings_alone_pass(checked, monkeypatch):
    monkeypatch.setattr(check, "configured_ports", lambda options: [2222])
    status, shown = checked("iptablesoptions='--dport 22 -j DROP'\nchian=X")
    assert status == 0
    first, second = shown.splitlines()
    assert first.startswith("rc:1: warning: the firewall command blocks port 22, but sshd uses")
    assert second == "rc:2: warning: unknown option chian is ignored; did you mean chain?"


def test_errors_fail(checked):
    assert checked("ports=x\n") == (
        1,
        'rc:1: bad ports "x"; expected ports from 1 to 65535, such as 22,2222\n'
        "With this rulebook sshd would start, but no one would be blocked.\n",
    )
    assert checked("mail_limit=0")[0] == 1


def test_json(checked):
    status, shown = checked("zzz=1\nports=x", "--json")
    answer = json.loads(shown)
    assert (status, answer["file"], answer["ok"]) == (1, "rc", False)
    found = [(each["file"], each["line"], each["severity"]) for each in answer["problems"]]
    assert found == [("rc", 1, "warning"), ("rc", 2, "error")]
    assert json.loads(checked("debug=1", "--json")[1]) == {"file": "rc", "ok": True, "problems": []}


def test_the_report_for_sshd_t_is_silent_when_all_is_well(capsys):
    assert check.report(parse("debug=1")) == 0
    assert capsys.readouterr().out == ""
    assert check.report(parse("ports=x")) == 1
    assert capsys.readouterr().out.startswith("sshdfilterrc:1: bad ports")
