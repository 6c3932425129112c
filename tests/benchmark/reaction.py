"""From a line in the log to an address in the kernel."""

import random
import socket
import sys
import time
from functools import partial
from itertools import islice

from tests.benchmark import logs
from tests.benchmark.contenders import running
from tests.benchmark.kernel import Notifications
from tests.benchmark.results import US, Row
from tests.lab import Lab

_DOES_NOTHING_ELSE = """
import os
from sshdfilter.system.netlink.nftables import SetEditor
sets = SetEditor("floor")
print("up", flush=True)
while address := os.read(0, 99).decode():
    sets.commit([(True, "blocked", {address: 3600})])
"""


def _from_cold(host, cause, address):
    """In milliseconds, once the blocker has been asleep for a while."""
    with Notifications(host) as kernel:
        time.sleep(random.uniform(0.03, 0.09))  # out of step with anything that polls
        return 1000 * kernel.time(cause, [address])


def one_block(contender):
    address = next(contender.addresses)
    contender.prepare(logs.failures(address, 2))()
    third = contender.prepare(logs.failures(address, 1))
    return _from_cold(contender.server, third, address)


def _floor(plan):
    """What waking up, one netlink message and the stamp itself cost on this machine."""
    ours, theirs = socket.socketpair()
    with Lab() as lab, ours, theirs:
        host, addresses = lab.host("floor"), logs.addresses()
        host.run("nft", "table inet floor { set blocked { type ipv4_addr; flags timeout; }; }")
        host.start(sys.executable, "-c", _DOES_NOTHING_ELSE, stdin=theirs).expect("up")

        def once():
            address = next(addresses)
            return _from_cold(host, partial(ours.send, address.encode()), address)

        return plan.repeat(once, most=100, seconds=6)


def latency(plan):
    samples = {}
    for who in plan.contenders:
        with running(who) as contender:
            samples[who] = plan.repeat(partial(one_block, contender), most=100, seconds=12)
    yield Row("Log line to rule in the kernel", "ms", samples, times=15)
    yield Row("The floor: a bare address to rule, with no filter", "ms", {US: _floor(plan)})


def _burst(who, count):
    with running(who) as contender, Notifications(contender.server) as kernel:
        addresses = list(islice(contender.addresses, count))
        write = contender.prepare([m for each in addresses for m in logs.failures(each, 3)])
        return kernel.time(write, addresses)


def burst(plan):
    count = plan.size(2000, 20)
    samples = {
        who: plan.repeat(partial(_burst, who, count), most=7, seconds=10) for who in plan.contenders
    }
    yield Row(f"{count:,} addresses at once, all blocked", "s", samples, times=100)
