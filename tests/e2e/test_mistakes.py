"""The shipped rulebook, with stock OpenSSH clients: a mistake costs nothing, an attack does."""

from pathlib import Path

import pytest

from sshdfilter.resources import resource
from sshdfilter.selftest.server import home_of
from tests.e2e.wrapper.versions import NEWEST, OLDEST, server_of
from tests.lab import FRIEND, GUESSER, PASSWORD, wait_for

SHIPPED = Path(resource("etc", "sshdfilterrc")).read_text()
QUIET = ["-F/dev/null", "-oStrictHostKeyChecking=no", "-oUserKnownHostsFile=/dev/null"]


class Newcomer:
    """A person at an address that has never logged in."""

    def __init__(self, lab, server=None):
        self.server = server or lab.server()
        self.daemon = self.server.start_filter(f"{SHIPPED}SECTION OPTIONS\ndebug=1\n")
        self.address = FRIEND
        lab.client.add_address(FRIEND)  # its only one, so also the source for other programs
        self.run = lab.client.run
        self.path = lab.client.path

    def refused_with(self, user, *options, **env):
        words = ["ssh", *QUIET, "-oBatchMode=yes", *options, "-l", user, self.server.ip4, "true"]
        done = self.run(*words, check=False, env=env)
        assert "Permission denied" in done.stderr or "Too many" in done.stderr, done.stderr

    def guesses(self, user, times):
        assert self.server.guess(self.address, user, times) == times

    def gets_in_after(self, events):
        """Once the filter has judged that many."""
        self.daemon.expect(f"event \\w+ from {self.address}", count=events)
        assert self.server.login(self.address)
        assert " blocked " not in self.daemon.output


@pytest.fixture
def user(lab):
    return Newcomer(lab)


def test_keyscan(user):
    for _ in range(3):
        assert "ssh-ed25519" in user.run("ssh-keyscan", "-T30", user.server.ip4).stdout
    user.gets_in_after(9)


@pytest.mark.parametrize("name", ["alice", "root"])
def test_copy_id_with_eight_keys_in_the_agent(user, name):
    keys = [user.server.new_key() for _ in range(8)]
    user.server.client.write("/run/askpass", f"#!/bin/sh\necho '{PASSWORD}'\n", 0o755)
    user.path("/run/home/.ssh").mkdir(parents=True)
    env = {
        "HOME": "/run/home",
        "SSH_AUTH_SOCK": user.server.agent(keys),
        "SSH_ASKPASS": "/run/askpass",
        "SSH_ASKPASS_REQUIRE": "force",
    }
    # The last connection offers all eight too, so sshd hangs up before it asks for the password.
    user.run("ssh-copy-id", *QUIET[1:], f"{name}@{user.server.ip4}", env=env, check=False)
    user.gets_in_after(8)


def test_an_agent_with_eight_keys_and_none_right(user):
    agent = user.server.agent([user.server.new_key() for _ in range(8)])
    for _ in range(4):
        user.refused_with("alice", SSH_AUTH_SOCK=agent)
    user.gets_in_after(4)


def test_giving_up_at_the_prompt_four_times(user):
    for _ in range(4):
        ssh = user.server.ssh(user.address)
        assert ssh.prompted()
        ssh.close()
    user.gets_in_after(4)


@pytest.mark.parametrize(
    "name", ["jane.roe", "alice@example.org", "CORP\\jane", "jane roe", "josé"]
)
def test_one_try_under_an_odd_name(user, name):
    user.guesses(name, 3)
    user.gets_in_after(4)  # the name, and then each password


def test_a_monitor(user):
    for _ in range(12):
        user.run("nc", "-z", user.server.ip4, "22")
    # As Ansible's wait_for does.
    with user.server.connect(user.address) as link:
        assert link.recv(256).startswith(b"SSH-")
    user.gets_in_after(13)


def test_the_usual_names_of_a_cloud_host(user):
    key = user.server.new_key()
    for name in ("root", "ubuntu", "ec2-user", "admin"):
        user.refused_with(name, "-i", key)
    user.gets_in_after(4)


@pytest.mark.parametrize(("name", "events"), [("alice", 4), ("alcie", 6)])
def test_four_wrong_passwords(user, name, events):
    user.guesses(name, 4)
    user.gets_in_after(events)


