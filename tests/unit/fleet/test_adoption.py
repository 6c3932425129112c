"""Which of the fleet's blocks a host takes."""

from contextlib import closing
from unittest.mock import Mock

import pytest

from sshdfilter import config
from sshdfilter.core.tables import RULE, Block, Visits
from sshdfilter.daemon.blocker import Blocker, Hooks
from sshdfilter.fleet.adoption import Adoption, Verdict
from sshdfilter.system.loop import Loop
from sshdfilter.text import FOREVER


class Host:
    def __init__(self, options=""):
        self.loop = Loop()
        self.close = self.loop.close
        rules = config.parse(f"{options}\nSECTION USERPOLICY\n20,10m = TRUSTED\n")
        self.blocker = Blocker(self.loop, Mock(), rules, Hooks())
        self.ledger, self.adoption = self.blocker.ledger, Adoption(self.blocker)

    def log_in(self, target, connections=10):
        self.ledger.logins.put(target, Visits(FOREVER, connections, 0), 0)

    def takes(self, target):
        return self.adoption.apply(Verdict(target, self.blocker.clock.now() + 600, "a", ""), False)


@pytest.mark.parametrize(
    ("options", "trusted", "refused", "taken"),
    [
        ("", "192.0.2.9", "192.0.2.0/24", "192.0.2.10"),
        ("ip4prefix=16", "10.1.0.0/16", "10.1.200.0/24", "10.2.0.1"),
        ("", "2001:db8::/64", "2001:db8::7", "2001:db8:1::/64"),
        ("ip6prefix=128", "2001:db8::7", "2001:db8::/64", "2001:db8::8"),
    ],
)
def test_trust_wins_at_any_width(options, trusted, refused, taken):
    with closing(Host(options)) as host:
        host.log_in("203.0.113.1")
        assert host.takes("198.51.100.1")
        host.log_in(trusted)
        host.log_in("203.0.113.1")
        assert not host.takes(refused)
        assert host.takes(taken)


def test_one_login_is_not_trust():
    with closing(Host()) as host:
        host.log_in("192.0.2.9", connections=1)
        assert host.takes("192.0.2.9")


@pytest.mark.parametrize(
    ("options", "cap", "room"),
    [("", 5, 4), ("firewalladd='a $idx $ip'\nfirewalldel='d $idx'\nipfwmin=1\nipfwmax=6", 99, 2)],
)
def test_a_flood_pushes_none_of_our_own_blocks_out(options, cap, room):
    with closing(Host(options)) as host:
        host.ledger.blocks.cap = cap
        host.ledger.blocks.put("192.0.2.9", Block(FOREVER, FOREVER, RULE, "", ""), 0)
        assert sum(host.takes(f"10.0.0.{n}") for n in range(20)) == room
        assert "192.0.2.9" in host.ledger.blocks.rows
