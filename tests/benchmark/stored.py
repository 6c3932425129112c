"""Blocks that must come back: after a restart, and after the firewall was flushed."""

from functools import partial
from itertools import islice
from statistics import median

from tests.benchmark.commands import milliseconds
from tests.benchmark.contenders import running
from tests.benchmark.kernel import Notifications
from tests.benchmark.reaction import one_block
from tests.benchmark.results import US, WRAPPER, Row
from tests.lab import SSHDFILTER


def _store(plan, contender, count):
    addresses = list(islice(contender.addresses, count))
    contender.server.write("/run/list", "\n".join(addresses))
    contender.server.sshdfilter("import", "--time", "1d", "/run/list")
    plan.pause(2)  # until the filter has nothing left to do about them
    return addresses


def _flush(plan, contender, addresses):
    plan.pause(1.5)  # a lone mishap, not a fight with another program
    with Notifications(contender.server) as kernel:
        return kernel.time(partial(contender.server.start, "nft", "flush ruleset"), addresses)


def _restart(plan, contender, addresses):
    plan.pause(1)  # for the last start to end
    contender.daemon.stop()
    assert not contender.server.run("nft", "list tables").stdout, "the blocks never left"
    with Notifications(contender.server) as kernel:
        return kernel.time(contender.launch, addresses)


def _against_none(plan, full, who):
    """The two take turns, so that the machine's moods touch both alike."""
    with running(who) as empty:
        pairs = plan.repeat(lambda: (one_block(full), one_block(empty)), most=40, seconds=8)
    usual = median(none for _, none in pairs)
    return [many / usual for many, _ in pairs]


def stored(plan):
    count = plan.size(100_000, 100)
    restarts, ratios, status = {}, {}, {}
    for who in plan.modes:
        with running(who) as contender:
            addresses = _store(plan, contender, count)
            ratios[who] = _against_none(plan, contender, who)
            ask = partial(milliseconds, contender.server, SSHDFILTER, "status")
            status[who] = plan.repeat(ask, most=10, seconds=3)
            restart = partial(_restart, plan, contender, addresses)
            restarts[who] = plan.repeat(restart, most=5, seconds=10, least=3)
    yield Row(f"From start until {count:,} stored blocks are back", "s", restarts, most=1)
    yield Row(f"A new block beside {count:,}, against one beside none", "×", ratios, most=1.2)
    yield Row(f"`status` beside {count:,} blocks", "ms", status, most=150)


def repair(plan):
    for count in plan.size((100, 100_000), (100,)):
        with running(WRAPPER) as contender:
            flush = partial(_flush, plan, contender, _store(plan, contender, count))
            samples = plan.repeat(flush, most=5, seconds=10, least=3)
        yield Row(f"{count:,} blocks back after `nft flush ruleset`", "s", {US: samples}, most=1)
