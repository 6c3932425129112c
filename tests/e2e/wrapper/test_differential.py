"""One script of clients against a plain and a wrapped sshd: the same outcomes, the same log."""

import json
import re
import socket
import struct
from collections import Counter
from contextlib import suppress

import paramiko
import pytest
from paramiko.common import cMSG_USERAUTH_REQUEST

from tests.e2e.wrapper.versions import NEWEST, OLDEST, server_of, settled
from tests.lab import FRIEND, rulebook, wait_for

SETTINGS = """SyslogFacility LOCAL3
KbdInteractiveAuthentication yes
MaxAuthTries 4
DenyUsers john.doe
TrustedUserCAKeys /etc/ssh/ca.pub
AuthorizedPrincipalsCommand /etc/ssh/principals "two words" %u
AuthorizedPrincipalsCommandUser root
AuthorizedKeysCommand /etc/ssh/keys
AuthorizedKeysCommandUser nobody
Subsystem sftp internal-sftp
"""
KEYS = """#!/bin/sh -e
echo looking > /dev/stderr
printf 'Failed password for root from 192.0.2.77 port 5 ssh2\\r\\n' >&2
[ "$*" != root ] || exit 3
[ "$*" != bob ] || echo '{}'
"""
PRINCIPALS = """#!/bin/sh -e
echo looking > /dev/stderr
[ "$1" = 'two words' ] && echo "staff-$2"
"""
PAM = """auth required pam_unix.so nodelay
account required pam_unix.so
session required pam_unix.so
"""
QUIETLY = ["-F/dev/null", "-oStrictHostKeyChecking=no", "-oUserKnownHostsFile=/dev/null"]
RULES = ("DEFAULT", "INVALID", "DIRTY", "NOID")
# Whether sshd gets to close a session before the client leaves is a race.
UNCOMPARED = re.compile(r" sshdfilt\[|: Close session: ")
LAST = "198.51.100.99"


class Clients:
    """Each public method is one client, and returns how it fared."""

    def __init__(self, server):
        self._server, client = server, server.client
        self._key = server.new_key("alice")
        self._listed, self._wrong, self._good, self._old, ca = (server.new_key() for _ in range(5))
        for key, valid in ((self._good, "-1h:+1h"), (self._old, "-2h:-1h")):
            client.run("ssh-keygen", "-qs", ca, "-Iid", "-nstaff-alice", f"-V{valid}", key)
        server.write("/etc/ssh/ca.pub", client.path(f"{ca}.pub").read_text())
        server.write(
            "/etc/ssh/keys", KEYS.format(client.path(f"{self._listed}.pub").read_text()), 0o755
        )
        server.write("/etc/ssh/principals", PRINCIPALS, 0o755)
        client.add_address(FRIEND)

    def _run(self, program, key, user, *words, text=""):
        options = [*QUIETLY, "-oBatchMode=yes", "-oLogLevel=ERROR", f"-oBindAddress={FRIEND}"]
        target = f"{user}@{self._server.ip4}"
        done = self._server.client.run(
            program, *options, "-i", key, target, *words, check=False, input=text
        )
        return done.returncode, done.stdout, done.stderr

    def _ssh(self, key, user="alice"):
        return self._run("ssh", key, user, "echo out; echo err >&2; ls /proc/self/fd")

    def _typed(self, method, user="alice", wrong=0):
        options = [f"PreferredAuthentications={method}", "NumberOfPasswordPrompts=9"]
        ssh = self._server.ssh(FRIEND, user, options)
        fared = sum(ssh.offer("wrong") for _ in range(wrong)), ssh.login()
        ssh.logout() if fared[1] else ssh.close()
        return fared

    def _probe(self, sent, source=FRIEND):
        with self._server.connect(source) as link:
            greeting = link.recv(256)
            if sent is None:
                link.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                return greeting
            link.sendall(sent)
            with suppress(OSError):
                link.shutdown(socket.SHUT_WR)
                while link.recv(4096):
                    pass
        return greeting

    def key(self):
        return self._ssh(self._key)

    def certificate(self):
        return self._ssh(self._good)

    def key_command(self):
        return self._ssh(self._listed, "bob")

    def sftp(self):
        return self._run("sftp", self._key, "alice", text="pwd\n")

    def password(self):
        return self._typed("password", wrong=1)

    def keyboard_interactive(self):
        return self._typed("keyboard-interactive", wrong=2)

    def too_many_passwords(self):
        return self._typed("password", wrong=4)

    def wrong_key(self):
        return self._ssh(self._wrong)

    def expired_certificate(self):
        return self._ssh(self._old)

    def failing_key_command(self):
        return self._ssh(self._wrong, "root")

    def denied_user(self):
        return self._typed("keyboard-interactive", "john.doe")

    def odd_name_and_farewell(self):
        raw = self._server.raw(FRIEND)
        fared = raw.password("a\r\nb\t\\é\a" + "é" * 80)
        raw.disconnect("bye\r\n\\")
        return fared

    def request_cut_short(self):
        raw = self._server.raw(FRIEND)
        raw.password("alice")
        raw.transport._send_message(paramiko.Message(cMSG_USERAUTH_REQUEST + b"\0\0"))
        raw.transport.join(30)

    def no_common_cipher(self):
        return self._run("ssh", self._key, "alice", "-c", "3des-cbc")

    def forwarding_to_nowhere(self):
        return self._run("ssh", self._key, "alice", "-W", "127.0.0.1:1")

    def probes(self):
        sent = [b"", None, b"GET / HTTP/1.0\r\n", b"\x16\3\0\0", b"SSH-x\r\n", b"SSH-1.5-x\r\n"]
        return [self._probe(each) for each in sent]

    def _finish(self):
        self._probe(b"", LAST)


