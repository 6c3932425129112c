"""Whatever becomes of the server or the network, each host protects itself, and the fleet heals."""

import signal

from tests.e2e.fleet.hub import STREAM, blocks, link
from tests.lab import FRIEND, GUESSER, wait_for

ONE, TWO, THREE = "203.0.113.1", "203.0.113.2", "203.0.113.3"


def test_a_partition_heals(hub):
    first, second, apart = hub.member(), hub.member(), hub.member()
    first.sshdfilter("block", FRIEND)
    apart.daemon.expect(f"blocked {FRIEND}")
    hub.lab.unplug(apart)
    first.sshdfilter("block", ONE)
    apart.sshdfilter("block", GUESSER)
    apart.sshdfilter("unblock", FRIEND)
    apart.daemon.expect("fleet: no link to .*: no answer within 5s")
    status = apart.json("status")
    assert status["ok"] and "no link" in status["warnings"][0]
    assert not status["fleet"]["connected"] and status["fleet"]["lag"] >= 5
    # Nothing is left in the kernel to arrive late, and out of order.
    assert not apart.run("ss", "-Htn", "state", "fin-wait-1", "dst", hub.host.ip4).stdout
    hub.lab.replug(apart)
    apart.daemon.expect(f"blocked {ONE}")
    for server in (first, second):
        server.daemon.expect(f"blocked {GUESSER}")
    second.daemon.expect(f"unblocked {FRIEND}")
    assert not second.reachable(GUESSER)
    assert second.login(FRIEND) and apart.login(FRIEND)


def test_a_hung_and_then_wiped_server_heals(hub):
    first, second = hub.member(), hub.member()
    first.sshdfilter("block", ONE)
    first.sshdfilter("block", TWO)
    second.daemon.expect(f"blocked {TWO}")
    second.sshdfilter("unblock", TWO)
    first.daemon.expect(f"server3 unblocked {TWO}")

    hub.process.signal(signal.SIGSTOP)
    first.guess(GUESSER, times=3)
    first.daemon.expect(f"blocked {GUESSER}")
    assert first.login(FRIEND)
    # What the first host has heard must outlast its restart, as the stream will not.
    first.daemon.stop()
    hub.host.kill(hub.process.pid, signal.SIGKILL)
    hub.process.wait()
    hub.start()
    hub.join(first)
    late = hub.member()
    for server in (second, late):
        server.daemon.expect(f"blocked {GUESSER}")
        server.daemon.expect(f"blocked {ONE}")
        assert set(blocks(server)) == {GUESSER, ONE}


def test_a_wipe_under_a_live_connection_is_noticed(hub):
    server = hub.member()
    server.sshdfilter("block", ONE)
    hub.await_message("block", "server2", ONE)
    hub.client.flushall()
    hub.send(TWO)
    hub.await_message("block", "server2", ONE)
    assert set(blocks(server)) == {ONE, TWO}


def test_a_restart_catches_up_and_sends_what_it_missed(hub):
    server = hub.member()
    hub.send(ONE)
    hub.send(TWO)
    server.daemon.expect("blocked .* for", count=2)
    server.sshdfilter("block", THREE)
    hub.await_message("block", "server2", THREE)
    server.daemon.stop()
    server.sshdfilter("unblock", ONE)
    server.sshdfilter("block", GUESSER)
    hub.send(TWO, kind="unblock")
    hub.send(FRIEND)
    for number in range(1200):  # more than a page lies between this block and its unblock
        hub.send(f"10.0.{number >> 8}.{number & 255}", f"host{number % 7}")
    hub.send(FRIEND, kind="unblock")
    hub.join(server)
    hub.await_message("block", "server2", GUESSER)
    wait_for(lambda: len(blocks(server)) == 1202 and TWO not in blocks(server), "the backlog")
    assert [(kind, target) for kind, host, target in hub.messages() if host == "server2"] == [
        ("block", THREE),
        ("unblock", ONE),
        ("block", GUESSER),
    ]
    assert FRIEND not in server.daemon.output
    assert len(server.daemon.output.splitlines()) < 50
    assert not server.reachable("10.0.4.1")


def test_a_full_server_still_delivers(hub):
    server = hub.lab.server()
    hub.send(ONE)
    hub.client.config_set("maxmemory", 1)
    hub.join(server, hub.rules())
    server.sshdfilter("block", TWO)
    server.daemon.expect("cannot send: OOM")
    server.daemon.expect(f"blocked {ONE}")
    assert link(server)["unsent"] == 1
    hub.client.config_set("maxmemory", 0)
    wait_for(lambda: hub.client.xlen(STREAM) == 2, "the block to be sent")
