"""From a block on one host to the others."""

import json
import multiprocessing
import select
import socket
import time
from contextlib import suppress

from sshdfilter import config
from sshdfilter.fleet.member import Member
from sshdfilter.system.channel import encode
from sshdfilter.system.clock import Clock
from tests.benchmark import logs
from tests.benchmark.kernel import Notifications
from tests.benchmark.results import US, Row
from tests.e2e.fleet.hub import Hub
from tests.lab import Lab, TimedOut

_LOG = "/run/auth.log"
_REST = 0.15  # between two blocks, which keeps them under the default fleet_rate


def _serve(link):
    with suppress(EOFError, ConnectionError):
        Member(link).run()


def _start_member(lab, options, name):
    """The process that a daemon would start, and the daemon's end of its socket."""
    ours, theirs = socket.socketpair()
    process = multiprocessing.get_context("fork").Process(target=_serve, args=(theirs,))
    process.start()
    lab.callback(process.join)
    lab.callback(process.kill)
    theirs.close()
    ours.sendall(encode([["order", options, name, Clock().reading(), "ssh"], ["briefed"]]))
    return lab.enter_context(ours)


def _await_all(links, words):
    waiting = dict.fromkeys(links, b"")
    while waiting:
        if not (ready := select.select(waiting, [], [], 30)[0]):
            raise TimedOut(f"{len(waiting)} members did not say {words}")
        for link in ready:
            if not (data := link.recv(65536)):
                raise TimedOut("a member ended")
            waiting[link] += data
            if words in waiting[link]:
                del waiting[link]


def _to_subscribers(plan, hub, count):
    everything = config.parse(hub.rules()).options
    options = {
        name: value for name, value in everything._asdict().items() if name.startswith("fleet")
    }
    with hub.lab.host("members").network():
        sender, *others = [_start_member(hub.lab, options, f"m{n}") for n in range(count + 1)]
    _await_all([sender, *others], b'"fault":null')
    addresses, clock = logs.addresses(), Clock()

    def once():
        time.sleep(_REST)
        address, began = next(addresses), time.perf_counter()
        sender.sendall(encode([["own", address, clock.now() + 600, "a guesser", True]]))
        _await_all(others, json.dumps(address).encode())
        return 1000 * (time.perf_counter() - began)

    return plan.repeat(once, most=40, seconds=8)


def _to_another_kernel(plan, hub):
    first = hub.lab.server()
    first.write(_LOG, "")
    hub.join(first, hub.rules("0,1h = DEFAULT", logsource=_LOG, ports=22))
    second, addresses = hub.member(), logs.addresses()

    def once():
        time.sleep(_REST)
        (message,) = logs.failures(address := next(addresses), 1)
        line = f"Jan  1 00:00:00 gate sshd[100000]: {message}\n".encode()
        return 1000 * kernel.time(lambda: log.write(line), [address])

    with Notifications(second) as kernel, first.path(_LOG).open("ab", buffering=0) as log:
        return plan.repeat(once, most=40, seconds=6)


def fleet(plan):
    """The first row runs from a log line on one host to the rule in another's kernel, with two
    whole filters and redis-server in namespaces of one machine, without TLS. For the second,
    101 copies of the process that talks to Redis run without their daemons: the time is from one
    being handed a block until the last of the others has passed it on."""
    count = plan.size(100, 2)
    with Lab() as lab:
        samples = _to_another_kernel(plan, Hub(lab).start())
    yield Row("Log line to rule on another host of a fleet", "ms", {US: samples}, most=50)
    with Lab() as lab:
        samples = _to_subscribers(plan, Hub(lab).start(), count)
    yield Row(f"A block reaches the last of {count} subscribers", "ms", {US: samples}, most=50)
