"""The loop, and the children that it runs."""

import os
import socket

import pytest

from sshdfilter.system import processes
from sshdfilter.system.channel import Channel
from sshdfilter.system.jobs import Command, run
from sshdfilter.system.log import Log
from sshdfilter.system.loop import Loop
from tests.lab import wait_for


@pytest.fixture
def loop():
    loop = Loop()
    yield loop
    loop.close()


def test_timers_fire_in_order_and_cancelled_ones_never(loop):
    fired = []
    for number in range(1000):
        loop.later(0, lambda: fired.append("cancelled")).cancel()
        if number % 100 == 0:
            loop.later(0, lambda number=number: fired.append(number))
    assert loop.run(lambda: len(fired) >= 10, 30)
    assert fired == list(range(0, 1000, 100))


def test_bug_in_one_callback_does_not_stop_the_next():
    seen = []
    loop = Loop(seen.append)
    loop.soon(lambda: 1 / 0)
    loop.soon(lambda: seen.append("next"))
    loop.run(lambda: seen, 30)
    assert [type(seen[0]), seen[1]] == [ZeroDivisionError, "next"]


def test_chores_wait_for_input_to_end_but_not_for_ever(loop):
    done = []

    def work(left):
        done.append(left)
        if left:
            loop.soon(lambda: work(left - 1))

    loop.at_leisure(lambda: done.append("chore"))
    loop.soon(lambda: work(2))
    loop.run(lambda: "chore" in done, 30)
    assert done == [2, 1, 0, "chore"]

    loop.at_leisure(lambda: done.append("late chore"))
    work(-1)
    assert loop.run(lambda: "late chore" in done[-2:], 30)


def test_command_takes_and_gives_more_than_a_pipe_holds(loop):
    result = run(Command(["sh", "-c", "cat; echo no >&2; exit 3"], b"x" * 500_000), 30, loop)
    assert (result.status, len(result.out), result.complaint) == (3, 500_000, "no")


def test_missing_command_is_a_result(loop):
    assert run(Command(["no-such-tool"]), 30, loop)[::2] == (127, "no-such-tool: not found")


def test_late_command_ends_with_its_children(loop, tmp_path):
    script = f"sleep 600 & echo $! > {tmp_path}/pid; wait"
    assert run(Command(["sh", "-c", script]), 1, loop).status == 124
    child = int((tmp_path / "pid").read_text())
    wait_for(lambda: processes.birth(child) is None, "the child to end")


def test_command_sees_none_of_our_environment(loop, monkeypatch):
    monkeypatch.setenv("BASH_ENV", "/tmp/trap")
    names = [line.partition("=")[0] for line in run(Command(["env"]), 30, loop).out.splitlines()]
    assert sorted(names) == ["HOME", "LC_ALL", "PATH"]


def test_channel_carries_more_than_the_socket_holds_then_closes(loop):
    ours, theirs = socket.socketpair()
    heard = []
    sender = Channel(loop, ours, heard.append, lambda: None, lambda: sender.close())
    Channel(loop, theirs, heard.append, lambda: heard.append("closed"))
    sender.send("x" * 2_000_000)
    sender.send({"n": 2})
    assert sender.busy
    assert loop.run(lambda: "closed" in heard, 30)
    assert heard == ["x" * 2_000_000, {"n": 2}, "closed"]


def test_log_that_no_one_reads_drops_the_newest_and_counts_them(loop):
    reading, writing = os.pipe()
    log = Log(loop, writing)
    for number in range(30_000):
        log.info(f"message {number}\n")
        log.flush()
    assert log.dropped
    said = bytearray()
    loop.watch(reading, lambda: said.extend(os.read(reading, 65536)))
    assert loop.run(lambda: said.count(b"\n") + log.dropped == 30_000, 30)
    assert said.endswith(b"message %d\\n\n" % (29_999 - log.dropped))
    os.close(reading)
    os.close(writing)
