"""The enforcer's queue against a back end that is slow, fails and loses its rules at random."""

import random
from contextlib import closing

import pytest

from sshdfilter import config
from sshdfilter.firewalls import changes, enforcer, watchdog
from sshdfilter.firewalls.protocol import Firewall, Refused
from sshdfilter.system.loop import Loop

TARGETS = [f"198.51.100.{number}" for number in range(6)]


class Log(list):
    debug = info = warning = error = list.append


class Moody(Firewall):
    batch = 2
    parallel = 3
    check_every = 0.002
    trouble = 0.3

    def __init__(self, dice):
        super().__init__(config.parse("").options, None)
        self.dice, self.held, self.busy = dice, None, set()

    def dawdle(self):
        yield from [None] * self.dice.randrange(4)
        if self.dice.random() < self.trouble:
            raise Refused("not now")

    def restore(self, blocks):
        yield from self.dawdle()
        self.held = set()
        return blocks

    def change(self, changes):
        assert self.busy.isdisjoint(changes)
        self.busy.update(changes)
        try:
            yield from self.dawdle()
            if self.held is None:
                raise Refused("no such table")
            self.held.difference_update(changes)
            self.held.update(target for target, seconds in changes.items() if seconds)
            yield from self.dawdle()
        finally:
            self.busy.difference_update(changes)

    def intact(self, witness):
        yield None
        return self.held is not None


@pytest.fixture
def loop():
    with closing(Loop()) as loop:
        yield loop


def enforcer_of(firewall, loop, monkeypatch, blocks, log):
    monkeypatch.setattr(enforcer, "candidates", lambda *_: iter([firewall]))
    monkeypatch.setattr(watchdog, "_SETTLE", 0.001)
    made = enforcer.Enforcer(loop, log, firewall.options, blocks.items)
    made.restore([22])
    return made


@pytest.mark.parametrize("seed", range(20))
def test_the_firewall_ends_up_as_last_asked_and_everyone_hears(loop, monkeypatch, seed):
    for module in (changes, enforcer):
        monkeypatch.setattr(module, "back_off", lambda _: 0.001)
    dice, blocks, heard = random.Random(seed), {}, []
    firewall = Moody(random.Random(seed))
    running = enforcer_of(firewall, loop, monkeypatch, blocks, Log())
    for _ in range(60):
        target = dice.choice(TARGETS)
        heard.append([])
        if dice.random() < 0.6:
            blocks[target] = 600
        else:
            blocks.pop(target, None)
        running.block(target, blocks.get(target, 0), heard[-1].append)
        if dice.random() < 0.05:
            firewall.held = None
        loop.run(lambda: False, dice.choice([0, 0.001]))
    firewall.trouble = 0
    assert loop.run(lambda: firewall.held == set(blocks) and running.idle and not running.fault, 30)
    assert all(outcomes and outcomes[1:] in ([], [None]) for outcomes in heard)


def test_repairs_that_never_last_are_spaced_out(loop, monkeypatch):
    pauses, log = [], Log()
    monkeypatch.setattr(enforcer, "back_off", lambda count: pauses.append(count) or 0.001)
    firewall = Moody(random.Random(0))
    firewall.trouble = 0
    firewall.restore = lambda blocks: Firewall.restore(firewall, blocks)
    enforcer_of(firewall, loop, monkeypatch, {}, log)
    assert loop.run(lambda: len(pauses) == 3, 30)
    assert (pauses, len(log)) == ([1, 2, 3], 6)
