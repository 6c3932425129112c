"""Each format of list is recognised and read, whole or with its bad lines named."""

import os
import sqlite3

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sshdfilter.blocklists import hosts, native, plain, reader, sshguard
from sshdfilter.blocklists.model import Item
from sshdfilter.errors import Fault
from sshdfilter.text import FOREVER

HEADER = '{"type": "list", "version": 1}\n'


@pytest.fixture
def read(tmp_path):
    def read(content, name="list", told=None):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return reader.read(str(path), told)

    return read


@pytest.mark.parametrize(
    ("form", "line", "expected"),
    [
        ("plain", "192.0.2.9", "192.0.2.9"),
        ("plain", "  192.0.2.9/24\t# office", "192.0.2.0/24"),
        ("plain", "; feed\n192.0.2.0/24 ; SBL123", "192.0.2.0/24"),
        ("plain", "192.0.2.9\t7", "192.0.2.9"),
        ("plain", "192.0.2.9 12:30:00", "192.0.2.9"),
        ("plain", "192.0.2.9 - a guesser", "192.0.2.9"),
        ("plain", '"192.0.2.9","attacked 192.0.2.1"', "192.0.2.9"),
        ("plain", "192.0.2.9 192.0.2.10,2001:db8::1", "192.0.2.9 192.0.2.10 2001:db8::1"),
        ("plain", "192.0.2.8 - 192.0.2.12", "192.0.2.8/30 192.0.2.12"),
        ("plain", "192.0.2.0/255.255.255.128", "192.0.2.0/25"),
        ("plain", "192.0.2.0 255.255.255.128", "192.0.2.0/25"),
        ("plain", "192.0.2.0 / 25", "192.0.2.0/25"),
        ("plain", "FD00:0::1\ndead:beef::1\n::ffff:192.0.2.9", "fd00::1 dead:beef::1 192.0.2.9"),
        ("plain", "[2001:db8::]/64", "2001:db8::/64"),
        ("plain", "# nothing yet", ""),
        ("plain", "ipAddress,countryCode\n192.0.2.9,NL", "192.0.2.9"),
        ("plain", '"Source IP";"Seen"\n"192.0.2.9";3', "192.0.2.9"),
        ("sshguard", "1700000000|100|4|192.0.2.9\n17|210|6|2001:db8::1", "192.0.2.9 2001:db8::1"),
        ("hosts", "sshd: 192.0.2.9", "192.0.2.9"),
        ("hosts", "ALL : 192.0.2.9 192.0.2.10 : DENY", "192.0.2.9 192.0.2.10"),
        ("hosts", "in.ftpd,SSHD:192.0.2.9 # why: guessed", "192.0.2.9"),
        ("hosts", "sshd: 192.0.2. 198.51.*", "192.0.2.0/24 198.51.0.0/16"),
        ("hosts", "sshd: 192.0.2.0/255.255.255.0, [2001:db8::]/32", "192.0.2.0/24 2001:db8::/32"),
        ("hosts", "sshd: [::ffff:192.0.2.9]: spawn /bin/echo %a: deny", "192.0.2.9"),
        ("hosts", "sshd: 192.0.2.9, \\\n  192.0.2.10", "192.0.2.9 192.0.2.10"),
        ("hosts", "ALL EXCEPT vsftpd: 192.0.2.9", "192.0.2.9"),
        ("hosts", "sshd: 192.0.2.0/30 EXCEPT 192.0.2.1", "192.0.2.0 192.0.2.2/31"),
        ("hosts", "sshd: 192.0.2.1: allow\nsshd: 192.0.2.0/30", "192.0.2.0 192.0.2.2/31"),
        ("hosts", "vsftpd: 192.0.2.9", ""),
        ("hosts", "ALL EXCEPT sshd: 192.0.2.9", ""),
        ("hosts", "sshdfwd-X11: 192.0.2.9", ""),
    ],
)
def test_forms(read, form, line, expected):
    found, listing = read(line)
    assert (found, list(listing.blocks), listing.problems) == (form, expected.split(), [])


