"""Every way that a log is laid out and saved."""

import json
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sshdfilter.core.events import Record
from sshdfilter.replay.stamps import Stamps
from sshdfilter.sources.formats import MOST_REPEATS, LineParser
from sshdfilter.sources.lines import LONGEST_LINE, LineSplitter
from tests.unit.recognition.reading import CLIENT, of_log, syslog, tally

WRONG = f"Failed password for root from {CLIENT} port 4000 ssh2"
UTC = 1772359205  # 2026-03-01 10:00:05
LOCAL = time.mktime((2026, 3, 1, 10, 0, 5, 0, 0, -1))
# A header, and the pid and the time in it.
HEADERS = [
    ("Mar  1 10:00:05 gate sshd[7]: ", 7, LOCAL),
    ("Mar 01 10:00:05 gate sshd-session[7]: ", 7, LOCAL),
    ("Mar 1 10:00:05 gate.example sshd-auth[7]: ", 7, LOCAL),
    ("Mar  1 10:00:05 sshd[7]: ", 7, LOCAL),
    ("Mar  1 10:00:05 gate sshd: ", None, LOCAL),
    ("Mar  1 10:00:05 2001:db8::1 /usr/sbin/sshd[7]: ", 7, LOCAL),
    ("Mar  1 10:00:05\tgate\tsshd[7]:\t", 7, LOCAL),
    ("  Mar  1 10:00:05 gate  sshd[7]:  ", 7, LOCAL),
    ("Mär 01 10:00:05 gate sshd[7]: ", 7, LOCAL),
    ("<38>Mar  1 10:00:05 gate sshd[7]: ", 7, LOCAL),
    ("Mar 01 10:00:05.123456 gate sshd[7]: ", 7, LOCAL),
    ("2026-03-01T11:00:05.123456+01:00 gate sshd[7]: ", 7, UTC),
    ("2026-03-01T04:30:05-0530 gate sshd[7]: ", 7, UTC),
    ("2026-03-01T10:00:05Z gate sshd[7]: ", 7, UTC),
    ("2026-03-01 10:00:05 gate sshd[7]: ", 7, LOCAL),
    ("<38>1 2026-03-01T10:00:05.1Z gate sshd 7 - - ", 7, UTC),
    ('<38>1 2026-03-01T10:00:05Z gate sshd 7 - [meta a="1\\]"][b c="2"] \ufeff', 7, UTC),
    ("2026 Mar  1 10:00:05 gate sshd[7]: ", 7, LOCAL),
    ("Mar  1 10:00:05 src@gate sshd[7]: ", 7, LOCAL),
    ("Mar  1 10:00:05 gate/192.0.2.1 sshd[7]: ", 7, LOCAL),
    ("Mar  1 10:00:05 [sshd] ", None, LOCAL),
    ("Mar  1 10:00:05 [sshd]: ", None, LOCAL),
    (f"@{2**62 + 10 + UTC:016x}00000001 ", None, UTC),
    (f"@{2**62 + 10 + UTC:016x}00000001 auth.info: sshd[7]: ", 7, UTC),
    ("2026-03-01T10:00:05.46667 auth.info: Mar  1 10:00:05 sshd[7]: ", 7, LOCAL),
    ("2026-03-01T10:00:05.46667 auth.info: ", None, LOCAL),
    ("2026-03-01T10:00:05.123456789Z ", None, UTC),
    ("Mar  1 10:00:05 gate auth.info sshd[7]: ", 7, LOCAL),
    ("Sun Mar  1 10:00:05 2026 authpriv.warn dropbear[7]: ", 7, LOCAL),
    ("Mar  1 10:00:05 gate auth|security:info sshd[7]: ", 7, LOCAL),
    ("Mar  1 10:00:05 gate sshd[7]: [ID 800047 auth.info] ", 7, LOCAL),
    ("Mar  1 10:00:05 <auth.info> gate sshd[7]: ", 7, LOCAL),
    ("Mar  1 10:00:05 gate sshd[7] <Info>: ", 7, LOCAL),
    ("Sun 2026-03-01 10:00:05 UTC gate sshd[7]: ", 7, UTC),
    (f"{UTC}.123456 gate sshd[7]: ", 7, UTC),
    ("[7] Mar 01 10:00:05 ", 7, LOCAL),
    ("sshd[7]: ", 7, None),
    ("", None, None),
]


@pytest.mark.parametrize(("header", "pid", "when"), HEADERS)
def test_formats(header, pid, when):
    ((stamp, *record),) = LineParser().split([f"{header}{WRONG} "])
    assert Record(*record) == Record(WRONG, pid)
    assert Stamps(UTC + 10 * 86400).read(stamp) == when


