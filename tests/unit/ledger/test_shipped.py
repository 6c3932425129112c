"""What the shipped rulebook promises, from sshd's messages to the decision."""

from contextlib import closing
from pathlib import Path
from random import Random

import pytest

from sshdfilter.config import parse
from sshdfilter.config.packs import recogniser_for
from sshdfilter.core.engine import Engine
from sshdfilter.core.events import Record
from sshdfilter.core.ledger import Ledger
from sshdfilter.resources import resource
from sshdfilter.state import database
from tests.lab import FRIEND, GUESSER
from tests.unit.ledger.rig import DAY, HOUR

SHIPPED = Path(resource("etc", "sshdfilterrc")).read_text()
ACCOUNTS = {"root", "alice", "bob"}


class Host:
    """A server whose firewall keeps blocked clients away."""

    def __init__(self, more="", accounts=()):
        config = parse(SHIPPED + more)
        self.ledger = Ledger(config, live=True, has_account=lambda name: name in accounts)
        self.engine = Engine(config, recogniser_for(config), self.ledger)
        self.now = self.pid = 0
        self.blocks = []
        self.passwords = []  # when each was tested

    def blocked(self, source=GUESSER):
        return bool(self.ledger.blocking(source, self.now))

    def wait(self, seconds):
        self.now += seconds
        self.ledger.blocks.expire(self.now)

    def connect(self, source, messages, cut=True):
        """Says whether the connection ran to its end."""
        self.pid += 1
        peer = f"{source} port {1024 + self.pid % 60000}"
        for message in messages:
            if cut and self.blocked(source):
                return False
            self.passwords += [self.now] * message.startswith("Failed password")
            record = Record(message.format(peer, source), self.pid)
            for _, decision, _ in self.engine.take(record, self.now):
                self.blocks += [decision] * (decision.outcome == "blocked")
        return True

    def fail(self, user, passwords=0, source=GUESSER, **options):
        known = user in ACCOUNTS
        named = user if known else f"invalid user {user}"
        messages = [] if known else [f"Invalid user {user} from {{}}"]
        messages += [f"Failed password for {named} from {{}} ssh2"] * passwords
        messages.append(
            f"Connection closed by {'authenticating user ' * known}{named} {{}} [preauth]"
        )
        return self.connect(source, messages, **options)

    def probe(self, source=GUESSER):
        return self.connect(source, ["Did not receive identification string from {}"])

    def login(self, user="alice", source=GUESSER):
        return self.connect(source, [f"Accepted password for {user} from {{}} ssh2"])

    def until_blocked(self, attempt, every=1):
        """How many attempts that took, and the block's length; then waits it out."""
        made, before = 0, len(self.blocks)
        while len(self.blocks) == before:
            assert made < 100
            self.wait(every)
            attempt()
            made += 1
        seconds = self.blocks[-1].block.seconds
        self.wait(seconds)
        return made, seconds

    def most_passwords_in(self, span):
        times = self.passwords
        return max(sum(first <= t <= first + span for t in times) for first in set(times))


@pytest.mark.parametrize(("user", "first"), [("alice", 6), ("alcie", 6), ("root", 4)])
@pytest.mark.parametrize("every", [1, 11 * 60, 2 * DAY])
def test_a_mistake_costs_minutes_and_an_attack_months(user, first, every):
    host = Host()
    found = [host.until_blocked(lambda: host.fail(user, 1), every) for _ in range(5)]
    assert found == [(first, 600), (2, 9600), (2, 153600), (2, 2457600), (2, 90 * DAY)]


@pytest.mark.parametrize("seed", range(30))
def test_one_address_gets_at_most_30_passwords_in_30_days(seed):
    """Even with four more connections under way at each block, and whatever else it sends."""
    pick, host = Random(seed).choice, Host()
    names = pick([["alice"], ["root"], ["admin", "ubuntu", "pi"], ["x", "y", "z", "alice", "root"]])
    pauses = pick([[0], [660], [0, 0, 0, HOUR], [0, 0, 0, 0, 7 * DAY], [0, 0, 0, 0, 30 * DAY]])
    while host.now < 100 * DAY:
        if not host.blocked():
            pick([host.probe, lambda: host.fail(names[0]), lambda: None])()
        if not host.blocked():
            host.fail(pick(names), pick([1, 1, 3]))
            for _ in range(4 * host.blocked()):
                host.fail(pick(names), 1, cut=False)
        host.wait(
            pick(pauses) or max(host.ledger.blocks.rows.values(), default=[host.now])[0] - host.now
        )
    assert 4 <= host.most_passwords_in(30 * DAY) <= 30


@pytest.mark.parametrize("other", [Host.probe, lambda host: host.fail("bob")])
def test_a_block_that_does_not_grow_clears_no_passwords_and_lengthens_no_block(other):
    host = Host()
    host.fail("alice", 5)
    assert {host.until_blocked(lambda: other(host))[1] for _ in range(3)} == {600}
    assert host.until_blocked(lambda: host.fail("alice", 1)) == (1, 600)


def test_passwords_sent_as_a_lesser_block_lands_are_counted():
    host = Host()
    for _ in range(2):
        while host.probe():
            pass
        host.fail("alice", 4, cut=False)
        host.wait(600)
    assert host.blocks[-1].block.reason.startswith("it sent 6 wrong passwords")


def members(six):
    return [f"2001:db8:5:{n:x}::1" if six else f"203.0.113.{n}" for n in range(1, 255)]


