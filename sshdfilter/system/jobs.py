"""Child processes that never hold the loop up, and never outlast their time limit."""

from __future__ import annotations

import os
import signal
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from sshdfilter.system.loop import Loop
from sshdfilter.text import decode, escape, show_duration

TIMED_OUT, NOT_FOUND = 124, 127
_SYSTEM_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
_MOST_OUTPUT = 64 << 20


class Command(NamedTuple):
    argv: Sequence[str]
    stdin: bytes = b""
    env: Mapping[str, str] | None = None  # added to a fixed, minimal environment


class Result(NamedTuple):
    status: int  # NOT_FOUND if it could not start, TIMED_OUT, or negative for a signal
    out: str
    err: str

    @property
    def complaint(self) -> str:
        """Why it failed, on one safe line."""
        said = " ".join((self.err or self.out).split())[:300]
        return escape(said) or f"exit status {self.status}"


def search_path() -> str:
    """The caller's PATH, then the system's: cron and init leave the sbin folders out."""
    folders = f"{os.environ.get('PATH', '')}:{_SYSTEM_PATH}".split(":")
    return ":".join(dict.fromkeys(folder for folder in folders if folder.startswith("/")))


def which(name: str, path: str | None = None) -> str | None:
    folders = [""] if "/" in name else (path or search_path()).split(":")
    found = (os.path.join(folder, name) for folder in folders)
    return next((each for each in found if os.access(each, os.X_OK) and os.path.isfile(each)), None)


def python(module: str, *arguments: str, stdin: bytes = b"") -> Command:
    """Runs one of our modules apart, so that what it imports never weighs on the daemon."""
    root = os.path.dirname(os.path.dirname(os.path.dirname(os.path.abspath(__file__))))
    start = (
        f"import runpy,sys; sys.path.append({root!r}); "
        f"runpy.run_module({module!r}, run_name='__main__')"
    )
    return Command([sys.executable, "-I", "-c", start, *arguments], stdin)


def spawn(command: Command, stdin: int, stdout: int, stderr: int) -> int:
    """Starts a command in a process group of its own and returns its pid. Raises OSError."""
    env = {"PATH": search_path(), "LC_ALL": "C", "HOME": os.path.expanduser("~")}
    env.update(command.env or {})
    program = which(command.argv[0], env["PATH"])
    if program is None:
        raise FileNotFoundError(2, "not found")
    actions = [(os.POSIX_SPAWN_DUP2, fd, to) for to, fd in enumerate((stdin, stdout, stderr))]
    pid = os.posix_spawn(
        program,
        list(command.argv),
        env,
        file_actions=actions,
        setpgroup=0,
        setsigdef=(signal.SIGPIPE, signal.SIGXFSZ),
    )
    # The daemon's raised priority is for the daemon alone.
    with suppress(OSError):
        if os.getpriority(os.PRIO_PROCESS, pid) < 0:
            os.setpriority(os.PRIO_PROCESS, pid, 0)
    return pid


class Job:
    """Runs a command and calls `done` once, from the loop and never from the constructor."""

    def __init__(
        self, loop: Loop, command: Command, timeout: float, done: Callable[[Result], object]
    ) -> None:
        self._loop = loop
        self._done: Callable[[Result], object] | None = done
        self._input = memoryview(command.stdin)
        self._open: set[int] = set()
        self._pid = 0
        theirs: list[int] = []
        try:
            self._stdin, self._stdout, self._stderr = (self._pipe(theirs, n) for n in range(3))
            self._pid = spawn(command, *theirs)
        except (OSError, ValueError) as error:
            why = f"{command.argv[0]}: {getattr(error, 'strerror', error)}"
            loop.soon(lambda: self._finish(Result(NOT_FOUND, "", why)))
            return
        finally:
            for fd in theirs:
                os.close(fd)
        self._output = {self._stdout: bytearray(), self._stderr: bytearray()}
        loop.watch(self._stdin, self._write, write=True)
        loop.watch(self._stdout, lambda: self._read(self._stdout))
        loop.watch(self._stderr, lambda: self._read(self._stderr))
        loop.on_exit(self._pid, self._exited)
        late = f"{command.argv[0]} did not finish within {show_duration(timeout)}"
        self._timer = loop.later(timeout, lambda: self._abort(late))

    def _pipe(self, theirs: list[int], number: int) -> int:
        reading, writing = os.pipe()
        ours, other = (reading, writing) if number else (writing, reading)
        theirs.append(other)
        self._open.add(ours)
        os.set_blocking(ours, False)
        return ours

    def _write(self) -> None:
        try:
            self._input = self._input[os.write(self._stdin, self._input) :]
        except BlockingIOError:
            return
        except OSError:
            self._input = memoryview(b"")
        if not self._input:
            self._close(self._stdin)

    def _read(self, fd: int) -> bool:
        try:
            data = os.read(fd, 65536)
        except BlockingIOError:
            return False
        if not data:
            self._close(fd)
        elif len(self._output[fd]) < _MOST_OUTPUT:
            self._output[fd] += data
            return True
        return False

    def _exited(self, status: int) -> None:
        # Not waiting for end of file: a mailer may leave a daemon behind that holds the pipes.
        self._pid = 0
        self._timer.cancel()
        for fd in self._output:
            while fd in self._open and self._read(fd):
                pass
        self._finish(Result(status, *(decode(bytes(data)) for data in self._output.values())))

    def _abort(self, why: str) -> None:
        if self._pid:
            with suppress(OSError):
                os.killpg(self._pid, signal.SIGKILL)
        self._finish(Result(TIMED_OUT, "", why))

    def cancel(self) -> None:
        """Ends the command without calling back."""
        self._done = None
        self._abort("")

    def _close(self, fd: int) -> None:
        self._loop.unwatch(fd)
        self._loop.unwatch(fd, write=True)
        self._open.remove(fd)
        os.close(fd)

    def _finish(self, result: Result) -> None:
        for fd in list(self._open):
            self._close(fd)
        done, self._done = self._done, None
        if done:
            done(result)


def run(command: Command, timeout: float, loop: Loop | None = None) -> Result:
    """Runs a command and waits. A process that has a loop passes it, and it keeps turning."""
    results: list[Result] = []
    turning = loop or Loop()
    try:
        Job(turning, command, timeout, results.append)
        turning.run(lambda: results)
    finally:
        if loop is None:
            turning.close()
    return results[0]
