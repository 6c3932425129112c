"""A FIFO outlives its writers, and its own removal."""

import os

import pytest

from tests.unit.sources.rig import Rig, line


@pytest.fixture
def fifo(tmp_path):
    return tmp_path / "run" / "sshd.fifo"


def writer(path, mode=os.O_WRONLY):
    """Fails, as a syslog daemon would, if nobody is reading."""
    return open(os.open(path, mode | os.O_NONBLOCK), "wb", buffering=0)


def test_it_is_created_for_syslog_alone(fifo):
    with Rig(fifo) as rig:
        assert fifo.is_fifo() and not fifo.stat().st_mode & 0o047
        assert rig.sources.faults() == []


def test_writers_come_and_go(fifo):
    with Rig(fifo) as rig:
        for text in ("one", "two", "three"):
            writer(fifo).close()
            rig.turn()
            with writer(fifo) as syslog:
                syslog.write(line(text))
            rig.through(text)
            rig.turn()
        assert rig.texts == ["one", "two", "three"]
        assert not any(timer.callback for timer in rig.loop._timers)


def test_a_dead_writers_half_line_is_dropped(fifo):
    with Rig(fifo) as rig:
        with writer(fifo) as syslog:
            syslog.write(line("whole") + line("half")[:-1])
        rig.through("whole")
        rig.turn()
        with writer(fifo) as syslog:
            syslog.write(line("next"))
        assert rig.through("next") == ["whole", "next"]


def test_what_waited_in_the_pipe_is_not_news(tmp_path):
    os.mkfifo(path := tmp_path / "any name")
    with writer(path, os.O_RDWR) as syslog:
        syslog.write(line("old"))
        with Rig(path) as rig:
            syslog.write(line("new"))
            assert rig.through("new") == ["new"]


def test_a_removed_pipe_is_made_again_and_both_are_read(fifo):
    with Rig(fifo) as rig:
        held = len(os.listdir("/proc/self/fd"))
        with writer(fifo) as before:
            fifo.unlink()
            rig.until(fifo.is_fifo)
            before.write(line("old pipe"))
            rig.through("old pipe")
        with writer(fifo) as after:
            after.write(line("new pipe"))
        rig.through("new pipe")
        rig.until(lambda: len(os.listdir("/proc/self/fd")) == held)


def test_a_file_in_its_place_is_a_fault_until_removed(fifo):
    with Rig(fifo) as rig:
        fifo.unlink()
        fifo.touch()
        assert "no longer a FIFO" in rig.sources.faults()[0]
        fifo.unlink()
        rig.until(fifo.is_fifo)
        assert rig.sources.faults() == []


def test_a_missing_file_may_turn_up_as_a_fifo(tmp_path):
    with Rig(path := tmp_path / "sshd.log") as rig:
        os.mkfifo(path)
        with writer(path, os.O_RDWR) as syslog:
            syslog.write(line("first"))
            assert rig.through("first") == ["first"]
