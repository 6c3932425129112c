"""A progress bar for long work, on a terminal and nowhere else."""

from __future__ import annotations

import os
import stat
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress

_FIRST_AFTER = 0.3  # short work shows no bar, and does not pay for importing rich
_EVERY = 0.1


def _watched() -> bool:
    """Whether a bar would be seen. After a pipe, a pager or a filter has the terminal."""
    if not (sys.stdout and sys.stderr and sys.stderr.isatty()):
        return False
    return not stat.S_ISFIFO(os.fstat(sys.stdout.fileno()).st_mode)


def _bar() -> Progress:
    from rich import progress as bars
    from rich.console import Console

    return bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeRemainingColumn(),
        # What the command prints meanwhile passes through this console, and must stay as it is.
        console=Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True),
        auto_refresh=False,
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
    )


@contextmanager
def progress(total: float | None, description: str) -> Iterator[Callable[[float], None]]:
    """Gives `advance(amount)`. The total is None where it is not known."""
    if not _watched():
        yield lambda amount: None
        return
    bar: Progress | None = None
    done, due = 0.0, time.monotonic() + _FIRST_AFTER

    def advance(amount: float) -> None:
        nonlocal bar, done, due
        done += amount
        if time.monotonic() < due:
            return
        if bar is None:
            bar = shown.enter_context(_bar())
            bar.add_task(description, total=total, completed=int(done))
        bar.update(bar.task_ids[0], completed=done, refresh=True)
        due = time.monotonic() + _EVERY

    with ExitStack() as shown:
        yield advance
