"""Which packets a block stops, and which it must not, beside other people's rules."""

import select
import socket
import struct
import sys

import pytest

from sshdfilter.core.config import ALL_PORTS
from sshdfilter.selftest.probe import _syn, reachable
from sshdfilter.selftest.processes import PATIENCE
from tests.e2e.firewalls.rigs import (
    CONTAINER4,
    Firewalld,
    Iptables,
    LegacyWithoutIpset,
    Nftables,
    NftablesWithoutNetlink,
    StockCommands,
    publish,
)
from tests.lab import FRIEND, FRIEND6, GUESSER, GUESSER6, wait_for

_LISTEN = """import socket, time
held = socket.create_server(("", 22), family=socket.AF_INET6, dualstack_ipv6=True)
print("listening", flush=True)
time.sleep(300)"""


class Legacy(Iptables):
    flavour = "legacy"


def listening(port):
    return socket.create_server(("", port), family=socket.AF_INET6, dualstack_ipv6=True)


def tracked(server):
    return int(server.run("sysctl", "-n", "net.netfilter.nf_conntrack_count").stdout)


@pytest.mark.parametrize(
    ("kind", "flavour", "port"),
    [
        (Nftables, "nft", 22),
        (Nftables, "legacy", 2222),
        (Iptables, "nft", 22),
        (LegacyWithoutIpset, "legacy", 2222),
        (StockCommands, "nft", 22),
    ],
)
def test_a_port_that_is_published_later_is_covered_and_routed_traffic_is_not(
    driver, kind, flavour, port
):
    run = driver(kind)
    server = run.rig.server
    assert run.start([port]) == [None]
    assert not server.reachable(FRIEND, port) and tracked(server) == 0
    publish(server, flavour)(sys.executable, "-c", _LISTEN).expect("listening")
    wait_for(lambda: server.reachable(GUESSER, 2222) and server.reachable(GUESSER6, 2222), "it")
    assert run.block(GUESSER) + run.block(GUESSER6) == [None, None]
    run.until(lambda: run.enforcer.idle and not server.reachable(GUESSER6, 2222), "the block")
    assert [server.reachable(each, 2222) for each in (GUESSER, FRIEND)] == [False, True]
    server.client.run("ip", "route", "add", CONTAINER4, "via", server.ip4, "dev", "eth0", "onlink")
    assert reachable(server.client, GUESSER, CONTAINER4, 22)
    with server.client.network(), listening(22), server.network():
        socket.create_connection((GUESSER, 22), PATIENCE).close()
    assert run.stop() == [None]
    assert "SSHD" not in str(run.rig.everything())


@pytest.mark.parametrize(
    "hook",
    [
        "-s 203.0.113.0/24 -p tcp --dport 22",
        "-i eth9 -p tcp --dport 22",
        "-p tcp ! --dport 22",
        "-p udp --dport 22",
        "-p tcp --dport 22 -m conntrack --ctstate ESTABLISHED",
    ],
)
def test_a_hook_that_lets_some_guessers_by_is_not_relied_on(driver, hook):
    run = driver(Iptables)
    run.rig.sh(f"iptables -N SSHD; iptables -A INPUT {hook} -j SSHD")
    assert run.start() + run.block(GUESSER) == [None, None]
    assert "-j SSHD" in run.rig.sh("iptables -S INPUT | grep sshdfilter | grep -v conntrack")


@pytest.mark.parametrize("kind", [StockCommands, LegacyWithoutIpset])
@pytest.mark.parametrize("theirs", [True, False])
def test_a_hook_that_is_overtaken_is_put_first_again(driver, kind, theirs):
    run = driver(kind)
    if theirs:
        run.rig.both("-N SSHD")
        run.rig.both("-A INPUT -p tcp --dport 22 -j SSHD")
    assert run.start() + run.block(GUESSER) == [None, None]
    with listening(22):
        run.rig.both("-I INPUT -p tcp --dport 22 -j ACCEPT")
        assert run.rig.server.reachable(GUESSER)
        run.until(lambda: not run.rig.server.reachable(GUESSER), "the repair")


@pytest.mark.parametrize("kind", [Iptables, Legacy])
def test_saved_rules_load_without_our_sets_and_are_repaired_if_loaded_now(driver, kind):
    run = driver(kind)
    rig, tool = run.rig, f"iptables-{kind.flavour}"
    rig.sh(f"{tool} -w -A INPUT -s 203.0.113.9 -j DROP")
    before = rig.everything()
    assert run.start(max_pending=4) + run.block(GUESSER) == [None, None]
    assert run.enforcer.limit == 4
    rig.sh(f"{tool}-save >/run/saved")
    booted = rig.sh(f"unshare --net sh -ec '{tool}-restore -w </run/saved; {tool} -w -S'")
    assert "-A INPUT -s 203.0.113.9/32 -j DROP" in booted

    whole = rig.everything()
    rig.sh(f"{tool}-restore -w </run/saved")
    assert rig.everything() != whole
    run.until(lambda: run.enforcer.idle and rig.everything() == whole, "the repair")
    assert run.stop() == [None]
    assert rig.everything() == before


