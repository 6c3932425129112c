"""Memory and processor time, of all of a blocker's processes."""

import os
import re
import time
from array import array
from collections import Counter
from contextlib import ExitStack, suppress
from itertools import islice

from tests.benchmark import logs
from tests.benchmark.contenders import running
from tests.benchmark.kernel import Notifications
from tests.benchmark.results import FILE, US, Row

FLOOD_BOUND = 256  # MiB

_PAGE = os.sysconf("SC_PAGE_SIZE")
_PRESENT, _FRAME = 1 << 63, (1 << 55) - 1
_WRITER_SECONDS = 12  # by then the child that writes the state has ended
_IDLE_SECONDS = 32  # longer than the filter's longest nap while it has blocks


def _if_alive():
    """A short-lived child may end while it is being read."""
    return suppress(FileNotFoundError, ProcessLookupError)


def _frames(host, pid):
    """The physical pages that a process has mapped."""
    regions = re.findall(
        r"^(\w+)-(\w+) .*\n(?:.*\n)*?Rss: +(\d+)", host.read(f"/proc/{pid}/smaps"), re.M
    )
    with _if_alive(), host.path(f"/proc/{pid}/pagemap").open("rb", buffering=0) as pagemap:
        for start, end, resident in regions:
            if int(resident):
                first, last = int(start, 16) // _PAGE, int(end, 16) // _PAGE
                entries = array("Q", os.pread(pagemap.fileno(), 8 * (last - first), 8 * first))
                yield from (entry & _FRAME for entry in entries if entry & _PRESENT)


def pss(host, pids):
    """In MiB, as if `host` were the whole machine.

    The kernel's own figure would split the interpreter's pages with the benchmark, and so flatter
    whoever is written in Python. Here a page is split only among the processes of that host.
    """
    mapped = {pid: list(_frames(host, pid)) for pid in host.pids()}
    users = Counter(frame for frames in mapped.values() for frame in frames)
    assert len(users) > 1, "the kernel hides page frames from this user"
    return sum(1 / users[frame] for pid in pids for frame in mapped.get(pid, ())) * _PAGE / 2**20


def _cpu_seconds(contender):
    host, total = contender.server, 0
    for pid in contender.pids():
        with _if_alive():
            threads = host.path(f"/proc/{pid}/task").glob("*/schedstat")
            total += sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9
        reaped = host.read(f"/proc/{pid}/stat").rpartition(")")[2].split()[13:15]
        total += sum(map(int, reaped)) / os.sysconf("SC_CLK_TCK")
    return total


def idle(plan):
    working, memory, cpu = ({who: [] for who in plan.contenders} for _ in range(3))
    with ExitStack() as stack:
        started = []
        for who in plan.size(3, 1) * plan.contenders:
            contender = stack.enter_context(running(who))
            started.append((who, contender))
            plan.pause(0.3)  # for the block to reach the disk
            working[who].append(pss(contender.server, contender.pids()))
        plan.pause(_WRITER_SECONDS)
        before = [(time.monotonic(), _cpu_seconds(contender)) for _, contender in started]
        plan.pause(_IDLE_SECONDS)
        for (who, contender), (began, used) in zip(started, before):
            cpu[who].append(100 * (_cpu_seconds(contender) - used) / (time.monotonic() - began))
            memory[who].append(pss(contender.server, contender.pids()))
    yield Row("Idle memory", "MiB", memory, most=17)
    yield Row("Memory just after a block", "MiB", working)
    yield Row("Idle processor time", "% of a core", cpu, most=0.1)


def _high_water(contender):
    """In MiB: the daemon's peak, and what its children now hold besides."""
    host, daemon = contender.server, contender.daemon.pid
    sizes = re.findall(r"VmHWM:\s*(\d+)", host.read(f"/proc/{daemon}/status"))
    for child in contender.pids() - {daemon}:
        sizes += re.findall(
            r"^Private_\w+:\s*(\d+)", host.read(f"/proc/{child}/smaps_rollup"), re.M
        )
    return sum(map(int, sizes)) / 1024


def flood(plan):
    """Four addresses in five fail once and are counted. The fifth probes, and is blocked."""
    total, batch, peak = plan.size(1_000_000, 200), plan.size(10_000, 100), 0
    with running(FILE) as contender:
        for _ in range(total // batch):
            messages = []
            for *counted, blocked in islice(zip(*[contender.addresses] * 5), batch // 5):
                messages += (logs.failures(each, 1)[0] for each in counted)
                messages.append(f"Did not receive identification string from {blocked}")
            with Notifications(contender.server) as kernel:
                kernel.time(contender.prepare(messages), [blocked])
            peak = max(peak, _high_water(contender))
    title = f"Peak memory in a flood from {total:,} addresses"
    yield Row(title, "MiB", {US: [peak]}, most=FLOOD_BOUND)
