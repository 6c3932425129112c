"""A pack that an administrator writes, starting from the manual's example."""

import re
from pathlib import Path

import pytest

from sshdfilter.config import service_packs
from sshdfilter.errors import Fault
from sshdfilter.sources.service_lines import ServiceLineParser

MANUAL = (Path(__file__).parents[3] / "docs/service-packs.md").read_text()
EXAMPLE = re.search(r"```ini\n(.*?)```", MANUAL, re.DOTALL)[1]
HEADER = re.search("headers = (.*)", EXAMPLE)[1]


@pytest.fixture
def save(tmp_path, monkeypatch):
    monkeypatch.setattr(service_packs, "OWN_FOLDER", str(tmp_path))

    def save(text, name="chatd", encoding="utf-8"):
        (tmp_path / f"{name}.ini").write_bytes(text.encode(encoding))
        return service_packs.load(name)

    return save


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_the_manuals_example_works_however_it_was_saved(save, encoding, line_end):
    pack = save(EXAMPLE.replace("\n", line_end), encoding=encoding)
    assert (pack.title, pack.ports, pack.tags) == ("Example chat server", (6697,), ("chatd",))
    assert "chatd" in service_packs.names()
    assert service_packs.sample_faults(pack) == []


def test_it_takes_the_place_of_a_shipped_pack(save):
    assert save(EXAMPLE, "dovecot").ports == (6697,)
    assert service_packs.names().count("dovecot") == 1


def test_an_unknown_name_is_answered_with_the_known_ones():
    with pytest.raises(Fault, match=r"no service is named '\.\./pam'; choose from .*dovecot"):
        service_packs.load("../pam")


@pytest.mark.parametrize(
    ("right", "wrong", "said"),
    [
        ("ports = 6697", "ports = 6697 irc", "ports: 'irc' is not a port"),
        ("ports = 6697", "", "ports is missing"),
        ("tags =", "tag =", "unknown key 'tag'; expected one of title,"),
        ("/var/log/chatd.log", "chatd.log", "logs: 'chatd.log' must begin with /"),
        ("(?P<stamp>", "(?P<day>", "headers: a time needs the groups month, day and clock"),
        ("role = login", "role = success", "[login] unknown role 'success'"),
        ("role = login", "", "[login] role is missing"),
        ("role = login", "role = login\ntwice = 2", "[login] unknown value of twice: '2'"),
        ("logged in\ns", "logged (in\ns", "[login] match is not a regular expression"),
        ("(?P<user>.*)", "(?P<name>.*)", "[wrong password] unknown group in match: 'name'"),
        ("[login]", "[wrong password]", "Duplicate section name at line 19"),
    ],
)
def test_a_fault_names_the_file_and_the_key(save, right, wrong, said):
    with pytest.raises(Fault, match=re.escape(f"chatd.ini: {said}")):
        save(EXAMPLE.replace(right, wrong))


@pytest.mark.parametrize(
    ("right", "wrong", "said"),
    [
        ("match = client", "match = .*client", "gives '1 failed 192.0.2.77 y', not"),
        ("192.0.2.9 alice", "192.0.2.9 bob", "not '1 failed 192.0.2.9 bob'"),
        ("=> accepted", "=> 2 accepted", "not '2 accepted 2001:db8::9 alice'"),
        ("=> accepted", "=> login", "is neither '=> nothing' nor"),
        ("=> failed 192.0.2.9'''", "'''", "no line with => follows"),
        ("alice logged in", "alice came in", "does not read its sample (no pattern does)"),
        ("no such channel", "wrong password for a", "matches its near miss"),
    ],
)
def test_a_sample_that_is_misread_is_reported(save, right, wrong, said):
    (fault,) = service_packs.sample_faults(save(EXAMPLE.replace(right, wrong)))
    assert "chatd.ini: [" in fault and said in fault


@pytest.mark.parametrize(
    ("header", "line", "stamp"),
    [
        (
            r"(?P<year>\d\d)(?P<month>\d\d)(?P<day>\d\d) +(?P<clock>\S+)",
            "260301  9:05:00 x",
            "2026-03-01T09:05:00",
        ),
        (
            r"(?=\S+ \[(?P<day>\d+)/(?P<month>\w+)/(?P<year>\d+):(?P<clock>\S+) (?P<zone>\S+)\])",
            "192.0.2.9 [01/Mar/2026:09:05:00 +0100] x",
            "2026-03-01T09:05:00+0100",
        ),
        (r"(?P<day>\d+)\.(?P<month>\d+)\. (?P<clock>\S+)", "1.3. 09:05:00 x", "Mar 01 09:05:00"),
    ],
)
def test_a_time_is_put_together_from_its_parts(save, header, line, stamp):
    parser = ServiceLineParser(save(EXAMPLE.replace(HEADER, header)))
    assert parser.split([line]) == [(stamp, line, None, 1)]


def test_servers_that_share_a_process_name_are_told_apart_by_path():
    def found(*process):
        return [
            name for name in service_packs.names() if service_packs.load(name).runs_as(*process)
        ]

    assert found("master", "/usr/lib/postfix/sbin/master") == ["postfix"]
    assert found("master", "/usr/libexec/cyrus-imapd/master") == ["cyrus"]
    assert found("smtpd", "/usr/sbin/smtpd") == ["opensmtpd"]
    assert found("smtpd", "/usr/lib/postfix/sbin/smtpd") == []


def test_the_manual_lists_every_shipped_pack():
    assert [name for name in service_packs.names() if f"\n| `{name}` | " not in MANUAL] == []