def test_the_journals_json_is_believed_from_root_alone():
    entry = {"SYSLOG_IDENTIFIER": "sshd", "_PID": "7", "_UID": "0", "MESSAGE": WRONG}
    assert LineParser().parse(json.dumps(entry)) == Record(WRONG, 7)
    assert LineParser().parse(json.dumps({**entry, "_UID": "1000"})) is None


@pytest.mark.parametrize(
    "line",
    [
        "-- Boot 0123 --",
        "Mar  1 10:00:05 gate -- MARK --",
        "Mar  1 10:00:05 gate CRON[1]: x",
        "Mar  1 10:00:05 gate sshdfilt[1]: x",
        f"{' ' * 30}{WRONG}",
        "",
    ],
)
def test_other_lines_are_neither_records_nor_raw(line):
    parser = LineParser()
    assert parser.parse(line) is None and parser.raw == 0


def test_sshdname_picks_the_tags():
    tags = ["sshd", "ssh2", "ssh2-session", "dropbear"]
    found = LineParser("ssh2").split([syslog(WRONG, tag=tag)[:-1] for tag in tags])
    assert list(map(bool, found)) == [False, True, True, False]


@pytest.mark.parametrize(
    ("line", "total"),
    [
        (syslog(f"message repeated 2 times: [ {WRONG}]"), 3),
        (syslog(f"message repeated 2 times: [ {WRONG} ] "), 3),
        ("Mar  1 10:00:05 gate last message repeated 2 times", 3),
        ("Mar  1 10:00:05 gate syslogd: last message repeated 1 times", 2),
        ("Mar  1 10:00:05 --- last message repeated 4 times ---", 5),
        ("                - Last output repeated twice -", 3),
        (syslog("last message repeated 2 times"), 3),
        (syslog("x", tag="cron") + "Mar  1 10:00:05 gate last message repeated 2 times", 1),
        (syslog("last message repeated 2 times", tag="ftpd"), 1),
        (syslog(f"message repeated 0 times: [ {WRONG}]"), 1),
        (syslog(f"message repeated {'9' * 5000} times: [ {WRONG}]"), 1 + MOST_REPEATS),
        ("Mar  1 10:00:05 gate last message repeated 99999 times", 1 + MOST_REPEATS),
    ],
    ids=lambda value: str(value)[:80],
)
def test_repeats(line, total):
    assert tally(of_log(syslog(WRONG), line)) == {"failed": total}


LOG = syslog(WRONG) + syslog(f"Invalid user rené from {CLIENT} port 4001", 8) + syslog(WRONG, 9)
SAVED = {
    "BOM": LOG.encode("utf-8-sig"),
    "CR LF": LOG.replace("\n", "\r\n").encode(),
    "UTF-16": LOG.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": LOG.encode("utf-16-be"),
    "UTF-32": LOG.encode("utf-32"),
    "Latin-1": LOG.encode("latin-1"),
    "stray spaces": LOG.replace("\n", " \t\n\n ").encode(),
    "no final newline": LOG.encode()[:-1],
    "zeros after a truncation": bytes(100) + LOG.encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms(form):
    assert of_log(SAVED[form]) == of_log(LOG)
    assert tally(of_log(LOG)) == {"failed": 2, "invalid": 1}


@given(st.sampled_from(list(SAVED.values())), st.lists(st.integers(0, 1000)))
def test_however_the_reads_fall_the_events_are_the_same(data, cuts):
    edges = [0, *sorted(cuts), None]
    assert of_log(*(data[a:b] for a, b in zip(edges, edges[1:]))) == of_log(data)


@given(st.binary(max_size=40))
def test_any_bytes_give_the_same_lines_one_by_one(data):
    whole, slow = LineSplitter(), LineSplitter()
    lines = [line for byte in data for line in slow.feed(bytes([byte]))] + slow.finish()
    assert lines == whole.feed(data) + whole.finish()


@pytest.mark.parametrize("size", [1000, 10**6])
def test_a_line_past_the_limit_is_skipped_whole_and_counted(size):
    data = f"{'a' * LONGEST_LINE}\n{'b' * 3 * LONGEST_LINE}{WRONG}\nc\n".encode()
    splitter = LineSplitter()
    lines = [line for at in range(0, len(data), size) for line in splitter.feed(data[at:][:size])]
    assert (list(map(len, lines)), splitter.skipped) == ([LONGEST_LINE, 0, 1], 1)


def test_stamps_since_boot_keep_their_distance():
    lines = [f"[{seconds:>5}.000001] gate sshd[7]: {WRONG}" for seconds in (5, 605)]
    first, second = map(Stamps(UTC).read, (parts[0] for parts in LineParser().split(lines)))
    assert second - first == 600
