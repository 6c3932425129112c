"""The kernel's record of forks, which tells whose child a process was after it has gone.

It comes from perf events. The proc connector has the same facts, but only for the initial
namespaces; these carry the pids of whichever namespace reads them, and wake us only in bulk.
"""

from __future__ import annotations

import mmap
import os
import struct
import time
from collections.abc import Callable, Iterator

from sshdfilter.sources.watcher import libc
from sshdfilter.system.loop import Loop

_PERF_EVENT_OPEN = {
    "x86_64": 298,
    "i686": 336,
    "aarch64": 241,
    "riscv64": 241,
    "armv6l": 364,
    "armv7l": 364,
    "ppc64le": 319,
}
_RING = 8 * mmap.PAGESIZE
_SOFTWARE, _DUMMY = 1, 9
_TASK, _WATERMARK, _USE_CLOCKID = 1 << 13, 1 << 14, 1 << 25
_FD_CLOEXEC = 8
_FORK = 7
# perf_event_attr as far as clockid: an event that counts nothing and reports forks and exits.
_ATTRIBUTES = struct.pack(
    "=IIQ24xQI40xi",
    *(_SOFTWARE, 96, _DUMMY, _TASK | _WATERMARK | _USE_CLOCKID, _RING // 4, time.CLOCK_MONOTONIC),
)
_HEAD_AT, _TAIL_AT = 1024, 1032  # in perf_event_mmap_page
_POSITION = struct.Struct("=Q")
_HEADER = struct.Struct("=I2xH")
_TASK_RECORD = struct.Struct("=8xIII4xQ")


def _drain(ring: mmap.mmap) -> Iterator[tuple[int, int, int]]:
    """The time, the child and the parent of each fork in one processor's ring."""
    (head,), (tail,) = _POSITION.unpack_from(ring, _HEAD_AT), _POSITION.unpack_from(ring, _TAIL_AT)
    if head == tail:
        return
    start, length = mmap.PAGESIZE + tail % _RING, head - tail
    data = ring[start : start + length]
    data += ring[mmap.PAGESIZE : mmap.PAGESIZE + length - len(data)]
    ring[_TAIL_AT : _TAIL_AT + _POSITION.size] = _POSITION.pack(head)
    at = 0
    while at < length:
        kind, size = _HEADER.unpack_from(data, at)
        if kind == _FORK:
            child, parent, thread, when = _TASK_RECORD.unpack_from(data, at)
            if child and child == thread:
                yield when, child, parent
        at += size or length


class Forks:
    def __init__(self, loop: Loop, filling: Callable[[], object]) -> None:
        """Calls `filling` when it is time to `take`."""
        self._loop = loop
        self._rings: dict[int, mmap.mmap] = {}
        system, library = os.uname(), libc()
        number = _PERF_EVENT_OPEN.get(system.machine) if system.sysname == "Linux" else None
        # A 32-bit Python on a 64-bit kernel has other numbers for its system calls.
        foreign = "64" in system.machine and struct.calcsize("P") == 4
        if number is None or library is None or foreign:
            return
        for processor in range(os.sysconf("SC_NPROCESSORS_CONF")):
            fd = library.syscall(number, _ATTRIBUTES, -1, processor, -1, _FD_CLOEXEC)
            if fd < 0:  # not allowed, or the processor is offline
                continue
            try:
                self._rings[fd] = mmap.mmap(fd, mmap.PAGESIZE + _RING)
            except OSError:
                os.close(fd)
            else:
                loop.watch(fd, filling)

    @property
    def available(self) -> bool:
        return bool(self._rings)

    def take(self) -> list[tuple[int, int]]:
        """The child and the parent of each fork since the last call, in order."""
        forks = sorted(fork for ring in self._rings.values() for fork in _drain(ring))
        return [(child, parent) for _, child, parent in forks]

    def close(self) -> None:
        while self._rings:
            fd, ring = self._rings.popitem()
            self._loop.unwatch(fd)
            ring.close()
            os.close(fd)
