"""`sshdfilter replay`, from its command line."""

import bz2
import gzip
import json
import lzma
import os
import subprocess
import sys
import time
import tracemalloc

import pexpect
import pytest

from sshdfilter import cli
from sshdfilter.errors import Fault
from sshdfilter.replay import driver
from sshdfilter.replay.ahead import ahead
from sshdfilter.resources import resource
from sshdfilter.selftest.processes import wait_for
from tests.unit.recognition.reading import CLIENT, OTHER, syslog

RULES = "SECTION USERPOLICY\n2,10m = DEFAULT\n0,forever = NOID\n"
COMMAND = [sys.executable, "-m", "sshdfilter", "replay"]


def wrong(stamp="Mar  1 10:00:00", address=CLIENT, user="root"):
    return syslog(f"Failed password for {user} from {address} port 4000 ssh2", stamp=stamp)


def login(stamp):
    return syslog(f"Accepted password for alice from {CLIENT} port 4001 ssh2", 8, stamp)


@pytest.fixture
def replay(tmp_path, monkeypatch, capsys):
    """Runs in a folder of its own, which holds the rulebook as `rc`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SSHDFILTERRC", "rc")
    write("rc", RULES)

    def run(*words, status=0):
        monkeypatch.setattr(sys, "argv", ["sshdfilter", "replay", *words])
        ended = cli.main()
        output = capsys.readouterr()
        assert ended == status, output.err
        return output

    return run


def write(name, content, written=None):
    with open(name, "wb") as file:
        file.write(content.encode() if isinstance(content, str) else content)
    if written:
        os.utime(name, (time.mktime(time.strptime(written, "%Y-%m-%d")),) * 2)
    return name


def rows(output, kind=None):
    return [row for row in map(json.loads, output.out.splitlines()) if kind in (None, row["type"])]


def days(output):
    return [time.strftime("%Y-%m-%d", time.localtime(row["time"])) for row in rows(output, "event")]


def piped(text, *words):
    done = subprocess.run([*COMMAND, *words], input=text, capture_output=True, check=True)
    return done.stdout.decode(), done.stderr.decode()


def test_json(replay):
    stamp = "2026-03-01T10:00:00Z"
    folded = f"message repeated 4 times: [ Failed password for root from {CLIENT} port 4000 ssh2]"
    log = wrong(stamp) + syslog("x", tag="cron") + syslog(folded, 7, stamp) + syslog("?", 7, stamp)
    event = {"type": "event", "kind": "failed", "address": CLIENT, "user": "root"}
    block = {"type": "block", "address": CLIENT, "seconds": 600, "rule": "2,10m = DEFAULT"}
    *told, summary = rows(replay("--json", write("log", log)))
    assert {row.pop("time") for row in told} == {1772359200}
    assert told == [
        {**event, "line": 1, "count": 1, "stopped": False, "tally": 1},
        {**event, "line": 3, "count": 2, "stopped": False, "tally": 3},
        {**block, "line": 3},
        {**event, "line": 3, "count": 2, "stopped": True, "tally": 0},
    ]
    assert summary == {
        "type": "summary",
        "lines": 4,
        "failures": 5,
        "stopped": 2,
        "blocks": 1,
        "unrecognised": 1,
        "guesses": 5,
        "kinds": {"failed": 5, "invalid": 0, "noid": 0, "noauth": 0, "accepted": 0},
        "refused": 0,
        "skipped": 0,
        "unfollowed": 0,
    }
    assert sorted(os.listdir()) == ["log", "rc"]


def test_a_permanent_block_and_a_network(replay):
    log = syslog("Did not receive identification string from 2001:db8::9")
    (block,) = rows(replay("--json", write("log", log)), "block")
    assert (block["address"], block["seconds"]) == ("2001:db8::/64", None)


def test_stopped_events_neither_stretch_nor_lift_a_block(replay):
    log = wrong() * 3 + login("Mar  1 10:05:00") + wrong("Mar  1 10:09:59")
    events = rows(replay("--json", write("log", log + wrong("Mar  1 10:10:00"))), "event")
    assert [row["stopped"] for row in events[3:]] == [True, True, False]


def test_the_summary_shows_blocks_and_refused_logins(replay):
    write("log", wrong() * 5 + login("Mar  1 10:05:00"), "2026-03-02")
    lines = [" ".join(line.split()) for line in replay("log").out.splitlines()]
    assert "Guesses 5 2 3" in lines and f"{CLIENT} 1 10m 3 2,10m = DEFAULT" in lines
    assert lines[-3:] == [
        "1 login would have been refused:",
        "Address User First Rule",
        f"{CLIENT} alice 2026-03-01 10:05 2,10m = DEFAULT",
    ]


def test_a_banned_login_is_refused(replay):
    write("rc", f"SECTION IPPOLICY\n-{CLIENT}\n")
    assert rows(replay("--json", write("log", login("Mar  1 10:05:00"))))[-1]["refused"] == 1


def test_a_log_crosses_new_year(replay):
    stamps = ["Dec 31 23:59:58", "Jan  1 00:00:01", "Dec 31 23:59:59", "Jan  1 00:10:01"]
    output = replay("--json", write("log", "".join(map(wrong, stamps)), "2026-01-03"))
    assert days(output) == ["2025-12-31", "2026-01-01", "2025-12-31", "2026-01-01"]
    assert [row["stopped"] for row in rows(output, "event")] == [False] * 4
    assert len(rows(output, "block")) == 1


def test_a_clock_that_steps_back_stretches_no_block(replay):
    log = wrong() * 3 + wrong("Mar  1 09:00:00") + wrong("Mar  1 09:10:00")
    events = rows(replay("--json", write("log", log)), "event")
    assert [row["stopped"] for row in events[3:]] == [True, False]


@pytest.mark.parametrize("copied", ["2026-01-05", "2026-12-27", "2026-06-01"])
def test_rotated_logs_go_in_time_order(replay, copied):
    names = [
        write("log", wrong("Jan  2 10:00:00"), copied),
        write("log.1.gz", gzip.compress(wrong("Dec 31 10:00:00").encode()), copied),
        write("log.10.xz", lzma.compress(wrong("Dec  1 10:00:00").encode()), copied),
        write("log.2", bz2.compress(wrong("Dec 24 10:00:00").encode("utf-16")), copied),
    ]
    output = replay("--json", *names)
    assert days(output) == ["2025-12-01", "2025-12-24", "2025-12-31", "2026-01-02"]
    assert [row["file"] for row in rows(output, "event")] == [names[n] for n in (2, 3, 1, 0)]
    assert output.err == ""


def test_the_files_own_times_tell_the_years(replay):
    write("new", wrong("Mar  1 10:00:00"), "2026-03-02")
    write("old", wrong("Mar  9 10:00:00"), "2024-03-10")
    assert days(replay("--json", "new", "old")) == ["2024-03-09", "2026-03-01"]


def test_a_log_without_years_goes_by_one_that_has_them(replay):
    write("new", wrong("2021-01-02T12:00:00Z")), write("old", wrong("Dec 30 12:00:00"))
    assert days(replay("--json", "new", "old"))[0] == "2020-12-30"


def test_logs_that_overlap_are_merged(replay):
    write("a", wrong("Mar  1 10:00:00") + wrong("Mar  1 12:00:00"))
    write("b", wrong("Mar  1 11:00:00", OTHER) + wrong("Mar  1 13:00:00", OTHER))
    output = replay("--json", "b", "a", "./a")
    assert [(row["file"], row["line"]) for row in rows(output, "event")] == [
        ("a", 1),
        ("b", 1),
        ("a", 2),
        ("b", 2),
    ]
    assert "overlap" in output.err and "./a is given twice" in output.err


@pytest.mark.parametrize(
    "stamp", ["Feb 31 25:61:61", "9999-12-31T23:59:59Z", "0000-00-00T00:00:00Z"]
)
def test_a_line_with_an_impossible_stamp_still_counts(replay, stamp):
    assert "1 block of 1 address" in replay(write("log", wrong(stamp) + wrong() + wrong(stamp))).out


def test_limits_are_reported(replay):
    log = wrong() + "Mar  1 10:00:00 gate last message repeated 5000 times\n" + "x" * 70_000
    output = replay("--json", write("log", log))
    assert [rows(output)[-1][key] for key in ("lines", "failures", "skipped")] == [3, 1001, 1]
    assert "skipped 1 line of over 65,536" in output.err and "above 1,000" in output.err


def test_a_file_that_is_no_log_gets_a_warning(replay):
    said = replay(write("log", "prose\n" * 50)).err
    assert "found no login and no failure" in said and "--service NAME" in said


def test_a_services_summary_has_no_row_that_only_ssh_fills(replay):
    log = write("log", wrong())
    assert "noid" in replay(log).out
    summary = replay("--service", "dovecot", log).out
    assert "Guesses" in summary and "noid" not in summary and "noauth" not in summary


@pytest.mark.parametrize(
    ("name", "content", "fault"),
    [
        ("gone", None, "cannot read gone: No such file"),
        (".", None, ". is a directory"),
        ("log.zst", b"\x28\xb5\x2f\xfd....", "zstdcat"),
        ("system.journal", b"LPKSHHRH....", "journalctl --file"),
        ("log.gz", b"\x1f\x8b\x08" + bytes(7) + b"\xff" * 9, "could not be read to its end"),
        ("log.xz", b"\xfd7zXZ" + bytes(40), "could not be read to its end"),
    ],
)
def test_what_cannot_be_read_gets_one_line(replay, name, content, fault):
    (line,) = replay(write(name, content) if content else name, status=1).err.splitlines()
    assert fault in line


def test_a_damaged_archive_gives_its_whole_lines(replay):
    data = gzip.compress((wrong() * 3).encode(), 0)[:-12]
    assert rows(replay("--json", write("log.gz", data), status=1))[-1]["failures"] == 2


def test_a_faulty_rulebook_is_not_replayed(replay):
    write("rc", "SECTION USERPOLICY\nmany,10m = DEFAULT\n")
    output = replay(write("log", wrong()), status=1)
    assert output.out == "" and "rc:2:" in output.err


def test_the_page(replay):
    write("log", wrong(user="invalid user <script>x") * 4)
    replay("--html", "page.html", "log")
    with open("page.html") as file:
        page = file.read()
    assert "Replay of log" in page and "&lt;script&gt;x" in page and "<script" not in page
    assert "would overwrite log" in replay("--html", "log", "page.html", status=2).err


def test_a_few_lines_are_explained_and_many_only_under_debug(replay):
    out, _ = piped((wrong(user="a\x1b[2J") * 3 + "Mar  1 10:00:00 gate cron[1]: x").encode(), "-")
    assert "pattern openssh/wrong password" in out and "\x1b" not in out
    assert f"rule line 2: 2,10m = DEFAULT; count 3, 2 tolerated; blocks {CLIENT} for 10m" in out
    assert "line 4: not a message of the server" in out
    many = gzip.compress(wrong().encode() * 30)
    assert "pattern" not in piped(many, "-")[0]
    write("rc", f"SECTION OPTIONS\ndebug=1\n{RULES}")
    out, err = piped(many, "--json", "-")
    assert (
        err.count("pattern openssh/") == 30 and len(list(map(json.loads, out.splitlines()))) == 32
    )


def test_a_pasted_line_is_answered_at_once(replay):
    with pexpect.spawn(COMMAND[0], [*COMMAND[1:], "-"], timeout=60) as terminal:
        terminal.expect("Paste log lines")
        terminal.send(wrong())
        terminal.expect("count 1, 2 tolerated")
        terminal.sendeof()
        terminal.expect("No address would have been blocked")


def test_a_slow_replay_shows_a_bar_on_a_terminal(replay):
    os.mkfifo("log")
    with pexpect.spawn(
        COMMAND[0], [*COMMAND[1:], "log"], env={**os.environ, "TERM": "xterm"}
    ) as tty:
        with open("log", "w", buffering=1) as log:

            def shown():
                log.write(wrong())
                return tty.expect(["replay", pexpect.TIMEOUT], timeout=0.1) == 0

            wait_for(shown, "the bar", timeout=60)
        tty.expect("Guesses", timeout=60)


def test_a_closed_pipe_ends_it_quietly(replay):
    command = [*COMMAND, "--json", write("log", wrong() * 5000)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 0


def test_a_second_process_changes_no_result(replay, monkeypatch):
    stamps = (f"{10**9 + 60 * n}.0" for n in range(3000))
    log = "".join(wrong(stamp, f"192.0.2.{n % 7}") for n, stamp in enumerate(stamps))
    names = write("log", log + "x" * 70_000), write("cut.gz", gzip.compress(log.encode())[:-99])
    outputs = []
    for spare in (True, False):
        monkeypatch.setattr(driver, "spare_core", lambda spare=spare: spare)
        outputs.append(replay("--json", *names, status=1))
    assert outputs[0] == outputs[1] and rows(outputs[0])[-1]["blocks"] > 0


def test_the_second_process_passes_on_faults_and_its_death_is_one():
    def items(end):
        yield os.getpid()
        end()

    with pytest.raises(ZeroDivisionError):
        list(ahead(items(lambda: 1 / 0)))
    dying = ahead(items(lambda: os._exit(1)))
    assert next(dying) != os.getpid()
    with pytest.raises(Fault, match="was killed"):
        next(dying)


def test_nothing_is_kept_for_each_line(replay, monkeypatch):
    monkeypatch.setattr(driver, "spare_core", lambda: False)

    def peak(lines):
        text = f"Failed password for root from {CLIENT} port 4000 ssh2"
        write("log", "".join(syslog(text, n, f"{10**9 + 9 * n}.0") for n in range(lines)))
        tracemalloc.start()
        replay("log")
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(2500) * 1.2 > peak(10_000)


@pytest.mark.samples
def test_loghubs_log(replay, samples):
    log = str(samples / "logs" / "OpenSSH_2k.log")
    for rules in (resource("etc", "sshdfilterrc"), str(samples / "rc" / "stock-1.5.6")):
        summary = rows(replay("--json", "--config", rules, log))[-1]
        assert (summary["guesses"], summary["kinds"]["noid"]) == (532, 10)
        assert (summary["lines"], summary["unrecognised"], summary["refused"]) == (2000, 0, 0)


def test_a_long_rule_is_cut_in_the_tables_and_whole_in_json(replay):
    rule = f"0,7d = '^(root|{'|'.join(f'name{n}' for n in range(30))})$'"
    write("rc", f"SECTION USERPOLICY\n{rule}\n")
    log = write("log", wrong() + "\n" + login("Mar  1 10:00:05") + "\n")
    rows = [line for line in replay(log).out.splitlines() if line.startswith(CLIENT)]
    assert len(rows) == 2 and all(row.endswith(f"  {rule[:37]}...") for row in rows)
    assert rule in replay("--json", log).out
