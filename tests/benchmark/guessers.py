"""How many passwords PAM really tests for one address, in each style of guessing."""

import itertools
from functools import partial

from tests.benchmark.contenders import CHANCES, MAX_PENDING, running
from tests.benchmark.results import WRAPPER, Row
from tests.lab import guessers as styles


def _rounds(plan, who, style):
    # Each in a /24 of its own.
    sources = (f"198.18.{number}.1" for number in itertools.count())
    with running(who, partial(styles.prepare, style=style)) as contender:

        def one_round():
            return styles.guess(contender.server, style, next(sources))

        return plan.repeat(one_round, most=5, seconds=6)


def guessers(plan):
    bound = CHANCES + 1 + MAX_PENDING
    for style in plan.size(styles.STYLES, ["serial"]):
        tested = {who: _rounds(plan, who, style) for who in plan.contenders}
        yield Row(f"Passwords tested: {style} guesser", "", tested, bound=(WRAPPER, bound))
