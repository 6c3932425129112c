"""Ordinary logs and rulebooks in the shapes that users have reported, replayed and followed."""

import json
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from sshdfilter import config
from sshdfilter.config.packs import recogniser_for
from sshdfilter.core.events import Event
from sshdfilter.core.ledger import Ledger
from sshdfilter.resources import resource
from sshdfilter.sources import forgeable
from tests.unit.sources.rig import Rig, line

CASES = Path(__file__).parent / "cases"
LOGS = sorted(path.name for path in CASES.glob("*.log"))
GUESSER = "203.0.113.5"
RULES = "SECTION USERPOLICY\n9,10m = DEFAULT\n"
OF_CONTAINERS = ("docker-json.log", "docker-journald.log", "k8s-cri.log", "s6-log.log")


def assert_right(name, failures):
    assert list(failures) == [GUESSER]
    if name == "dropbear-names.log":
        assert failures[GUESSER] >= 2
    else:
        assert failures[GUESSER] == (1 if name == "two-hosts.log" else 4)


@pytest.fixture
def replay(tmp_path):
    (tmp_path / "rc").write_text(RULES)

    def run(*logs):
        words = ["replay", "--json", "--config", tmp_path / "rc", *logs]
        done = subprocess.run(
            [sys.executable, "-m", "sshdfilter", *words], capture_output=True, text=True, check=True
        )
        *rows, summary = map(json.loads, done.stdout.splitlines())
        events = [row for row in rows if row.get("kind") in ("failed", "invalid", "noid")]
        return events, summary, done.stderr

    return run


@pytest.mark.parametrize("name", LOGS)
def test_replayed(name, replay):
    events, summary, _ = replay(CASES / name)
    assert_right(name, Counter(row["address"] for row in events for _ in range(row["count"])))
    assert (summary["unrecognised"], summary["unfollowed"]) == (0, 0)
    times = [row["time"] for row in events]
    assert None not in times
    if name == "month-ru.log":
        assert [when - times[0] for when in times] == [0, 7200, 14400, 21600]


@pytest.mark.parametrize("name", LOGS)
def test_followed(name, tmp_path):
    path = tmp_path / "log"
    path.touch()
    with Rig(path) as rig:
        path.write_bytes((CASES / name).read_bytes() + line("the end"))
        rig.through("the end")
        assert rig.sources.faults() == []
        assert rig.sources.forgeable == (name in OF_CONTAINERS)
    recogniser = recogniser_for(config.parse(RULES))
    events = [e for r in rig.records for e in recogniser.feed(r.text, r.pid, 0, r.repeat)]
    events += recogniser.overdue(float("inf"))
    failures = [event for event in events if event.kind not in ("accepted", "noauth")]
    assert_right(name, Counter(event.address for event in failures for _ in range(event.attempts)))


def warnings_of(logsource):
    return forgeable.warnings(config.parse(f"SECTION OPTIONS\nlogsource='{logsource}'\n"))


@pytest.mark.parametrize("name", LOGS)
def test_a_log_that_a_client_can_forge_gets_a_warning(name):
    assert len(warnings_of(CASES / name)) == (name in OF_CONTAINERS)


@pytest.mark.parametrize(
    "logsource",
    ["journal:sftp", "/var/lib/docker/containers/01/01-json.log", "/var/log/pods/a/0.log"],
)
def test_so_does_a_runtimes_log_before_it_has_a_line(logsource):
    (warning,) = warnings_of(logsource)
    assert "a client can forge" in warning.message and (warning.line, warning.error) == (2, False)


def test_files_of_several_hosts_that_share_pids(replay, tmp_path):
    lines = (CASES / "two-hosts.log").read_text().splitlines(keepends=True)
    for host in ("web1", "web2"):
        (tmp_path / host).write_text("".join(each for each in lines if f" {host} " in each))
    events, *_ = replay(tmp_path / "web1", tmp_path / "web2")
    assert [row["address"] for row in events] == [GUESSER]


