"""Real hosts share real blocks, and each keeps the last word."""

import glob
import signal
import time

from tests.e2e.fleet.hub import STREAM, blocks, link
from tests.lab import FRIEND, GUESSER, GUESSER6, rulebook, wait_for

OTHER, MARK = "203.0.113.7", "203.0.113.99"


def test_a_guesser_gets_its_chances_once(hub):
    first = hub.member()
    second = hub.member(fleet_name="web2", firewall="iptables")
    third = hub.member(ip=[f"+{FRIEND}"])
    for guesser in (GUESSER, GUESSER6, FRIEND):
        first.guess(guesser, times=3)
    second.daemon.expect(f"blocked {FRIEND} for .*from server2")
    wait_for(lambda: link(third)["refused"] == 1, "the exempt address to be refused")
    third.daemon.expect("blocked 2001:db8:66::/64 for")
    assert not any(each.reachable(GUESSER) for each in (second, third))
    assert not third.reachable(GUESSER6)
    assert third.login(FRIEND)

    row = blocks(second)[GUESSER]
    assert (row["origin"], row["source"]) == ("fleet", "server2")
    assert abs(row["expires"] - blocks(first)[GUESSER]["expires"]) <= 2
    assert "3 failures" in row["reason"]
    for words in (["list"], ["explain", GUESSER]):
        assert "fleet, from server2" in second.sshdfilter(*words).stdout
    assert "connected to redis://192.0.2.1:6379 as web2, lag" in second.sshdfilter("status").stdout

    # On the host that exempts it, and so has no block of its own to lift.
    third.sshdfilter("unblock", FRIEND)
    second.daemon.expect(f"unblocked {FRIEND}: the fleet")
    first.daemon.expect(f"server4 unblocked {FRIEND}; this host's own block stays")
    assert FRIEND in blocks(first)
    first.sshdfilter("unblock", "2001:db8:66::1")
    third.daemon.expect("unblocked 2001:db8:66::/64")
    assert second.login(FRIEND) and third.login(GUESSER6)
    assert {host for kind, host, _ in hub.messages() if kind == "block"} == {"server2"}


def test_a_shared_block_is_neither_mailed_nor_escalated(hub):
    server = hub.lab.server()
    rules = hub.rules(escalate=4).replace("\n", "\nmail='cat >> /run/mail'\n", 1)
    hub.join(server, rules)
    hub.send(GUESSER)
    hub.send(OTHER)
    server.daemon.expect("blocked .* for", count=2)
    hub.send(GUESSER, seconds=0.2)
    server.daemon.expect(f"unblocked {GUESSER}")
    server.guess(GUESSER, times=3)
    server.daemon.expect(f"blocked {GUESSER} for 10m: 3 failures")
    assert OTHER not in wait_for(lambda: GUESSER in (m := server.read("/run/mail")) and m)


def test_what_is_published_and_withdrawn(hub):
    server = hub.member(ip=[f"-{OTHER}"])
    server.write("/run/list", "203.0.113.50\n")
    server.sshdfilter("import", "/run/list")
    server.guess(OTHER)
    server.daemon.expect(f"blocked {OTHER}")
    server.sshdfilter("block", GUESSER)
    hub.await_message("block", "server2", GUESSER)
    server.sshdfilter("allow", GUESSER)
    hub.await_message("withdraw", "server2", GUESSER)
    assert len(hub.messages()) == 2


def test_trust_and_local_blocks_win(hub):
    server = hub.member("2,10m = DEFAULT", "20,10m = TRUSTED", trust_after=0)
    assert server.login(FRIEND)
    server.sshdfilter("block", OTHER, "1h")
    for target in (FRIEND, "198.51.100.0/24", server.ip4, "127.0.0.1"):
        hub.send(target)
    hub.send(OTHER, kind="unblock")
    hub.send(OTHER, seconds=86400)
    hub.send(MARK)
    server.daemon.expect(f"blocked {MARK}")
    rows = blocks(server)
    assert set(rows) == {OTHER, MARK}
    assert rows[OTHER]["origin"] == "manual" and rows[OTHER]["seconds_left"] <= 3600
    assert server.login(FRIEND)
    # The fleet's report takes over when ours ends.
    server.sshdfilter("block", "--force", OTHER, "1")
    server.daemon.expect(f"blocked {OTHER} for .*from elsewhere")


def test_quorum(hub):
    server = hub.member(fleet_quorum=2)
    for host, target in (("a", GUESSER), ("a", GUESSER), ("a", MARK), ("b", MARK)):
        hub.send(target, host)
    server.daemon.expect(f"blocked {MARK}")
    assert server.reachable(GUESSER)
    hub.send(GUESSER, "c")
    server.daemon.expect(f"blocked {GUESSER} .*from a, c")
    hub.send(GUESSER, "a", "withdraw")
    server.daemon.expect(f"unblocked {GUESSER}")


