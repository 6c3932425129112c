"""When an address reaches nftables, by the kernel's own notifications and whoever put it there."""

import os
import re
import select
import socket
import struct
import time
from contextlib import contextmanager, suppress

from tests.lab import TimedOut

_NETLINK_NETFILTER, _NFTABLES_GROUP, _SO_RCVBUFFORCE = 12, 1 << 6, 33
_NEW_ELEMENT = 10 << 8 | 12
_HEADER = struct.Struct("IH")
# An attribute NFTA_DATA_VALUE that holds an address in 10.0.0.0/8.
_KEY = re.compile(re.escape(struct.pack("HH", 8, 1)) + rb"(\x0a...)", re.DOTALL)
_QUIET = 0.02


def _added(datagram):
    start = 0
    while start < len(datagram):
        length, kind = _HEADER.unpack_from(datagram, start)
        if kind == _NEW_ELEMENT:
            yield from _KEY.findall(datagram, start + 20, start + length)
        start += (length + 3) & ~3


@contextmanager
def _first_in_line():
    """Else the stamp would wait for a core, often behind the very program that is being timed."""
    with suppress(PermissionError):
        os.sched_setscheduler(0, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(1))
    try:
        yield
    finally:
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))


class Notifications:
    """Open only while measuring, since the kernel does extra work for a listener."""

    def __init__(self, host):
        with host.network():
            self._link = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_NETFILTER)
        self._link.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 256 << 20)
        self._link.bind((0, _NFTABLES_GROUP))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._link.close()

    def time(self, cause, addresses, timeout=60):
        """Seconds from calling `cause` until all of them are in the kernel."""
        missing = set(map(socket.inet_aton, addresses))
        with _first_in_line():
            began = time.perf_counter()
            cause()
            return self._last_of(missing, timeout) - began

    def arrival(self, addresses, timeout=60):
        """The `perf_counter` at which the last of them was reported."""
        return self._last_of(set(map(socket.inet_aton, addresses)), timeout)

    def _last_of(self, missing, timeout):
        """Gives up after `timeout` seconds of silence: a slow blocker may take all it needs."""
        heard = time.perf_counter()
        while time.perf_counter() < heard + timeout:
            for heard, datagram in self._burst():
                missing.difference_update(_added(datagram))
                if not missing:
                    return heard
        raise TimedOut(f"{len(missing)} addresses never reached the kernel")

    def _burst(self):
        """Only stamps them: parsing now would delay the next stamp, and the sender too."""
        burst = []
        while select.select([self._link], [], [], _QUIET)[0]:
            burst.append((time.perf_counter(), self._link.recv(1 << 16)))
        return burst
