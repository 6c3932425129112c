"""What an administrator keeps when the filter takes sshd's place."""

import signal
import socket
import struct

import pytest

from sshdfilter.selftest.server import SSHD_CONFIG
from sshdfilter.wrapper import key_commands
from tests.e2e.wrapper.versions import NEWEST, OLDEST, server_of, settled
from tests.lab import FRIEND, GUESSER, rulebook, wait_for

STRICT = rulebook("0,10m = DEFAULT")
COMMAND = "/etc/ssh/bin/100%keys"


def with_key_command(lab, settings):
    server = lab.server(f"AuthorizedKeysCommandUser nobody\n{settings}")
    key = server.new_key()
    public = server.client.path(f"{key}.pub").read_text()
    server.write(COMMAND, f"#!/bin/sh -e\necho $1 > /dev/stderr\necho '{public}'\n", 0o755)
    return server, key


def test_a_key_command_works_when_the_filter_is_dead_and_only_while_it_is_safe(lab):
    server, key = with_key_command(lab, f"AuthorizedKeysCommand {COMMAND}")
    daemon = server.start_filter(rulebook("99,10m = DEFAULT"))
    options = {"keys": [key], "options": ["PreferredAuthentications=publickey"]}
    server.run("chmod", "g+w", COMMAND, "/etc/ssh/bin")  # Debian's sshd allows root's group that
    for change, undo in (
        (f"chgrp nogroup {COMMAND}", f"chgrp root {COMMAND}"),
        (f"chown bob {COMMAND}", f"chown root {COMMAND}"),
        ("chmod o+w /etc/ssh/bin", "chmod o-w /etc/ssh/bin"),
    ):
        server.run(*change.split())
        assert not server.login(FRIEND, **options)
        server.run(*undo.split())
    daemon.expect("error: Unsafe key command", 3)
    daemon.signal(signal.SIGKILL)
    daemon.wait()
    assert server.login(FRIEND, **options)


def test_roots_group_may_not_write_a_key_command_if_it_has_another_member(lab):
    server, key = with_key_command(lab, f"AuthorizedKeysCommand {COMMAND}")
    server.run("chmod", "g+w", COMMAND)
    server.write("/etc/group", "root:x:0:bob\n")
    daemon = server.start_filter(STRICT)
    assert not server.login(FRIEND, keys=[key], options=["PreferredAuthentications=publickey"])
    daemon.expect("error: Unsafe key command")


@pytest.mark.parametrize("version", [OLDEST, NEWEST])
def test_key_commands_get_the_arguments_that_a_plain_sshd_gives(lab, version):
    users = "AuthorizedKeysCommandUser nobody\nAuthorizedPrincipalsCommandUser nobody"
    server = server_of(lab, version, f"{users}\nTrustedUserCAKeys /etc/ssh/ca.pub")
    ca, key = server.new_key(), server.new_key()
    server.client.run("ssh-keygen", "-qs", ca, "-I", "$(id) `id` '", "-nstaff", key)
    server.write("/etc/ssh/ca.pub", server.client.path(f"{ca}.pub").read_text())
    script = '#!/bin/sh -e\necho > /dev/stderr\n(IFS="|"; echo "$*") >> /run/given\n'
    server.write("/etc/ssh/a b", script, 0o755)
    rest, daemon = server.read(SSHD_CONFIG), server.start_filter(rulebook("99,10m = DEFAULT"))
    cases = {
        'KeysCommand /etc/ssh/"a b"': "alice",
        'KeysCommand /etc/ssh/a\\ b "x\\"  y" z\xa0z %%': 'x"  y|z\xa0z|%',
        "PrincipalsCommand /etc/ssh/a\\ b": "",
        "PrincipalsCommand /etc/ssh/a\\ b %i": "$(id) `id` '",
    }
    for reloads, (line, given) in enumerate(cases.items(), 1):
        server.write("/run/given", "", 0o666)
        server.write(SSHD_CONFIG, f"Authorized{line}\n{rest}")
        daemon.signal(signal.SIGHUP)
        daemon.expect("Server listening", 2 + 2 * reloads)
        server.login(FRIEND, keys=[key], options=["PreferredAuthentications=publickey"])
        assert set(server.read("/run/given").splitlines()) == {given}


def test_a_restart_replaces_a_socket_that_a_key_command_has_shut_down(lab):
    server, key = with_key_command(lab, f"Match User bob\nAuthorizedKeysCommand {COMMAND}")
    script = "#!/usr/bin/python3\nimport socket\nsocket.socket(fileno=2).shutdown(socket.SHUT_WR)"
    server.write(COMMAND, script, 0o755)
    first = server.start_filter(rulebook("1,10m = DEFAULT"))
    session = server.session(FRIEND, "bob", keys=[key, server.new_key("bob")])
    first.stop()
    assert "Accepted" not in first.output
    second = server.start_filter()
    server.guess(GUESSER, times=2)
    second.expect(f"blocked {GUESSER}")
    assert session.answers()