def test_a_hostile_member_is_capped(hub):
    server = hub.member(fleet_max_time="1h", fleet_rate=5)
    hub.send(OTHER, "long", seconds="forever", sent=int(time.time()) + 10**8, reason="\x1b[2J\nx")
    for target in ("0.0.0.0/0", "198.51.0.0/16", "2001:db8::/32", "::ffff:0:0/96"):
        hub.send(target, "wide")
    for number in range(50):
        hub.send(f"10.0.0.{number}", "fast")
    hub.send(FRIEND, "\x1b]0;title\x07")
    hub.send(FRIEND, v=2)
    hub.send(f"{FRIEND}; reboot")
    hub.send(FRIEND, reason="x" * (64 << 20))
    hub.client.xadd(STREAM, dict.fromkeys(map(str, range(50_000)), "x"))
    hub.send(MARK)
    server.daemon.expect(f"blocked {MARK}")

    rows = blocks(server)
    fast = [row for row in rows.values() if row["source"] == "fast"]
    assert 5 <= len(fast) <= 7 and len(rows) == len(fast) + 2
    assert rows[OTHER]["seconds_left"] <= 3600
    assert server.login(FRIEND)
    status = server.json("status")
    assert (status["fleet"]["malformed"], status["fleet"]["refused"]) == (5, 54 - len(fast))
    assert status["ok"] and "malformed" in status["warnings"][0]
    assert "\x1b" not in server.daemon.output + server.sshdfilter("list").stdout
    peak = server.read(f"/proc/{child_of(server)}/status").partition("VmHWM:")[2].split()[0]
    assert int(peak) < 64 << 10


def child_of(server):
    (pid,) = [p for p in server.pids() if "sshdfilter.fleet" in server.read(f"/proc/{p}/cmdline")]
    return pid


def test_the_child_is_replaced_and_goes_with_the_daemon(hub):
    server = hub.member()
    assert "libssl" not in server.read(f"/proc/{server.daemon.pid}/maps")
    server.kill(child_of(server), signal.SIGKILL)
    server.sshdfilter("block", GUESSER)
    hub.await_message("block", "server2", GUESSER)
    child = child_of(server)
    server.kill(server.daemon.pid, signal.SIGKILL)
    wait_for(lambda: not server.alive(child), "the child to end")


def test_a_reload_applies_new_caps_and_leaving_lifts_the_rest(hub):
    server = hub.member()
    hub.send("10.1.1.0/24")
    hub.send(GUESSER, seconds=86400)
    server.daemon.expect("blocked .* for", count=2)
    server.sshdfilter("block", OTHER)
    hub.process.stop()
    server.write("/etc/sshdfilterrc", hub.rules(fleet_ip4prefix=32, fleet_max_time="1h"))
    server.daemon.signal(signal.SIGHUP)
    server.daemon.expect("unblocked 10.1.1.0/24: wider than fleet_ip4prefix")
    assert blocks(server)[GUESSER]["seconds_left"] <= 3600
    server.write("/etc/sshdfilterrc", rulebook("2,10m = DEFAULT", firewall="nftables"))
    server.daemon.signal(signal.SIGHUP)
    server.daemon.expect(f"unblocked {GUESSER}: this host has left")
    assert list(blocks(server)) == [OTHER] and link(server) is None


def test_clocks_may_differ_by_minutes(hub):
    (library,) = glob.glob("/usr/lib/*/faketime/libfaketime.so.1")
    faked = {"LD_PRELOAD": library, "FAKETIME_DONT_FAKE_MONOTONIC": "1"}
    slow, fast = (hub.member(env={**faked, "FAKETIME": each}) for each in ("-15m", "+15m"))
    slow.sshdfilter("block", GUESSER, "10m")
    fast.sshdfilter("block", OTHER, "10m")
    for server, target in ((fast, GUESSER), (slow, OTHER)):
        server.daemon.expect(f"blocked {target} .*fleet")
        assert 540 < blocks(server)[target]["seconds_left"] <= 600
    assert 1790 < blocks(fast)[OTHER]["expires"] - blocks(slow)[OTHER]["expires"] < 1810


def test_a_suspended_host_takes_blocks_when_it_resumes(hub):
    server = hub.member()
    server.daemon.signal(signal.SIGTSTP)
    server.daemon.expect("fleet: connected", count=2)
    hub.send(GUESSER)
    wait_for(lambda: link(server)["received"], "the message")
    assert not blocks(server)
    server.daemon.signal(signal.SIGCONT)
    server.daemon.expect(f"blocked {GUESSER}")


def test_two_members_of_one_name_are_told(hub):
    server = hub.member()
    hub.send(GUESSER, "server2")
    server.daemon.expect("another member is also called server2; set fleet_name")
