"""Which of the journal's entries are believed."""

import pytest

from sshdfilter.core.events import Record
from sshdfilter.sources.journal import Query, parse_entry
from sshdfilter.sources.reading import reading_of

SAID = "Failed password for root from 192.0.2.9 port 4000 ssh2"
SSHDS = {
    "_UID": "0",
    "_PID": "7",
    "_EXE": "/usr/sbin/sshd",
    "_TRANSPORT": "syslog",
    "SYSLOG_IDENTIFIER": "sshd",
    "MESSAGE": SAID,
}
DROPBEAR = {"_TRANSPORT": "stdout", "SYSLOG_IDENTIFIER": "dropbear"}
PYTHON = {"_EXE": "/usr/bin/python3.11", "SYSLOG_PID": "8"}
DOCKER = {"_EXE": "/usr/bin/dockerd", "_TRANSPORT": "journal", "CONTAINER_NAME": "sftp"}


def read(fields, logsource="journal", **how):
    causes = []
    reading = reading_of("sshd", on_lookalike=lambda cause, pid: causes.append(cause), **how)
    return Query(logsource, reading).record_of({**SSHDS, **fields}), causes


@pytest.mark.parametrize(
    ("fields", "record"),
    [
        ({}, Record(SAID, 7)),
        ({"_EXE": None}, Record(SAID, 7)),
        ({"_EXE": "/usr/lib/openssh/sshd-session (deleted)"}, Record(SAID, 7)),
        ({"_EXE": "/usr/sbin/sshd.pam", "SYSLOG_IDENTIFIER": "sshd.pam"}, Record(SAID, 7)),
        ({"SYSLOG_PID": "8"}, Record(SAID, 8)),
        ({**PYTHON, "_CMDLINE": "python3 -m sshdfilter -D"}, Record(SAID, 8)),
        ({"SYSLOG_RAW": f"<38>sshd: {SAID}  \n"}, Record(SAID, 7)),
        ({"SYSLOG_RAW": f"<38>sshd: {SAID:500}\n"}, Record(f"{SAID:500}", 7)),
        ({"MESSAGE": [122, 255]}, Record(r"z\xff", 7)),
        ({**DROPBEAR, "MESSAGE": "[9] Dec 21 07:00:00 said"}, Record("said", 9)),
    ],
)
def test_the_servers_own(fields, record):
    assert read(fields) == (record, [])


@pytest.mark.parametrize(
    "fields",
    [
        {"_UID": "1000"},
        {"_UID": None},
        {"_UID": ["0", "1000"]},
        {"_TRANSPORT": "stdout", "MESSAGE": "[9] Dec 21 07:00:00 said"},
        {"MESSAGE": None},
        {"MESSAGE": ["one", "two"]},
        {"MESSAGE": [300]},
        {"SYSLOG_IDENTIFIER": "sudo", "MESSAGE": f"alice : COMMAND=echo {SAID}"},
    ],
)
def test_passed_over_without_a_word(fields):
    assert read(fields) == (None, [])


@pytest.mark.parametrize(
    ("fields", "cure"),
    [
        ({"_TRANSPORT": "stdout"}, "drop its -e"),
        (DROPBEAR, "drop its -e"),
        (DOCKER, "logsource='journal:sftp'"),
        ({**DOCKER, "_EXE": None, "_TRANSPORT": "syslog"}, "logsource='journal:sftp'"),
        ({"_EXE": "/usr/bin/dockerd"}, "a container"),
        ({"_EXE": None, "_COMM": "conmon"}, "a container"),
        ({**DROPBEAR, "_EXE": "/usr/bin/conmon"}, "a container"),
        ({"_SYSTEMD_CGROUP": "/system.slice/docker-0123abcd.scope"}, "a container"),
        ({"_SYSTEMD_CGROUP": "/lxc.payload.guest/system.slice/ssh.service"}, "a container"),
        ({"_TRANSPORT": "journal"}, "log to syslog itself"),
        ({"_EXE": "/usr/bin/socat"}, "'socat'"),
        ({**PYTHON, "_CMDLINE": "python3 /usr/bin/supervisord"}, "'python3.11'"),
        ({"SYSLOG_IDENTIFIER": "sshd-public"}, "'sshd-public'"),
    ],
)
def test_skipped_with_the_cause(fields, cure):
    record, (cause,) = read(fields)
    assert record is None and cure in cause


def test_a_container_is_read_when_it_is_named():
    entry = {**DOCKER, "SYSLOG_IDENTIFIER": "0123abcd", "MESSAGE": list(f"{SAID}\r".encode())}
    assert read(entry, "journal:sftp")[0] == Record(SAID)
    assert read(entry, "journal:web")[0] is None
    assert read({**entry, "_UID": "1000"}, "journal:sftp")[0] is None


def test_logpid_goes_by_the_senders_pid_also_into_a_container():
    inside = {"_SYSTEMD_CGROUP": "/machine.slice/libpod-0123.scope", "SYSLOG_PID": "8"}
    assert read(inside, accepts=lambda pid: pid == 7)[0] == Record(SAID, 8)
    assert read(inside, accepts=lambda pid: pid == 8) == (None, [])


@pytest.mark.parametrize("text", ["", "-- No entries --", "[]", "{}", '{"__CURSOR": 1}'])
def test_what_is_no_entry(text):
    assert parse_entry(text) is None
