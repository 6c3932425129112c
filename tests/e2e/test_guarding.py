"""The main job: a real ssh guesses, the kernel drops it, and everyone else is served."""

import pytest

from tests.lab import FRIEND, FRIEND6, GUESSER, GUESSER6, rulebook, wait_for

everywhere = pytest.mark.parametrize(
    ("firewall", "guesser", "friend", "target"),
    [
        pytest.param(firewall, *addresses, id=f"{firewall}-{family}")
        for firewall in ("nftables", "iptables")
        for family, addresses in (
            ("ipv4", (GUESSER, FRIEND, GUESSER)),
            ("ipv6", (GUESSER6, FRIEND6, "2001:db8:66::/64")),
        )
    ],
)


@everywhere
def test_third_failure_blocks_new_connections_alone(server, firewall, guesser, friend, target):
    daemon = server.start_filter(rulebook("2,10m = DEFAULT", firewall=firewall))
    session = server.session(guesser)
    assert server.guess(guesser, times=2) == 2
    assert server.reachable(guesser)
    server.guess(guesser)
    daemon.expect(f"blocked {target} for 10m: 3 failures")
    assert not server.reachable(guesser)
    assert server.login(friend)
    assert session.answers()
