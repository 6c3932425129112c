"""A ledger on a clock of its own."""

from sshdfilter.config import parse
from sshdfilter.core.decisions import BLOCKED
from sshdfilter.core.events import Event
from sshdfilter.core.ledger import CAPS, Ledger
from tests.lab import GUESSER, rulebook

HOUR, DAY = 3600, 86400


def sound(text):
    config = parse(text)
    assert config.problems == []
    return config


class Rig:
    def __init__(self, text, live=True, caps=CAPS):
        self.ledger = Ledger(sound(text), live, caps)
        self.now = 0
        self.seconds = None  # of the last block

    def wait(self, seconds):
        """The targets whose blocks ended meanwhile."""
        self.now += seconds
        return self.ledger.blocks.expire(self.now)

    def does(self, kind, user=None, source=GUESSER, **more):
        return self.ledger.judge(Event(kind, source, user, **more), self.now)

    def blocked(self, address=GUESSER):
        return [target for target, _ in self.ledger.blocking(address, self.now)]

    def blocked_at(self, kind="failed", user=None, every=1, source=GUESSER):
        """The number of the attempt that is blocked; None if a hundred are not."""
        for attempt in range(1, 101):
            self.wait(every)
            decision = self.does(kind, user, source)
            if decision.outcome == BLOCKED:
                self.seconds = decision.block.seconds
                return attempt
        return None

    def sentences(self, count, kind="failed", user=None, pause=0):
        """For each of several blocks in a row, the attempt that earned it and its length."""
        found = []
        for _ in range(count):
            if found:
                self.wait(self.seconds + pause)
            found.append((self.blocked_at(kind, user), self.seconds))
        return found


def rig(*policy, live=True, caps=CAPS, **options):
    return Rig(rulebook(*policy, **options), live, caps)
