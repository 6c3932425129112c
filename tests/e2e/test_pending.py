"""max_pending: what PAM tests for each style of guesser, and what it costs everyone else."""

import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from sshdfilter.selftest.probe import reachable
from tests.lab import FRIEND, FRIEND6, GUESSER, GUESSER6, guessers, rulebook, wait_for

CHANCES, PLACES = 2, 4
both = pytest.mark.parametrize("firewall", ["nftables", "iptables"])


def start(server, firewall, *policy, **options):
    policy = policy or [f"{CHANCES},10m = DEFAULT"]
    daemon = server.start_filter(
        rulebook(*policy, firewall=firewall, max_pending=PLACES, **options)
    )
    assert "max_pending" not in daemon.output
    return daemon


def dial(server, source, count):
    server.client.add_address(source)
    six = ":" in source
    links = []
    for _ in range(count):
        with server.client.network():
            link = socket.socket(socket.AF_INET6 if six else socket.AF_INET)
        link.bind((source, 0))
        link.setblocking(False)
        link.connect_ex((server.ip6 if six else server.ip4, server.port))
        links.append(server.cleanup.enter_context(link))
    return links


def greeted(links):
    def has_banner(link):
        try:
            return link.recv(4, socket.MSG_PEEK) == b"SSH-"
        except OSError:
            return False

    return list(filter(has_banner, links))


def fill(server, source):
    """Takes all of an address's places, and returns once the firewall holds further ones back."""
    links = dial(server, source, PLACES)
    wait_for(lambda: greeted(links) == links, "the banners")
    listing = "nft list ruleset | grep -A6 'set full_'; ipset save | grep 'add SSHD-full'; true"
    wait_for(lambda: source[:12] in server.run("sh", "-c", listing).stdout, "the full address")
    return links


def parallel_logins(server, source, key, count):
    server.client.add_address(source)
    options = "-F /dev/null -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null"
    one = f"ssh {options} -o BatchMode=yes -i {key} -b {source} alice@{server.ip4} echo in"
    script = f"for n in $(seq {count}); do {one} & done; wait"
    return server.client.run("sh", "-c", script).stdout.split().count("in")


@both
@pytest.mark.parametrize("style", guessers.STYLES)
def test_pam_tests_no_more_than_the_bound(server, firewall, style):
    guessers.prepare(server, style)
    start(server, firewall)
    sources = [GUESSER, GUESSER6]
    for source in sources:
        server.client.add_address(source)
    with ThreadPoolExecutor() as pool:
        counts = list(pool.map(lambda source: guessers.guess(server, style, source), sources))
    assert all(CHANCES < count <= CHANCES + 1 + PLACES for count in counts), counts
    assert not any(map(server.reachable, sources))


@both
def test_the_kernel_holds_a_burst_for_a_frozen_filter_but_not_for_long(server, firewall):
    daemon = start(server, firewall)
    daemon.signal(signal.SIGSTOP)
    bursts = [dial(server, source, 12) for source in (GUESSER, GUESSER6)]
    began = time.monotonic()
    wait_for(lambda: all(len(greeted(links)) >= PLACES for links in bursts), "the first banners")
    # The kernel waits 2 s from the last of them, so what is seen within 2 s of the first is exact.
    while (counts := [len(greeted(links)) for links in bursts]) and time.monotonic() - began < 1.5:
        assert counts == [PLACES, PLACES]
        time.sleep(0.05)
    wait_for(lambda: all(greeted(links) == links for links in bursts), "the other banners", 10)
    daemon.signal(signal.SIGCONT)


@pytest.mark.parametrize(
    ("firewall", "number"), [("nftables", signal.SIGSTOP), ("iptables", signal.SIGKILL)]
)
def test_no_one_waits_for_a_dead_filter(server, firewall, number):
    daemon = start(server, firewall)
    fill(server, FRIEND)
    daemon.signal(number)
    more = dial(server, FRIEND, 3 * PLACES)
    wait_for(lambda: greeted(more) == more, "their banners", 15)
    assert server.login(FRIEND)
    if number == signal.SIGSTOP:
        daemon.signal(signal.SIGCONT)


