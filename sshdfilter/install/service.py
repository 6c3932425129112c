"""What each init system must say: how sshd runs under it, and how to take that over."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from sshdfilter.errors import Fault
from sshdfilter.install.files import Files
from sshdfilter.system.jobs import Command, run

NAMES = ("ssh", "sshd")
LIBEXEC = "/usr/local/libexec/sshdfilter"
SCRIPT = "/etc/init.d/sshdfilter"
OR_STANDALONE = "or leave the service as it is with --standalone"

# As in a unit, a `-` before the program means that it may fail.
Commands = Sequence[Sequence[str]]


class Service(NamedTuple):
    """sshd's own."""

    name: str
    options_file: str | None = None
    command: Sequence[str] = ()  # empty if it cannot be told; without the options file's words
    listens: Sequence[str] = ()  # where the init system listens for it, as `ADDRESS:PORT`
    detail: str = ""


class Takeover(NamedTuple):
    files: Files
    start: Commands  # once the files are there; safe to repeat
    stop: Commands = ()  # before they go; may fail
    resume: Commands = ()  # after they have gone: sshd's own service comes back
    lines: Mapping[str, str] = {}  # to add to files that are not ours
    warnings: Sequence[str] = ()


class Init:
    name: str
    journal = False
    reread: Commands = ()  # once its files have changed

    def running(self) -> bool:
        raise NotImplementedError

    def find(self) -> Service | None:
        """From the files alone, if the init system is not running."""
        raise NotImplementedError

    def wrap(self, service: Service) -> Takeover:
        raise NotImplementedError

    def stand_alone(self) -> Takeover:
        raise NotImplementedError

    def with_feed_timer(self, takeover: Takeover, packaged: bool, earlier: Files) -> Takeover:
        """Without timers, the manual's line for cron refreshes the feeds."""
        return takeover


def first_existing(*paths: str) -> str | None:
    return next(filter(os.path.exists, paths), None)


def output_of(*words: str) -> str:
    """Empty if the command fails."""
    result = run(Command(words), 30)
    return "" if result.status else result.out.strip()


def perform(words: Sequence[str]) -> None:
    # Longer than the launcher's worst case: a slow stop, a start that hangs, and its end.
    result = run(Command([words[0].removeprefix("-"), *words[1:]]), 200)
    if result.status and not words[0].startswith("-"):
        raise Fault(f"`{' '.join(words)}` failed: {result.complaint}")
