"""This host's own addresses, kept up to date."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress

from sshdfilter.addresses import parse_address
from sshdfilter.system import jobs
from sshdfilter.system.loop import Loop
from sshdfilter.system.netlink.addresses import own_addresses, watch_addresses

_IFCONFIG = jobs.Command(["ifconfig", "-a"])
_IFCONFIG_LIMIT = 5
_ASK_EVERY = 60


def parse_ifconfig(output: str) -> list[str]:
    written = re.findall(r"^\s*inet6? (?:addr: ?)?([0-9A-Fa-f:.]+)", output, re.MULTILINE)
    return sorted({address for address in map(parse_address, written) if address})


class OwnAddresses:
    """`addresses` is filled at once. Later changes go to `on_change` as well."""

    def __init__(self, loop: Loop, on_change: Callable[[list[str]], None]) -> None:
        self._loop = loop
        self._on_change = on_change
        self._stop: Callable[[], None] = lambda: None
        try:
            self._stop = watch_addresses(loop, self._ask_kernel).close
            self.addresses = own_addresses()
        except OSError:
            self.close()
            self.addresses = parse_ifconfig(jobs.run(_IFCONFIG, _IFCONFIG_LIMIT, loop).out)
            self._stop = loop.later(_ASK_EVERY, self._ask_ifconfig).cancel

    def _ask_kernel(self) -> None:
        with suppress(OSError):
            self._update(own_addresses())

    def _ask_ifconfig(self) -> None:
        self._stop = jobs.Job(self._loop, _IFCONFIG, _IFCONFIG_LIMIT, self._answered).cancel

    def _answered(self, result: jobs.Result) -> None:
        self._stop = self._loop.later(_ASK_EVERY, self._ask_ifconfig).cancel
        if result.status == 0:
            self._update(parse_ifconfig(result.out))

    def _update(self, addresses: list[str]) -> None:
        if addresses != self.addresses:
            self.addresses = addresses
            self._on_change(addresses)

    def close(self) -> None:
        stop, self._stop = self._stop, lambda: None
        stop()