def answers_a_syn_in_fragments(server, source):
    """The TCP header is in the second fragment, behind two headers of options."""
    server.client.add_address(source)
    addresses = b"".join(socket.inet_pton(socket.AF_INET6, each) for each in (source, server.ip6))
    first, second = (bytes([following, 0, 1, 4, 0, 0, 0, 0]) for following in (60, 6))
    pieces = {1: first, 8: second + _syn(addresses, struct.pack("!HH", 4000, 22))}
    with (
        server.client.network(),
        socket.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_RAW) as sender,
        socket.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_TCP) as receiver,
    ):
        receiver.bind((source, 0))
        for place, piece in pieces.items():
            head = struct.pack("!IHBB", 6 << 28, 8 + len(piece), 44, 64) + addresses
            sender.sendto(head + struct.pack("!BxHI", 60, place, 7) + piece, (server.ip6, 0))
        return bool(select.select([receiver], [], [], 0.5)[0])


@pytest.mark.parametrize("kind", [Nftables, Iptables])
def test_a_syn_in_fragments_is_not_answered(driver, kind):
    run = driver(kind)
    assert run.start() + run.block(GUESSER6) == [None, None]
    with listening(22):
        # A newer kernel refuses such a packet itself, from anyone.
        answered = answers_a_syn_in_fragments(run.rig.server, FRIEND6)
        counters = run.rig.server.run("cat", "/proc/net/snmp6").stdout.split()
        assert answered or counters[counters.index("Ip6InHdrErrors") + 1] != "0"
        assert not answers_a_syn_in_fragments(run.rig.server, GUESSER6)


@pytest.mark.parametrize("kind", [Nftables, Iptables, LegacyWithoutIpset, Firewalld])
def test_reset_udp_and_all_ports(driver, kind):
    run = driver(kind)
    server = run.rig.server
    if kind is Firewalld:
        server.run("firewall-cmd", "--add-port=8000/tcp", "--add-port=1194/udp")
    options = {"service": "openvpn", "udp_ports": [1194], "block_action": "reset"}
    assert run.start([ALL_PORTS], **options) + run.block(GUESSER) == [None, None]
    assert run.block(GUESSER6) == [None]
    with listening(8000), socket.socket(type=socket.SOCK_DGRAM) as vpn:
        for source in (GUESSER, GUESSER6):
            with pytest.raises(ConnectionRefusedError):
                server.connect(source, 8000)
        server.connect(FRIEND, 8000)
        vpn.bind(("", 1194))
        vpn.settimeout(PATIENCE)
        for source in (GUESSER, FRIEND):
            with server.client.network(), socket.socket(type=socket.SOCK_DGRAM) as sender:
                sender.bind((source, 0))
                sender.sendto(b"hello", (server.ip4, 1194))
        assert vpn.recvfrom(16)[1][0] == FRIEND
    with server.client.network(), listening(22), server.network():
        socket.create_connection((GUESSER, 22), PATIENCE).sendall(b"SSH-2.0-ours\r\n")
    run.until(lambda: run.enforcer.idle, "rest")
    assert not [line for line in run.log if "missing" in line]


@pytest.mark.parametrize("kind", [Nftables, NftablesWithoutNetlink])
def test_an_old_nft_is_neither_rebuilt_for_ever_nor_asked_for_what_it_lacks(driver, kind):
    run = driver(kind)
    old = run.rig.folder / "old-nft"
    old.write_text(
        """case "$*" in
-t*) echo "nft: invalid option -- 't'" >&2; exit 1;;
list*) /usr/sbin/nft "$@" | sed -E 's/ ip6? saddr.* (drop|goto)/ @nh,0,0 \\1/';;
*) sed 's/flags dynamic/flags unknown/' | /usr/sbin/nft "$@";;
esac"""
    )
    run.rig.tool("nft", f"sh {old}")
    assert run.start(max_pending=4) + run.block(GUESSER) == [None, None]
    assert run.enforcer.limit == 0
    [warning] = run.log
    assert warning.startswith("this nftables cannot enforce max_pending")
    handles = run.rig.sh("nft -a list ruleset | grep '^table'")
    run.begin()
    assert run.outcomes(run.enforcer.attach, [22]) == [None]
    assert run.rig.sh("nft -a list ruleset | grep '^table'") == handles
    assert run.rig.held() == [GUESSER]
