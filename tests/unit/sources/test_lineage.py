"""`logpid`: one process and its descendants, and no stranger."""

import os
import subprocess
from contextlib import ExitStack, closing

import pytest

from sshdfilter.sources import forks
from sshdfilter.sources.lineage import Lineage
from sshdfilter.system.loop import Loop
from tests.unit.sources.rig import Notes


class Shell:
    def __init__(self, stack):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process = stack.enter_context(subprocess.Popen(["sh"], text=True, **pipes))
        self.pid = self.process.pid

    def pid_from(self, command):
        print(command, file=self.process.stdin, flush=True)
        return int(self.process.stdout.readline())

    def gone_grandchild(self):
        return self.pid_from("""pid=$(sh -c 'sh -c "echo \\$\\$"; :'); echo $pid""")

    def live_child(self):
        """It ends with the shell's input, and must be the shell's last command."""
        return self.pid_from("sh -c 'echo $$; exec cat'; :")

    def end(self):
        self.process.communicate()


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def lineage_of(stack, logpid, log=None):
    return stack.enter_context(closing(Lineage(Loop(), Notes() if log is None else log, logpid)))


def test_descendants_are_known_after_their_end(root, stack):
    ours, other = Shell(stack), Shell(stack)
    lineage = lineage_of(stack, ours.pid)
    pids = [ours.pid, ours.gone_grandchild(), other.gone_grandchild(), other.pid, os.getpid(), None]
    assert [lineage.accepts(pid) for pid in pids] == [True, True, False, False, False, False]


def test_without_the_kernels_help_only_the_living_are_known(stack, monkeypatch):
    monkeypatch.setattr(forks, "libc", lambda: None)
    ours, other, log = Shell(stack), Shell(stack), Notes()
    lineage = lineage_of(stack, ours.pid, log)
    assert "does not report forks" in log[0]
    child = ours.live_child()
    assert lineage.accepts(child) and not lineage.accepts(other.live_child())
    ours.end()
    assert lineage.accepts(child)


def test_a_pid_file_is_followed_across_a_restart(stack, tmp_path):
    path, first, second = tmp_path / "sshd.pid", Shell(stack), Shell(stack)
    lineage = lineage_of(stack, str(path))
    assert "holds no pid" in lineage.fault and not lineage.accepts(first.pid)
    path.write_text(f"{first.pid}\n")
    child = first.live_child()
    assert lineage.accepts(child) and lineage.fault is None
    first.end()
    assert f"process {first.pid} is not running" in lineage.fault
    path.write_text(f"{second.pid}\n")
    assert lineage.accepts(second.live_child()) and lineage.accepts(child)
