"""Every measure of the benchmark runs. What it finds at these sizes is not judged."""

import sys
from subprocess import PIPE

import pytest

from tests.benchmark import __main__ as benchmark
from tests.benchmark.footprint import pss
from tests.benchmark.kernel import Notifications
from tests.benchmark.plan import Plan
from tests.benchmark.results import PEERS
from tests.lab import TimedOut

# These two start each peer's every program between them.
WITH_PEERS = ("latency", "replay")


@pytest.mark.parametrize("name", benchmark.MEASURES)
def test_the_measure_runs(root, name):
    rows = list(benchmark.MEASURES[name](Plan(quick=True, peers=name in WITH_PEERS)))
    assert rows and all(row.ours and all(row.samples.values()) for row in rows)
    assert (set(PEERS) < set(rows[0].samples)) == (name in WITH_PEERS)


def test_the_clock_stops_at_the_last_address_and_no_other(lab):
    host = lab.host("kernel")
    host.run("nft", "table inet t { set s { type ipv4_addr; }; }")

    def add():
        host.run("nft", "add element inet t s { 10.0.0.2 }")

    with Notifications(host) as kernel:
        assert kernel.time(add, ["10.0.0.2"]) > 0
        host.run("nft", "flush set inet t s")
        with pytest.raises(TimedOut, match="1 addresses"):
            kernel.time(add, ["10.0.0.2", "10.0.0.4"], timeout=0.1)


def test_memory_is_split_with_the_host_and_not_with_the_benchmark(lab):
    host = lab.host("memory")

    def python():
        process = host.start(sys.executable, "-c", "print('up', flush=True); input()", stdin=PIPE)
        host.cleanup.enter_context(process.popen.stdin)
        process.expect("up")
        return process.pid

    first = python()
    alone = pss(host, [first])
    sizes = host.read(f"/proc/{first}/smaps_rollup").split()
    kernels, resident = (int(sizes[sizes.index(key) + 1]) / 1024 for key in ("Pss:", "Rss:"))
    assert kernels + 1 < alone < resident
    python()
    assert pss(host, [first]) < alone - 1
