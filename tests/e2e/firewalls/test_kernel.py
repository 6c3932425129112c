"""nftables and iptables beyond the contract: time-outs, numbers, and other people's rules."""

import fcntl
import re
import socket

import pytest

from sshdfilter.firewalls import iptables
from sshdfilter.system.netlink.link import Link
from sshdfilter.system.netlink.nftables import SetEditor
from sshdfilter.text import FOREVER, LONGEST
from tests.e2e.firewalls import rigs
from tests.e2e.firewalls.rigs import Iptables, LegacyWithoutIpset, Nftables, NftablesWithoutNetlink
from tests.lab import FRIEND, GUESSER, GUESSER6, wait_for

both_ways = pytest.mark.parametrize("kind", [Nftables, NftablesWithoutNetlink])


def many(count, seconds=600):
    return {f"10.{n >> 16}.{n >> 8 & 255}.{n & 255}": seconds for n in range(count)}


@pytest.fixture
def datagrams(monkeypatch):
    """For each netlink datagram sent, how many messages stand between its BEGIN and END."""
    sent, send = [], Link.send
    monkeypatch.setattr(
        Link, "send", lambda link, all: (sent.append(len(all) - 2), send(link, all))
    )
    return sent


@both_ways
def test_time_outs_are_set_and_moved(driver, kind):
    run = driver(kind)
    run.start()
    for seconds, listed in ((600, 600), (LONGEST, LONGEST), (FOREVER, None), (90, 90)):
        assert run.block(GUESSER, seconds) + run.block(GUESSER6, seconds) == [None, None]
        assert run.rig.elements() == pytest.approx({GUESSER: listed, GUESSER6: listed}, abs=30)


@pytest.mark.parametrize("kind", [Nftables, Iptables])
def test_the_kernel_ends_a_block_with_no_one_watching(driver, kind):
    run = driver(kind)
    run.start()
    assert run.block(FRIEND) + run.block(GUESSER, 1) == [None, None]
    wait_for(lambda: run.rig.held() == [FRIEND], "the time-out")
    assert run.unblock(GUESSER) == [None]


def test_a_block_is_one_message_and_a_burst_one_datagram(driver, datagrams):
    run = driver(Nftables)
    run.start()
    run.rig.fail()  # no `nft` is needed from here on
    assert run.block(GUESSER) == [None]
    for target in many(1999):
        run.enforcer.block(target, 600)
    assert run.block(FRIEND) == [None]
    assert datagrams == [1, 2]
    assert run.rig.held() == sorted([GUESSER, FRIEND, *many(1999)])


def test_netlink_errors_are_not_lost(driver):
    run = driver(Nftables)
    run.start()
    editor = SetEditor("sshdfilter_SSHD")
    with pytest.raises(FileNotFoundError):
        editor.commit([(True, "v4_32", {GUESSER: 60}), (False, "v4_32", {FRIEND: 0})])
    assert run.rig.held() == []
    editor.commit([(True, "v4_32", {FRIEND: 60})])
    assert run.rig.elements() == {FRIEND: 60}
    editor.close()


@pytest.mark.parametrize(
    ("kind", "count"),
    [
        (Nftables, 100_000),
        (NftablesWithoutNetlink, 5000),
        (Iptables, 70_000),
        (rigs.StockCommands, 5000),
    ],
)
def test_very_many_blocks_come_back_in_a_few_commands(driver, kind, count, monkeypatch):
    run = driver(kind)
    run.blocks.update(many(count))
    started, command = [], iptables.Firewall.command
    monkeypatch.setattr(
        iptables.Firewall, "command", lambda *a, **k: started.append(a[1]) or command(*a, **k)
    )
    assert run.start() == [None]
    assert len(started) < 40

    def listed():
        return set(re.findall(r"\b10\.\d+\.\d+\.\d+", run.rig.sh("nft list ruleset; ipset save")))

    # While the kernel is still resizing a set, its listing repeats some elements and omits others.
    wait_for(lambda: listed() == set(run.blocks), "a listing of them all", timeout=120)


