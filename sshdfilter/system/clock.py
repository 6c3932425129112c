"""The ledger's clock: near Unix time, but it never steps, and it runs on through a suspend.

It is the time since boot plus an offset. Within one boot the offset is kept as it is. Across a
reboot only the wall clock can tell how long the host was down.
"""

from __future__ import annotations

import time
from collections.abc import Mapping
from typing import Any

_SINCE_BOOT = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)


def _boot_id() -> str:
    try:
        with open("/proc/sys/kernel/random/boot_id", encoding="utf-8") as file:
            return file.read().strip()
    except OSError:
        return ""


class Clock:
    def __init__(self) -> None:
        self._boot = _boot_id()
        self._offset = time.time() - time.clock_gettime(_SINCE_BOOT)

    def now(self) -> float:
        return time.clock_gettime(_SINCE_BOOT) + self._offset

    def wall(self, moment: float) -> float:
        """One of this clock's moments as Unix time, by the wall clock as it stands now."""
        return moment - self.now() + time.time()

    def reading(self) -> dict[str, Any]:
        """What `resume` needs in a later process."""
        return {"boot": self._boot, "offset": self._offset, "now": self.now(), "wall": time.time()}

    def resume(self, reading: Mapping[str, Any]) -> None:
        since_boot = time.clock_gettime(_SINCE_BOOT)
        # Containers share the host's boot id, and may have a time since boot of their own.
        if self._boot and reading["boot"] == self._boot:
            self._offset = reading["offset"]
            if self.now() >= reading["now"]:
                return
        # A host with no battery wakes in the past: no time has then passed that we know of.
        down = max(0, time.time() - reading["wall"])
        self._offset = reading["now"] + down - since_boot
