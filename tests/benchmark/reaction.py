"""From a line in the log to an address in the kernel."""

import random
import time
from functools import partial
from itertools import islice

from tests.benchmark import logs
from tests.benchmark.contenders import running
from tests.benchmark.kernel import Notifications
from tests.benchmark.results import Row


def one_block(contender):
    """In milliseconds, from a cold start: the blocker has been asleep for a while."""
    address = next(contender.addresses)
    contender.prepare(logs.failures(address, 2))()
    third = contender.prepare(logs.failures(address, 1))
    with Notifications(contender.server) as kernel:
        time.sleep(random.uniform(0.03, 0.09))  # out of step with anything that polls
        return 1000 * kernel.time(third, [address])


def latency(plan):
    samples = {}
    for who in plan.contenders:
        with running(who) as contender:
            samples[who] = plan.repeat(partial(one_block, contender), most=100, seconds=12)
    yield Row("Log line to rule in the kernel", "ms", samples, times=15)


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