@both
def test_further_connections_wait_their_turn_outside_sshd(server, firewall):
    start(server, firewall)
    first = fill(server, FRIEND6)
    neighbour = "2001:db8:10::11"
    waiting = dial(server, neighbour, 1)
    assert server.login(FRIEND)
    assert (greeted(waiting), server.connections(neighbour)) == ([], 0)
    first[0].close()
    wait_for(lambda: greeted(waiting), "its turn")


@both
def test_parallel_logins_and_a_key_scan_from_new_addresses(server, firewall):
    start(server, firewall, "0,10m = DEFAULT", "0,10m = NOID")
    assert parallel_logins(server, FRIEND, server.new_key("alice"), 20) == 20
    server.client.add_address("192.0.2.200")
    server.client.run("ip", "route", "add", server.ip4, "dev", "eth0", "src", "192.0.2.200")
    # The server's one kind of key is the last that is asked for.
    kinds = "rsa,ecdsa,ecdsa-sk,ed25519-sk,ed25519"
    assert "ssh-ed25519" in server.client.run("ssh-keyscan", "-t", kinds, server.ip4).stdout
    assert FRIEND not in server.sshdfilter("list").stdout


@both
def test_known_and_exempt_addresses_are_not_bound(server, firewall):
    start(server, firewall, ip=[f"+{FRIEND6}"])
    assert server.login(FRIEND)
    for source in (FRIEND, FRIEND6):
        links = dial(server, source, 3 * PLACES)
        wait_for(lambda links=links: greeted(links) == links, "all the banners")


@both
def test_a_session_older_than_the_filter_goes_on_while_its_address_is_full(server, firewall):
    sshd = server.start_sshd()
    session = server.session(FRIEND)
    sshd.stop()
    start(server, firewall)
    fill(server, FRIEND)
    assert session.answers()


@both
def test_syns_take_no_place(server, firewall):
    start(server, firewall)
    server.client.add_address(FRIEND)
    # As for a forger, the handshakes stay half open.
    silence = "add table inet t; add chain inet t c { type filter hook output priority 0; }; "
    server.client.run("nft", f"{silence}add rule inet t c tcp flags rst drop")
    assert all(reachable(server.client, FRIEND, server.ip4, 22) for _ in range(50))
    assert server.login(FRIEND)


@both
def test_idle_connections_do_not_fill_max_startups(lab, firewall):
    server = lab.server("MaxStartups 10:30:100")
    daemon = start(server, firewall, "2,10m = DEFAULT", "20,10m = NOID")
    daemon.signal(signal.SIGSTOP)  # so that they surely reach sshd
    dial(server, GUESSER, 120)
    wait_for(lambda: len(server.pids("sshd")) > 12, "sshd to be crowded")
    daemon.signal(signal.SIGCONT)
    daemon.expect(f"waiting connections of {GUESSER}: they filled MaxStartups")
    dial(server, GUESSER, 60)
    wait_for(lambda: server.connections(GUESSER) < 10, "room")
    assert all(server.login(f"198.51.100.{100 + number}") for number in range(10))


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"max_pending": 4, "logsource": "/var/log/auth.log"}, "when following a log"),
        ({"max_pending": 4, "firewall": "hosts"}, "parallel connections with hosts"),
        ({"max_pending": 4, "iptablesoptions": "-j DROP"}, "with a rulebook's own commands"),
        ({"block_action": "reset", "firewall": "hosts"}, "reset has no effect with hosts"),
    ],
)
def test_check_says_what_cannot_be_given(server, options, said):
    server.write("/etc/sshdfilterrc", rulebook("2,10m = DEFAULT", **options))
    assert said in server.sshdfilter("check").stdout
