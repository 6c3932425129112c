"""Old logs: speed beside the peers, and growth with the size of the input."""

import json
import os
import re
import time
from functools import partial
from itertools import islice
from statistics import median

from tests.benchmark import logs
from tests.benchmark.contenders import POLICY
from tests.benchmark.results import FAIL2BAN, SSHGUARD, US, Row
from tests.lab import SSHDFILTER, Lab, rulebook

_LOG, _RULES, _OUTPUT = "/run/log", "/run/rules", "/run/output"
# Each one's command, and what its output holds if it found guesses.
_READERS = {
    FAIL2BAN: (f"fail2ban-regex --usedns=no {_LOG} sshd", r"[1-9]\d* matched"),
    SSHGUARD: (f"/usr/libexec/sshguard/sshg-parser < {_LOG}", r"100 10\.\d"),
    US: (f"{SSHDFILTER} replay {_LOG}", r"\b10\.\d+\.\d+\.\d+"),
}


def _timed(host, command):
    """Seconds from start to exit, and peak resident memory in MiB."""
    began = time.perf_counter()
    host.run(
        "sh", "-c", f"exec /usr/bin/time -f %M -o /run/peak {command} > {_OUTPUT}", timeout=600
    )
    return time.perf_counter() - began, int(host.read("/run/peak")) / 1024


def _speed(plan, host, title, text):
    host.write(_LOG, text)
    lines, samples = text.count("\n"), {}
    for who in _READERS if plan.peers else [US]:
        command, sign = _READERS[who]
        runs = plan.repeat(partial(_timed, host, command), most=7, seconds=8)
        assert re.search(sign, host.read(_OUTPUT)), f"{who} found no guess in the log"
        samples[who] = [lines / seconds for seconds, _ in runs]
    summary = host.run(SSHDFILTER, "replay", "--json", _LOG).stdout.splitlines()[-1]
    assert json.loads(summary)["lines"] == lines, "replay did not read every line"
    yield Row(title, "lines/s", samples, times=10, than=FAIL2BAN)
    if not plan.quick:  # the peers use one core, and replay two
        pinned = f"taskset -c {min(os.sched_getaffinity(0))} {_READERS[US][0]}"
        runs = plan.repeat(partial(_timed, host, pinned), most=3, seconds=5)
        yield Row(f"{title}, on one core", "lines/s", {US: [lines / took for took, _ in runs]})


def replay(plan):
    lines = plan.size(200_000, 200)
    with Lab() as lab:
        host = lab.host("reader")
        text = logs.generate(lines, lines // 100)
        yield from _speed(plan, host, "Replay of a generated log", text)
        if plan.log:
            text = plan.log.read_text(errors="replace")
            copies = max(1, round(lines / max(1, len(text.splitlines()))))
            title = f"Replay of {plan.log.name} × {copies}"
            yield from _speed(plan, host, title, logs.repeated(text, copies))


def _cost(plan, host, lines, sources, rules=0, exemptions=0):
    """Samples of the time, and of the memory."""
    names = [f"2,1h = '^name{number}[a-z]*$'" for number in range(rules)]
    friends = [f"+{each}/31" for each in islice(logs.addresses(2**22), exemptions)]
    host.write(_LOG, logs.generate(lines, sources))
    host.write(_RULES, rulebook(*POLICY, *names, ip=friends))
    command = f"{SSHDFILTER} replay --config {_RULES} {_LOG}"
    return zip(*plan.repeat(partial(_timed, host, command), most=5, seconds=4, least=3))


def scaling(plan):
    usual = {"lines": plan.size(100_000, 100), "sources": plan.size(1000, 10)}
    growths = {
        "lines": {"lines": usual["lines"]},
        "addresses, and lines with them": {
            "lines": usual["lines"] // 2,
            "sources": 5 * usual["sources"],
        },
        "rules": {"rules": plan.size(100, 1)},
        "exemptions": {"exemptions": plan.size(10_000, 1)},
    }
    with Lab() as lab:
        host = lab.host("reader")
        # Starting up costs the same at any size, and would flatter every ratio.
        start = plan.size(median(next(_cost(plan, host, 1, 1))), 0)
        for what, sizes in growths.items():
            tenfold = {name: 10 * size for name, size in sizes.items()}
            seconds, memory = map(median, _cost(plan, host, **{**usual, **sizes}))
            longer, larger = _cost(plan, host, **{**usual, **tenfold})
            ratios = [(each - start) / (seconds - start) for each in longer]
            yield Row(f"Replay time with ten times the {what}", "×", {US: ratios}, most=12)
            if what == "lines":
                ratios = [each / memory for each in larger]
                yield Row("Replay memory with ten times the lines", "×", {US: ratios}, most=1.1)
