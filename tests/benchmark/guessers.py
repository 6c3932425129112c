"""What a real ssh gets out of a real sshd before it is shut out."""

import itertools
from functools import partial

from tests.benchmark.contenders import running
from tests.benchmark.results import Row

_MAX_AUTH_TRIES = 6  # sshd's default


def _round(plan, server, sources, connections):
    one, many = next(sources), next(sources)
    serial = server.guess(one, "root", times=60, per_connection=_MAX_AUTH_TRIES)
    parallel = server.guess_in_parallel(many, "root", connections, _MAX_AUTH_TRIES)
    plan.pause(1)  # for a slow blocker to finish what it does about them
    hanging = server.connections(many)
    assert not server.reachable(many), "the guesser was never blocked"
    return serial, parallel, hanging


def guessers(plan):
    connections = plan.size(16, 4)
    serial, parallel, hanging = {}, {}, {}
    for who in plan.contenders:
        sources = (f"198.51.100.{number}" for number in itertools.count(100))
        with running(who) as contender:
            one_round = partial(_round, plan, contender.server, sources, connections)
            rounds = plan.repeat(one_round, most=5, seconds=15, least=3)
        serial[who], parallel[who], hanging[who] = zip(*rounds)
    yield Row("Verdicts given to a serial guesser", "", serial, most=3)
    yield Row(f"Verdicts given on {connections} parallel connections", "", parallel, most=4)
    yield Row("Connections left hanging in sshd", "", hanging, most=0)
