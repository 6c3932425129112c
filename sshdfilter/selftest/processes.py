"""A running command whose output can be waited on."""

from __future__ import annotations

import re
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from sshdfilter.errors import Fault
from sshdfilter.text import decode

PATIENCE = 30.0  # seconds; only a failure waits this long

_Found = TypeVar("_Found")


class TimedOut(Fault):
    """What was waited for did not happen."""


def wait_for(
    condition: Callable[[], _Found | None], what: str = "the condition", timeout: float = PATIENCE
) -> _Found:
    """The first true value of `condition()`."""
    deadline, pause = time.monotonic() + timeout, 0.005
    while True:
        late = time.monotonic() > deadline
        if found := condition():
            return found
        if late:
            raise TimedOut(f"waited {timeout:g} s in vain for {what}")
        time.sleep(pause)
        pause = min(pause * 1.3, 0.1)


class Process:
    """Standard output and error go to one nameless file, which never fills as a pipe would."""

    def __init__(self, command: Sequence[str], name: str, **options: Any) -> None:
        self.name = name
        self._file = tempfile.TemporaryFile("ab")  # noqa: SIM115 (closed by `close`)
        streams = {"stdin": subprocess.DEVNULL, "stdout": self._file, "stderr": self._file}
        self.popen = subprocess.Popen(command, **{"start_new_session": True, **streams, **options})

    @property
    def output(self) -> str:
        return decode(Path(f"/proc/self/fd/{self._file.fileno()}").read_bytes())

    @property
    def running(self) -> bool:
        return self.popen.poll() is None

    def expect(self, pattern: str, count: int = 1, timeout: float = PATIENCE) -> re.Match[str]:
        """Waits for the `count`th match of `pattern` in all the output so far."""

        def match() -> re.Match[str] | None:
            ended = not self.running
            found = list(re.finditer(pattern, self.output, re.MULTILINE))
            if len(found) >= count:
                return found[count - 1]
            if ended:
                raise TimedOut(f"{self.name} ended with status {self.popen.returncode}")
            return None

        return wait_for(match, f"{self.name} to say '{pattern}'", timeout)

    def close(self) -> None:
        self.popen.kill()
        self.popen.wait()
        self._file.close()
