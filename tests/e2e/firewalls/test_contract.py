"""What every back end must do."""

import socket

import pytest

from sshdfilter.text import FOREVER
from tests.e2e.firewalls import rigs
from tests.lab import FRIEND, FRIEND6, GUESSER, GUESSER6

every_back_end = pytest.mark.parametrize("kind", rigs.ALL, ids=lambda kind: kind.__name__)
NETWORK, NETWORK6 = "198.51.100.64/28", "2001:db8:66::/64"
YEARS = 12_288 * 3600 * 8


@every_back_end
def test_blocks_unblocks_and_leaves_the_firewall_as_it_was(driver, kind):
    run = driver(kind)
    rig, before = run.rig, run.rig.everything()
    assert run.start() == [None]
    for target, seconds in ((GUESSER, 600), (NETWORK, FOREVER), (NETWORK6, YEARS), (GUESSER, 900)):
        assert run.block(target, seconds) == [None]
    assert rig.held() == sorted([GUESSER, NETWORK, NETWORK6])
    assert run.unblock(GUESSER) == run.unblock(FRIEND6) == [None]
    assert rig.held() == sorted([NETWORK, NETWORK6])
    if rig.in_kernel:
        with socket.create_server(("", 22), family=socket.AF_INET6, dualstack_ipv6=True):
            let_in = map(rig.server.reachable, (GUESSER, GUESSER6, FRIEND, FRIEND6))
            assert list(let_in) == [False, False, True, True]
    assert run.stop() == [None]
    assert rig.everything() == before
    assert not [line for line in run.log if "are missing" in line]


@every_back_end
def test_restores_reconciles_and_repairs(driver, kind):
    run = driver(kind)
    rig, before = run.rig, run.rig.everything()
    run.blocks.update({GUESSER: 600, GUESSER6: FOREVER, FRIEND: 600})
    assert run.start() == [None]
    assert rig.held() == sorted(run.blocks)

    # As after kill -9, with one block ended meanwhile.
    del run.blocks[FRIEND]
    assert run.start() == [None]
    assert rig.held() == sorted(run.blocks)

    rig.wipe()
    assert rig.held() == []
    run.until(lambda: run.enforcer.idle and rig.held() == sorted(run.blocks), "the repair")

    # As a command does with no daemon.
    run.begin()
    assert run.outcomes(run.enforcer.attach, [22]) == run.unblock(GUESSER) == [None]
    assert rig.held() == [GUESSER6]
    assert run.stop() == [None]
    assert rig.everything() == before


@every_back_end
def test_a_failing_tool_is_reported_and_tried_again(driver, kind):
    run = driver(kind)
    rig = run.rig
    assert run.start() == [None]
    rig.fail()
    if kind is rigs.Nftables:
        rig.wipe()  # or netlink would do without the tool
    heard = run.block(GUESSER)
    why = "No such file or directory" if kind is rigs.Hosts else rigs.COMPLAINT
    assert why in heard[0]
    assert why in run.enforcer.fault
    rig.mend()
    run.until(lambda: heard[1:], "a retry")
    assert heard[1:] == [None]
    assert rig.held() == [GUESSER]
    assert run.enforcer.fault is None