def test_a_key_command_in_a_match_block_is_reported_and_the_advice_works(lab):
    server, key = with_key_command(lab, "Include /etc/ssh/*.conf")
    setting = "Match User alice\n  AuthorizedKeysCommand {}\n"
    server.write("/etc/ssh/a.conf", setting.format(COMMAND))
    daemon = server.start_filter(STRICT)
    (warning,) = server.json("status")["warnings"]
    assert warning.startswith("/etc/ssh/a.conf:2: ") and warning.endswith(key_commands.BY_HAND)
    assert warning in server.sshdfilter("check", check=False).stdout

    by_hand = key_commands.BY_HAND.replace("COMMAND", COMMAND.replace("%", "%%"))
    server.write("/etc/ssh/a.conf", setting.format(by_hand))
    daemon.signal(signal.SIGHUP)
    daemon.expect("Server listening", 4)
    assert server.login(FRIEND, keys=[key])
    assert not server.json("status")["warnings"]


def test_records_are_sent_in_their_writers_name(server):
    with server.cleanup.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)) as log:
        log.setsockopt(socket.SOL_SOCKET, socket.SO_PASSCRED, 1)
        log.settimeout(30)
        log.bind(str(server.path("/dev/log")))
        server.write("/etc/sshdfilterrc", STRICT)
        server.sshdfilter()
        server.session(FRIEND)
        while True:
            data, [(_, _, credentials)], _, _ = log.recvmsg(4096, 64)
            if b"Accepted" in data:
                break
    with open(f"/proc/{struct.unpack('iII', credentials)[0]}/status") as file:
        status = dict(line.split(":", 1) for line in file)
    assert status["Name"].strip() == "sshd"
    assert f" sshd[{status['NSpid'].split()[-1]}]: ".encode() in data


@pytest.mark.parametrize(
    ("version", "number"), [(OLDEST, signal.SIGKILL), (NEWEST, signal.SIGTERM)]
)
def test_open_connections_are_logged_and_counted_across_a_restart(lab, version, number):
    server = server_of(lab, version)
    first = server.start_filter(rulebook("1,10m = DEFAULT"))
    session, guesser = server.session(FRIEND), server.ssh(GUESSER)
    assert guesser.prompted()
    first.signal(number)
    first.wait()
    assert guesser.guess()

    second = server.start_filter()
    second.expect(f"Failed password for alice from {GUESSER}")
    guesser.offer("wrong")
    second.expect(f"blocked {GUESSER}")
    session.logout()
    second.expect(f"Disconnected from user alice {FRIEND}")


def test_a_connection_that_cannot_be_heard_is_ended_unless_it_has_logged_in(server):
    # As the filter of an older version has left it.
    ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    with ours, theirs:
        old = server.start("sh", "-c", "exec /usr/sbin/sshd -D -e 2>&0", stdin=theirs)
        wait_for(lambda: server.reachable(FRIEND), "sshd to listen")
        session, guesser = server.session(FRIEND), server.ssh(GUESSER)
        assert guesser.prompted()
        old.stop()
    server.start_filter(STRICT).expect("ended 1 connection")
    wait_for(lambda: not server.connections(GUESSER), "the connection to end")
    assert session.answers()


def test_sshds_own_penalties_spare_the_exempt_and_end_with_unblock(lab):
    server = server_of(lab, NEWEST, "PerSourcePenalties authfail:60", penalties=True)
    by_pattern = "198.51.100.11"
    rules = rulebook("99,10m = DEFAULT", ip=[f"+{FRIEND}/32", r"+'\.11$'"])
    daemon = server.start_filter(rules)

    def fail(source):
        server.guess(source)
        settled(server)

    fail(FRIEND)
    assert server.login(FRIEND)

    fail(by_pattern)
    daemon.expect("Server listening", 4)
    fail(by_pattern)
    assert server.login(by_pattern)

    for command in ("unblock", "allow"):
        fail(GUESSER)
        assert not server.login(GUESSER)
        assert "PerSourcePenalties" in server.sshdfilter(command, GUESSER, check=False).stdout
        assert server.login(GUESSER)
    fail(GUESSER)
    assert server.login(GUESSER)


def test_lifting_a_penalty_does_not_put_an_edit_of_sshd_config_in_force(lab):
    server = server_of(lab, NEWEST, penalties=True)
    server.start_filter(STRICT)
    server.write(SSHD_CONFIG, f"DenyUsers alice\n{server.read(SSHD_CONFIG)}")
    assert "reload sshd" in server.sshdfilter("allow", GUESSER).stdout
    assert server.login(FRIEND)