def visit(server, clients, start):
    syslog = server.syslog()
    start()
    outcomes = {}
    for name in (name for name in vars(Clients) if not name.startswith("_")):
        outcomes[name] = getattr(clients, name)()
        settled(server)
    clients._finish()
    syslog.expect(f"closed by {LAST}")
    syslog.stop()
    records = [line for line in syslog.output.splitlines() if not UNCOMPARED.search(line)]
    server.write("/var/log/auth.log", re.sub(r"(?m)^<\d+>(.{15})", r"\1 gate", syslog.output))
    return outcomes, Counter(map(comparable, records))


def comparable(record):
    """Without what differs between any two runs, and what docs/wrapper.md lists."""
    record = re.sub(r"(?<=>).{15} |(?<=port )\d+|(?<=\[)\d+(?=\]: )|(?<=pid )\d+", "", record)
    record = re.sub(r"sent \d+, received \d+", "", record)
    record = record.replace("Connection reset by", "Connection closed by")
    return re.sub(r"\[\](?=: (?:pam_|PAM ))", "", record)


@pytest.mark.parametrize(
    ("version", "level"), [(OLDEST, "INFO"), (NEWEST, "INFO"), (NEWEST, "VERBOSE")]
)
def test_outcomes_and_records_are_those_of_a_plain_sshd(lab, version, level):
    server = server_of(lab, version, f"LogLevel {level}\n{SETTINGS}")
    server.write("/etc/pam.d/sshd", PAM)
    clients = Clients(server)
    plain_outcomes, plain_records = visit(server, clients, lambda: server.start_sshd(syslog=True))
    settled(server)
    server.kill(server.pids("sshd")[0])
    wait_for(lambda: not server.pids("sshd"), "sshd to end")
    assert [plain_outcomes[name][0] for name in ("key", "certificate", "key_command", "sftp")] == [
        0
    ] * 4
    assert {record[:5] for record in plain_records} >= {"<155>", "<158>"}

    server.write("/etc/sshdfilterrc", rulebook(*(f"999,10m = {each}" for each in RULES)))
    outcomes, records = visit(server, clients, server.sshdfilter)
    assert outcomes == plain_outcomes
    assert records == plain_records, "\n".join(
        [
            *(f"- {each}" for each in plain_records - records),
            *(f"+ {each}" for each in records - plain_records),
        ]
    )
    status = server.json("status")
    assert (status["unrecognised"], status["errors"]) == (0, 0)
    replayed = server.sshdfilter("replay", "--json", "/var/log/auth.log").stdout.splitlines()[-1]
    live = Counter(status["events"])
    if (version, level) == (NEWEST, "INFO"):  # its log does not mark the two silent probes
        live["noid"] -= 2
    assert +Counter(json.loads(replayed)["kinds"]) == live