@pytest.mark.parametrize("known", [False, True])
def test_a_script_with_a_stale_key_or_an_expired_certificate(user, known):
    server = user.server
    stale, certified, authority = (server.new_key() for _ in range(3))
    user.run("ssh-keygen", "-s", authority, "-Ijob", "-nbob", "-V-2d:-1d", f"{certified}.pub")
    trusted = f"cert-authority {user.path(f'{authority}.pub').read_text()}"
    server.write(f"{home_of('bob')}/.ssh/authorized_keys", trusted)
    assert not known or server.login(user.address)
    for key in (stale, certified) * 11:
        user.refused_with("bob", "-i", key)
    user.daemon.expect("expired")
    user.gets_in_after(22 + known)


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("pam", [True, False])
@pytest.mark.parametrize("version", [OLDEST, NEWEST])
def test_a_script_with_a_stale_key_and_neither_a_terminal_nor_batch_mode(lab, version, pam, known):
    user = Newcomer(lab, server_of(lab, version, "KbdInteractiveAuthentication no\n", pam=pam))
    stale, runs = user.server.new_key(), 8 if known else 3
    assert not known or user.server.login(user.address)
    for _ in range(runs):
        words = ["setsid", "-w", "ssh", *QUIET, "-i", stale, f"bob@{user.server.ip4}", "true"]
        assert user.run(*words, check=False).stderr.count("Permission denied") == 3
    user.daemon.expect("Failed password for bob", count=2 * runs)  # the log stays as it was
    user.gets_in_after(runs + known)
    assert user.server.json("status")["events"]["failed"] == runs


def test_bait_is_a_name_without_an_account(lab):
    server = lab.server("DenyUsers postgres")
    accounts = "oracle:x:2001:2001::/:/bin/sh\npostgres:x:2002:2002::/:/bin/sh\n"
    server.write("/etc/passwd", server.read("/etc/passwd") + accounts + "ftp:x:3:3::/:/gone\n")
    daemon = server.start_filter(SHIPPED)
    for number, name in enumerate(("oracle", "postgres", "ftp")):
        assert server.guess(f"203.0.113.{number + 1}", name, 2) == 2
    server.guess(GUESSER, "ubnt")
    daemon.expect(f"blocked {GUESSER} for 7d: it tried 'ubnt'")
    assert [row["address"] for row in server.json("list")] == [GUESSER]


def test_a_known_address_gets_20_passwords_and_all_say_why_it_was_blocked(server):
    options = "SECTION OPTIONS\nmail='cat >/run/letter.new; mv /run/letter.new /run/letter'\n"
    daemon = server.start_filter(SHIPPED + options)
    assert server.login(FRIEND)
    assert server.guess(FRIEND, "bob", 20) == 20
    assert server.login(FRIEND)
    server.guess(FRIEND, "bob")
    why = daemon.expect(rf"blocked {FRIEND} for 10m: (it sent 21 wrong passwords for 'bob'.*) \(")[
        1
    ]
    assert why in server.sshdfilter("explain", FRIEND).stdout
    wait_for(server.path("/run/letter").exists, "the alert")
    assert why in server.read("/run/letter")


@pytest.mark.parametrize("firewall", ["nftables", "iptables"])
@pytest.mark.parametrize(
    ("network", "member"),
    [("203.0.113.0/24", "203.0.113.{}"), ("2001:db8:5::/48", "2001:db8:5:{}::1")],
)
def test_a_network_that_takes_turns_is_blocked_around_its_friends(
    server, firewall, network, member
):
    known, exempt, stranger, *guessers = map(member.format, range(1, 8))
    rules = (
        SHIPPED.replace("31/7d,", "3/7d,") + f"+{exempt}\nSECTION OPTIONS\nfirewall={firewall}\n"
    )
    daemon = server.start_filter(rules)
    assert server.login(known)
    waiting = server.ssh(known)
    assert waiting.prompted()
    for source in guessers:
        server.guess(source)
    daemon.expect(f"blocked {network} for 1d: this network sent 4 wrong passwords")
    assert waiting.login()
    for _ in range(2):
        assert not server.reachable(stranger)
        assert server.login(known) and server.login(exempt)
        daemon.stop()
        daemon = server.start_filter()
    server.sshdfilter("unblock", network)
    assert server.reachable(stranger)
