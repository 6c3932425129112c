"""The exact commands for the firewalls that Linux cannot run, and their documented errors."""

import pytest

from sshdfilter.core.config import ALL_PORTS
from sshdfilter.errors import Fault
from tests.e2e.firewalls.rigs import Aix, IpFilter, Ipfw, Pf
from tests.lab import GUESSER

NETWORK6 = "2001:db8:66::/64"
PF_TABLE = "pfctl -a sshdfilter/SSHD -t sshdfilter -T"
IPFW_TABLE = "ipfw -q table sshdfilter_SSHD"
IPF_TAIL = "to any port = 22 flags S/SA set-tag(log=10861)"
AIX_TAIL = "-O eq -P 22 -r L -w I -D sshdfilter_SSHD"
AIX_4 = f"-s {GUESSER} -m 255.255.255.255 -d 0.0.0.0 -M 0.0.0.0 {AIX_TAIL}"
AIX_6 = f"-s 2001:db8:66:: -m 64 -d :: -M 0 {AIX_TAIL}"
QUESTIONS = (" -s info", " -s rules", " list", " -V", "ipfstat", "lsfilt", " test ", " lookup ")
# To set up, block an address, block a network, unblock the address and stop.
EXPECTED = {
    Pf: [
        "pfctl -a sshdfilter/SSHD -f - < table <sshdfilter> persist"
        " < block drop in quick proto tcp from <sshdfilter> to any port { 22 } flags S/SA",
        f"{PF_TABLE} replace -f -",
        f"{PF_TABLE} add -f - < {GUESSER}",
        f"{PF_TABLE} add -f - < {NETWORK6}",
        f"{PF_TABLE} delete -f - < {GUESSER}",
        "pfctl -a sshdfilter/SSHD -F rules",
        "pfctl -a sshdfilter/SSHD -F Tables",
    ],
    Ipfw: [
        f"{IPFW_TABLE} create type addr",
        "ipfw -q add 55000 deny tcp from table(sshdfilter_SSHD) to any dst-port 22 in setup",
        f"{IPFW_TABLE} add {GUESSER} 0",
        f"{IPFW_TABLE} add {NETWORK6} 0",
        f"{IPFW_TABLE} delete {GUESSER}",
        f"{IPFW_TABLE} flush",
        "ipfw -q delete 55000",
        f"{IPFW_TABLE} destroy",
    ],
    IpFilter: [
        f"ipf -f - < @1 block in quick proto tcp from {GUESSER} {IPF_TAIL}",
        f"ipf -6 -f - < @1 block in quick proto tcp from {NETWORK6} {IPF_TAIL}",
        f"ipf -r -f - < block in quick inet proto tcp from {GUESSER}/32 {IPF_TAIL}",
        f"ipf -6 -r -f - < block in quick inet6 proto tcp from {NETWORK6} {IPF_TAIL}",
    ],
    Aix: [
        f"genfilt -v 4 -n 2 -a P -c tcp/ack {AIX_4}",
        f"genfilt -v 4 -n 3 -a D -c tcp {AIX_4}",
        "mkfilt -v 4 -u",
        f"genfilt -v 6 -n 1 -a P -c tcp/ack {AIX_6}",
        f"genfilt -v 6 -n 2 -a D -c tcp {AIX_6}",
        "mkfilt -v 6 -u",
        "rmfilt -v 4 -n 3",
        "rmfilt -v 4 -n 2",
        "mkfilt -v 4 -u",
        "rmfilt -v 6 -n 2",
        "rmfilt -v 6 -n 1",
        "mkfilt -v 6 -u",
    ],
}


def orders(rig):
    return [call for call in rig.calls() if not any(word in call for word in QUESTIONS)]


def amend(rig, **state):
    rig.set({**rig.state(), **state})


@pytest.mark.parametrize("kind", EXPECTED)
def test_exact_commands(driver, kind):
    run = driver(kind)
    outcomes = run.start() + run.block(GUESSER) + run.block(NETWORK6) + run.unblock(GUESSER)
    assert outcomes + run.stop() == [None] * 5
    assert orders(run.rig) == EXPECTED[kind]


@pytest.mark.parametrize(
    ("kind", "state", "cure"),
    [
        (Pf, {"off": True}, "pfctl -e"),
        (Pf, {"main": ["pass all"]}, 'lacks the line anchor "sshdfilter/*"'),
        (IpFilter, {"off": True}, "ipf -E"),
        (Ipfw, {"main": ["55000 count ip from any to any"]}, "ipfwmin to ipfwmax is in use"),
    ],
)
def test_a_firewall_that_would_not_block_is_a_fault(driver, kind, state, cure):
    run = driver(kind)
    amend(run.rig, **state)
    assert cure in run.start(ipfwmax=55000)[0]
    assert cure in run.block(GUESSER)[0]