@pytest.mark.parametrize(
    ("good", "bad", "said"),
    [
        ("{}", "192.0.2.300", "'192.0.2.300', expected an address"),
        ("{}", "192.0.2.010", "expected an address"),
        ("{}", "host.example", "expected an address"),
        ("{}", "192.0.2.0/255.0.255.0", "expected an address"),
        ("{}", "192.0.2.9-192.0.2.1", "expected a range"),
        ("{}", "128.0.0.0/1", "too wide"),
        ("{}", "::/0", "too wide"),
        ("{}", "\x1b[2J" + "x" * 5000, r"'\x1b[2Jxxx"),
        ("sshd: {}", "sshd: ALL", "'ALL', expected an address"),
        ("sshd: {}", "sshd 192.0.2.7", "expected daemons : clients"),
        ("sshd: {}", "sshd: /etc/more", "import that too"),
        ("sshd: {}", "sshd: 198.51.100. EXCEPT .example.org", "whole line is left out"),
        ("1|100|4|{}", "1|100|5|192.0.2.7", "expected time|service"),
        ("1|100|4|{}", "1|100|4|192.0.2", "expected an address"),
        *(
            ('{{"type": "block", "address": "{}", "expires": null}}', bad, said)
            for bad, said in [
                ('{"type": "block", "addr', "expected a JSON object"),
                ("[" * 100_000, "expected a JSON object"),
                ('{"type": "block", "address": "192.0.2.7"}', "expected a Unix time"),
                ('{"type": "block", "address": "192.0.2.7", "expires": NaN}', "a Unix time"),
                ('{"type": "allow", "address": "0.0.0.0/0", "expires": null}', "too wide"),
            ]
        ),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_line_is_named_and_the_rest_taken(read, good, bad, said):
    _, listing = read(f"{good.format('192.0.2.1')}\n\n{bad}\n{good.format('192.0.2.2')}\n")
    assert list(listing.blocks) == ["192.0.2.1", "192.0.2.2"]
    [problem] = listing.problems
    assert problem.line == 3 and said in problem.message and len(problem.message) < 200


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "latin-1"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_files_as_people_save_them(read, encoding, end):
    form, listing = read(f"sshd:\xa0192.0.2.9{end}# Büro{end}sshd: 192.0.2.10".encode(encoding))
    assert (form, list(listing.blocks)) == ("hosts", ["192.0.2.9", "192.0.2.10"])


def test_what_hosts_allow_admits_is_not_blocked(read):
    _, allow = read("sshd: 192.0.2.1\nftpd: 192.0.2.2\nALL: 192.0.2.3: deny", "hosts.allow")
    _, deny = read("sshd: 192.0.2.0/30", "hosts.deny")
    assert list(allow.blocks) == ["192.0.2.3"]
    assert list(deny.blocks) == ["192.0.2.0", "192.0.2.2/31"]


def test_the_longer_of_two_entries_stays(read):
    lines = native.write([Item("192.0.2.9", end) for end in (5, 9, 7)], [])
    assert read("\n".join(lines))[1].blocks["192.0.2.9"].expires == 9


def test_each_format_reads_what_it_wrote(read):
    blocks = [Item("192.0.2.9", 1900000000, 'said "no"'), Item("2001:db8::9", FOREVER)]
    networks = [Item("198.51.100.0/23"), Item("2001:db8:1::/64")]
    allowed = [Item("203.0.113.0/24", 1900000001)]
    _, ours = read("\n".join(native.write(blocks, allowed)))
    assert [item._replace(line=0) for item in ours.blocks.values()] == blocks
    assert [item._replace(line=0) for item in ours.allowed.values()] == allowed
    for form, items in ((plain, blocks + networks), (hosts, blocks + networks), (sshguard, blocks)):
        assert list(read("\n".join(form.write(items)))[1].blocks) == [i.address for i in items]


def test_sentrys_folders(tmp_path):
    for name in ("black/192/0/2/9", "black/192/0/x", "white/192/0/2/1", "seen/192/0/2/5"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    form, listing = reader.read(str(tmp_path))
    assert (form, *listing.blocks, *listing.allowed) == ("sentry", "192.0.2.9", "192.0.2.1")
    assert ["black/192/0/x" in problem.message for problem in listing.problems] == [True]
    _, white = reader.read(f"{tmp_path}/white/")
    assert (white.blocks, list(white.allowed)) == ({}, ["192.0.2.1"])
    with pytest.raises(Fault, match="no folder black or white"):
        reader.read(str(tmp_path / "seen"))


@pytest.mark.parametrize(
    ("content", "name", "said"),
    [
        (HEADER.replace("1", "2"), "list", "has version '2'"),
        ("Dec 10 06:55:46 host sshd[1]: Failed password from 192.0.2.9", "log", "known block list"),
        (b"\x1f\x8b\x08\0\0\0\0\0\0\x03" + bytes(range(256)), "list.gz", "is not text"),
        (b"SQLite format 3\0" + bytes(200), "db", "as a database of fail2ban"),
        ("192.0.2.9", "whitelist", "an allow list"),
        ("192.0.2.9 backup.example", "hosts", "an allow list"),
        ('[{"address": "192.0.2.9", "expires": null}]', "list", "a JSON array"),
    ],
    ids=["newer", "log", "binary", "corrupt", "friends", "resolver", "array"],
)
def test_what_is_no_block_list_is_refused_whole(read, content, name, said):
    with pytest.raises(Fault, match=said):
        read(content, name)


def test_a_told_format_wins(read):
    assert list(read("192.0.2.9", "whitelist", "plain")[1].blocks) == ["192.0.2.9"]
    assert read("192.0.2.9", told="sshguard")[1].problems[0].line == 1


def test_missing_endless_and_foreign_files(tmp_path):
    sqlite3.connect(tmp_path / "other").executescript("CREATE TABLE t (a)").connection.close()
    for path, said in (
        ("none", "No such file"),
        ("/dev/zero", "limit"),
        ("other", "no such table"),
    ):
        with pytest.raises(Fault, match=said):
            reader.read(os.path.join(tmp_path, path))


PIECES = [*' \n\\:,;/-|[]{}".#*', "sshd", "ALL", "EXCEPT", "allow", "192.0.2.", "9", "::", "255."]


@given(st.lists(st.sampled_from(PIECES) | st.text(max_size=2), max_size=30).map("".join))
def test_any_text_gives_entries_or_safe_messages(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any-list"
    path.write_text(text.replace("\0", ""), encoding="utf-8")
    for form in ("plain", "hosts", "sshguard", "sshdfilter"):
        for problem in reader.read(str(path), form)[1].problems:
            assert problem.line and problem.message.isascii() and problem.message.isprintable()


def test_another_service_gets_its_own_lines_of_hosts_deny(tmp_path):
    (path := tmp_path / "denied").write_text("sshd: 192.0.2.1\nvsftpd: 192.0.2.2\nALL: 192.0.2.3\n")
    listing = reader.read(str(path), service="vsftpd")[1]
    assert (list(listing.blocks), listing.elsewhere) == (["192.0.2.2", "192.0.2.3"], 1)