@pytest.mark.parametrize(
    "harm",
    [
        "flush table inet sshdfilter_SSHD",
        "flush set inet sshdfilter_SSHD v4_32",
        "add table inet sshdfilter_SSHD '{ flags dormant; }'",
    ],
)
@both_ways
def test_lesser_damage_is_repaired(driver, kind, harm):
    run = driver(kind)
    run.blocks[GUESSER] = FOREVER
    run.start()
    whole = run.rig.sh("nft list ruleset")
    run.rig.sh(f"nft {harm}")
    assert run.rig.sh("nft list ruleset") != whole
    run.until(lambda: run.rig.sh("nft list ruleset") == whole, "the repair")


@pytest.mark.parametrize("kind", [Nftables, Iptables])
def test_many_ports_the_widest_network_and_a_chain_named_like_a_keyword(driver, kind):
    run = driver(kind)
    assert run.start(range(2200, 2220), chain="drop") + run.block("0.0.0.0/0") == [None, None]
    with socket.create_server(("", 2219)), socket.create_server(("", 22)):
        assert not run.rig.server.reachable(GUESSER, 2219)
        assert run.rig.server.reachable(GUESSER, 22)


def test_auto_falls_back_to_iptables(driver):
    run = driver(Iptables)
    run.rig.tool("nft", "false")
    assert run.start(firewall="auto") + run.block(GUESSER) == [None, None]
    assert run.log == ["using iptables, since nftables failed: nft: exit status 1"]
    assert run.rig.held() == [GUESSER]


@pytest.mark.parametrize("kind", [Iptables, rigs.StockCommands])
@pytest.mark.parametrize("hook_is_first", [True, False])
def test_an_administrators_chain_and_rules_stay(driver, kind, hook_is_first):
    run = driver(kind)
    run.rig.sh(
        "iptables -N SSHD; iptables -A SSHD -s 203.0.113.9 -j RETURN;"
        "iptables -A INPUT -p tcp --dport 22 -j ACCEPT;"
        f"iptables {'-I' if hook_is_first else '-A'} INPUT -p tcp --dport 22 -j SSHD"
    )
    before = run.rig.everything()
    assert run.start() + run.block(GUESSER) == [None, None]
    assert run.rig.sh("iptables -S").count("-j SSHD") == (1 if hook_is_first else 2)
    with socket.create_server(("", 22)):
        assert not run.rig.server.reachable(GUESSER)
    run.stop()
    assert run.rig.everything() == before


def test_a_block_longer_than_ipset_allows_is_wound_up_again(driver, monkeypatch):
    run = driver(Iptables)
    run.start()

    def left():
        found = re.search(rf"{GUESSER} timeout (\d+)", run.rig.sh("ipset save"))
        return int(found[1]) if found else -1

    assert run.block(GUESSER, 12_288 * 3600) == [None]
    assert 2_147_000 < left() <= 2_147_483
    monkeypatch.setattr(iptables.Iptables, "longest", 2)
    run.start()
    wait_for(lambda: left() < 0, "the kernel's time-out")
    run.until(lambda: left() >= 0, "a new time-out")


def test_a_full_ipset_is_a_failed_block(driver):
    run = driver(Iptables)
    run.start()
    run.rig.sh("ipset create one hash:net maxelem 1 timeout 0; ipset swap one SSHD-v4")
    assert run.block(FRIEND) == [None]
    assert "Hash is full" in run.block(GUESSER)[0]
    assert run.start() == [None]
    assert run.rig.held() == [FRIEND, GUESSER]
    assert "--match-set" in run.rig.sh("iptables -S")


def test_the_xtables_lock_is_waited_for(driver):
    run = driver(LegacyWithoutIpset)
    run.start(command_timeout=1)
    lock = run.rig.folder / "xtables.lock"
    for tool in ("iptables", "iptables-restore"):
        real = tool.replace("iptables", "/usr/sbin/iptables-legacy")
        run.rig.tool(tool, f"env XTABLES_LOCKFILE={lock} {real}")
    with lock.open("w") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        heard = run.block(GUESSER)
    assert "did not finish within 1s" in heard[0]
    run.until(lambda: heard[1:], "a retry")
    assert run.rig.held() == [GUESSER]