@pytest.mark.parametrize("six", [False, True])
@pytest.mark.parametrize(("width", "user"), [(254, "root"), (254, "admin"), (31, "alice")])
def test_a_network_gets_at_most_300_passwords_a_day(six, width, user):
    host = Host()
    for turn in range(3000):
        host.fail(user, 1, members(six)[turn % width])
        host.wait(60)
    assert 32 <= host.most_passwords_in(DAY) <= 300
    network = "2001:db8:5::/48" if six else "203.0.113.0/24"
    assert network in [each.target for each in host.blocks]


@pytest.mark.parametrize("six", [False, True])
def test_the_32nd_member_blocks_a_network_but_for_those_known_there(six):
    known, exempt, forgetful, stranger, *guessers = members(six)
    host = Host(f"+{exempt}\n")
    host.login(source=known)
    host.fail("alice", 1, known)
    host.fail("alice", 1, forgetful)
    host.login(source=forgetful)
    for source in guessers[32:]:
        host.fail("alice", 0, source)
    for source in guessers[:32]:
        assert not host.blocked(stranger)
        host.fail("alice", 1, source)
    assert [host.blocked(each) for each in (stranger, known, exempt, forgetful)] == [1, 0, 0, 0]
    assert (
        host.blocks[0].block.reason
        == "this network sent 32 wrong passwords from 32 of its addresses"
    )
    assert host.until_blocked(lambda: host.fail("alice", 1, known)) == (20, 600)


def test_a_known_address_is_blocked_only_by_21_wrong_passwords_and_briefly():
    host = Host()
    host.login()
    for user in ("root", "oracle", "a;b", "bob", "x", "y") * 40:
        assert host.fail(user) and host.probe()
    assert host.blocks == []
    for user in ("bob", "oracle", "root"):
        assert host.until_blocked(lambda user=user: host.fail(user, 1), HOUR) == (21, 600)
        assert f"'{user}'; people log in from there" in host.blocks[-1].block.reason


@pytest.mark.parametrize("every", [3, 60, HOUR])
def test_a_monitor_and_a_script_with_a_stale_key_are_never_blocked(every):
    host = Host()
    for _ in range(300):
        assert host.probe() and host.fail("alice") and host.login(source=FRIEND)
        host.wait(every)
    assert host.blocks == []


@pytest.mark.parametrize("user", ["root", "gone"])
def test_one_name_without_a_password_never_costs_more_than_an_hour(user):
    host = Host()
    found = [host.until_blocked(lambda: host.fail(user), 60) for _ in range(3)]
    assert found == [(6, HOUR), (2, HOUR), (2, HOUR)]


def test_a_fixed_line_neither_adds_to_nor_clears_another_count():
    host = Host()

    def both():
        host.fail("alice")
        host.wait(60)
        host.fail("root")

    assert host.until_blocked(both, HOUR) == (6, HOUR)


def test_a_burst_without_passwords_counts_once_up_to_its_tenth():
    host = Host()
    assert host.until_blocked(lambda: host.fail("root")) == (15, HOUR)


def test_two_names_without_a_password_escalate():
    host, names = Host(), iter(["root", "admin"] * 9)
    found = [host.until_blocked(lambda: host.fail(next(names)), 60) for _ in range(2)]
    assert found == [(6, HOUR), (2, 16 * HOUR)]


def test_the_third_name_convicts_but_a_cloud_images_names_do_not_count():
    host = Host()
    for user in ("jane", "root", "ubuntu", "ec2-user", "admin", "debian", "centos", "jane"):
        host.fail(user)
    assert host.blocks == []
    host.fail("john")
    assert (
        host.blocks[0].block.reason
        == "it tried 3 names ('root', 'jane' and 'john'), and 2 are allowed"
    )


def test_a_name_that_exists_is_never_bait():
    host = Host(accounts={"postgres"})
    host.fail("postgres", 1)
    denied = "User oracle from {1} not allowed because listed in DenyUsers"
    host.connect(GUESSER, [denied, "Failed password for invalid user oracle from {} ssh2"])
    assert host.blocks == []
    host.fail("oracle", source=FRIEND)
    assert [(each.target, each.block.seconds) for each in host.blocks] == [(FRIEND, 7 * DAY)]


@pytest.mark.parametrize(
    ("attempt", "sentence"),
    [
        (("alice", 1), "it sent 6 wrong passwords for 'alice', and 5 are allowed"),
        (
            ("a\x1b", 1),
            "it sent 6 wrong passwords for the unknown user 'a\\x1b', and 5 are allowed",
        ),
        (("ubnt",), "it tried 'ubnt', a name that guessers try and that has no account here"),
        (
            ("root",),
            "it connected 15 times as 'root' with no password and no key that was accepted",
        ),
        ((), "it opened 21 connections within 1m without speaking SSH"),
    ],
)
def test_the_reason_is_a_sentence(attempt, sentence):
    host = Host()
    host.until_blocked(lambda: host.fail(*attempt) if attempt else host.probe())
    assert host.blocks[0].block.reason == sentence


def test_a_line_with_0_or_never_does_not_wait_for_a_password():
    host = Host("SECTION USERPOLICY\nnever = '^gone$'\n0,1h = '^bob$'\n")
    for _ in range(50):
        assert host.fail("gone")
    assert host.until_blocked(lambda: host.fail("bob")) == (1, HOUR)


def test_every_count_survives_a_restart(tmp_path):
    host, later = Host(), Host()
    with closing(database.connect(str(tmp_path / "state"))) as db:
        database.load(db, host.ledger)
        assert host.fail("root") and host.fail("admin") and host.fail("alice", 2) and host.probe()
        database.save(db, [{"rows": database.changes(host.ledger)}])
        database.load(db, later.ledger, only=[GUESSER])
    for name in ("counts", "separate_counts", "network_counts"):
        assert later.ledger.tables[name].rows == host.ledger.tables[name].rows != {}