def test_a_wrapped_sshds_journal_counts_each_attempt_once(replay, tmp_path):
    """The filter sent them all, and two connections are interleaved."""
    story = [
        "Invalid user x from {} port {}",
        "Failed password for invalid user x from {} port {} ssh2",
        "Connection closed by invalid user x {} port {} [preauth]",
    ]
    sender = {"_UID": "0", "_PID": "5", "_COMM": "python3", "SYSLOG_IDENTIFIER": "sshd"}
    entries = [
        {**sender, "SYSLOG_PID": str(pid), "MESSAGE": text.format(GUESSER, pid)}
        for text in story
        for pid in (4000, 4001)
    ]
    (tmp_path / "log").write_text("".join(f"{json.dumps(entry)}\n" for entry in entries))
    assert replay(tmp_path / "log")[1]["failures"] == 2


def test_a_password_for_an_unknown_user_is_one_row(replay, tmp_path):
    said = [
        f"Invalid user x from {GUESSER} port 4000",
        f"Failed password for invalid user x from {GUESSER} port 4000 ssh2",
    ]
    (tmp_path / "log").write_bytes(b"".join(map(line, said)))
    shipped = resource("etc", "sshdfilterrc")
    assert [row["count"] for row in replay("--config", shipped, tmp_path / "log")[0]] == [1]


def test_replay_tells_of_lines_under_another_tag(replay, tmp_path):
    text = (CASES / "alpine-sshd-pam.log").read_text()
    (tmp_path / "log").write_text(text.replace("sshd.pam", "gateway"))
    events, summary, said = replay(tmp_path / "log")
    assert (events, summary["unfollowed"]) == ([], 4)
    assert "skipped 4 lines that look like sshd's: the tag is 'gateway'" in said


@pytest.mark.parametrize(
    ("old", "new", "cure"), [("\n", "\r", "convert them to LF"), (" ", "\xa0", "make them spaces")]
)
def test_replay_tells_of_what_an_editor_has_spoilt(replay, tmp_path, old, new, cure):
    text = (CASES / "month-ru.log").read_text("utf-8")
    (tmp_path / "log").write_bytes(text.replace(old, new).encode())
    assert cure in replay(tmp_path / "log")[2]


def outcomes(rules, address, user="root", times=5):
    assert not rules.problems
    ledger = Ledger(rules, live=False)
    return {ledger.judge(Event("failed", address, user), 0).outcome for _ in range(times)}


def test_a_huge_count_means_never():
    rules = config.load(str(CASES / "huge-count.rc"))
    assert "blocked" not in outcomes(rules, GUESSER, "backup", 1100)
    assert "blocked" in outcomes(rules, GUESSER)


def test_masks_and_several_networks_on_a_line():
    rules = config.load(str(CASES / "ignoreip.rc"))
    listed = [list(map(str, each.networks)) for each in rules.addresses]
    assert listed == [
        ["192.0.2.0/24"],
        ["192.0.2.1", "198.51.100.0/24"],
        ["192.0.2.1", "198.51.100.7"],
    ]
    for address in ("192.0.2.200", "198.51.100.7", "198.51.100.200"):
        assert outcomes(rules, address) == {"exempt"}


def test_several_entries_with_names_and_in_a_list_file(tmp_path):
    (tmp_path / "list").write_text("127.0.0.1/8 ::1, gate.example.org  # ours\n")
    rules = config.parse(
        f"SECTION IPPOLICY\n+{tmp_path}/list\n+ 2001:db8::/ffff:ffff:: localhost\n"
    )
    assert [([*map(str, each.networks)], [*each.names]) for each in rules.addresses] == [
        (["127.0.0.0/8", "::1"], ["gate.example.org"]),
        (["2001:db8::/32"], ["localhost"]),
    ]


@pytest.mark.parametrize(
    ("written", "words"),
    [
        ("192.0.2.0/255.0.255.0", "bad address"),
        ("192.0.2.0/0.0.0.255", "bad address"),
        ("192.0.2.0/ffff::", "bad address"),
        ("192.0.2.0 255.255.255.0", "a / before the mask"),
        ("192.0.2.1 the office", "a # before a remark"),
        ("192.0.2.1, 192.0.2.256", '"192.0.2.256"'),
        (",", "bad address"),
    ],
)
def test_what_could_mean_something_else_is_refused(written, words):
    (problem,) = config.parse(f"SECTION IPPOLICY\n+{written}\n").problems
    assert problem.error and words in problem.message