@pytest.mark.parametrize(
    ("main", "anchor"),
    [([], "sshdfilter/SSHD"), (['anchor "com.apple/*" all'], "com.apple/sshdfilter_SSHD")],
)
def test_pf_hooks_itself_where_it_safely_can(driver, main, anchor):
    run = driver(Pf)
    amend(run.rig, main=main)
    assert run.start() + run.block(GUESSER) == [None, None]
    assert run.rig.state()["tables"] == {anchor: [GUESSER]}
    assert run.rig.state()["main"] == (main or ['anchor "sshdfilter/*" all'])


def test_ipfw_takes_a_free_number_and_reports_an_earlier_allow(driver):
    run = driver(Ipfw)
    theirs = [
        "00300 allow tcp from any to me 22 setup keep-state",
        "01000 deny udp from any to any",
    ]
    amend(run.rig, main=theirs)
    run.start(ipfwmin=1000)
    assert run.rig.state()["main"][-1].startswith("01001 deny tcp")
    assert run.enforcer.fault == "ipfw rule 300 admits blocked addresses; set ipfwmin below it"
    run.stop()
    assert run.rig.state()["main"] == theirs


@pytest.mark.parametrize(
    ("kind", "why"), [(IpFilter, "rejected the change"), (Aix, "not performed")]
)
def test_a_rule_that_is_not_in_force_is_a_failed_block(driver, kind, why):
    run = driver(kind)
    run.start()
    amend(run.rig, full=True)
    heard = run.block(GUESSER)
    assert why in heard[0]
    amend(run.rig, full=False)
    run.until(lambda: heard[1:], "a retry")
    assert run.rig.held() == [GUESSER]


def test_aix_without_ipv6_still_blocks_ipv4(driver):
    run = driver(Aix)
    run.rig.set({"4": [{}, {}], "active6": []})
    assert run.start() + run.block(GUESSER) == [None, None]
    assert "/dev/ipsec6_filt" in run.block(NETWORK6)[0]
    assert run.rig.held() == [GUESSER]


def test_auto_is_ipfw_on_other_systems(driver, monkeypatch):
    run = driver(Ipfw)
    monkeypatch.setattr("sys.platform", "freebsd14")
    run.begin(firewall="auto")
    assert run.enforcer.name == "ipfw"


def test_a_missing_tool_is_named(driver):
    with pytest.raises(Fault, match=r"pfctl was not found; install it, give its folder in fwcmd"):
        driver(Ipfw).begin(firewall="pf")


@pytest.mark.parametrize("kind", [Pf, Ipfw])
def test_a_blocked_network_is_no_sign_of_damage(driver, kind):
    run = driver(kind)
    run.blocks[NETWORK6] = 600
    run.start()
    run.rig.calls()
    run.begin()
    assert run.outcomes(run.enforcer.attach, [22]) == [None]
    assert orders(run.rig) == []


def test_a_disabled_ipfw_is_a_fault(driver):
    run = driver(Ipfw)
    run.rig.tool("sysctl", "sh -c 'echo 0'")
    run.start()
    assert "ipfw is disabled" in run.enforcer.fault


@pytest.mark.parametrize(
    ("kind", "tcp", "udp"),
    [
        (
            Pf,
            "block return-rst in quick proto tcp from <sshdfilter> to (self) flags S/SA",
            "block drop in quick proto udp from <sshdfilter> to any port { 1194 }",
        ),
        (
            Ipfw,
            "reset tcp from table(sshdfilter_SSHD) to me in setup",
            "deny udp from table(sshdfilter_SSHD) to any dst-port 1194 in",
        ),
    ],
)
def test_resets_all_ports_and_udp(driver, kind, tcp, udp):
    run = driver(kind)
    before = run.rig.everything()
    assert run.start([ALL_PORTS], udp_ports=[1194], block_action="reset") == [None]
    sent = "\n".join(orders(run.rig))
    assert tcp in sent and udp in sent
    run.stop()
    assert run.rig.everything() == before


def test_ipfilter_replaces_its_rules_for_a_new_action(driver):
    run = driver(IpFilter)
    run.blocks[GUESSER] = 600
    assert run.start() + run.start(block_action="reset") == [None, None]
    assert run.rig.held() == [GUESSER]
    assert run.rig.state()["main"][0].startswith("block return-rst in quick")


def test_what_cannot_keep_to_a_services_ports_says_so(driver):
    assert "only TCP ports" in driver(Aix).start([], udp_ports=[1194])[0]
    run = driver(Ipfw)
    for name in ("hosts", "aix"):
        with pytest.raises(Fault, match=f"firewall={name} cannot guard dovecot"):
            run.begin(service="dovecot", firewall=name)
