"""Runs an iterator in a process of its own, so that two cores share the work."""

from __future__ import annotations

import fcntl
import os
import pickle
import signal
import sys
from collections.abc import Generator, Iterator
from contextlib import suppress
from typing import BinaryIO, NoReturn, TypeVar

from sshdfilter.errors import Fault

T = TypeVar("T")

_PIPE_SIZE = 1 << 20  # room for several items, so that neither side waits for the other's hiccups
_F_SETPIPE_SZ = 1031  # Linux's


def spare_core() -> bool:
    affinity = getattr(os, "sched_getaffinity", None)
    return (len(affinity(0)) if affinity else os.cpu_count() or 1) > 1


def ahead(items: Iterator[T]) -> Generator[T, None, None]:
    """The same items, and the same exception. What else the iterator changes stays unseen."""
    theirs, ours = _pipe()
    with theirs, ours:
        try:
            child = os.fork()
        except OSError:
            yield from items
            return
        if child == 0:
            ours.close()
            _produce(items, theirs)
        theirs.close()
        try:
            while (item := pickle.load(ours)) is not None:
                if isinstance(item, Exception):
                    raise item
                yield item
        except (EOFError, pickle.UnpicklingError):
            raise Fault("the process that reads the logs was killed; is memory short?") from None
        finally:
            with suppress(ProcessLookupError, ChildProcessError):
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)


def _pipe() -> tuple[BinaryIO, BinaryIO]:
    reading, writing = os.pipe()
    if sys.platform == "linux":
        with suppress(OSError):
            fcntl.fcntl(writing, _F_SETPIPE_SZ, _PIPE_SIZE)
    return open(writing, "wb"), open(reading, "rb")


def _produce(items: Iterator[object], pipe: BinaryIO) -> NoReturn:
    def send(item: object) -> None:
        pickler = pickle.Pickler(pipe)
        pickler.fast = True  # no item refers to itself
        pickler.dump(item)
        pipe.flush()

    try:
        for item in items:
            send(item)
        send(None)
    except Exception as error:
        send(error)
    finally:
        os._exit(0)
