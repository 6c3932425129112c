"""What the log and `status` say of the link."""

from __future__ import annotations

from typing import Any

from sshdfilter.fleet.child import BEAT
from sshdfilter.system.clock import Clock
from sshdfilter.system.log import Logger
from sshdfilter.text import show_duration

_COUNTERS = ("received", "unsent", "refused", "malformed")


class LinkHealth:
    def __init__(self, log: Logger, clock: Clock, server: str, name: str) -> None:
        self._log = log
        self._clock = clock
        self._server = server
        self._name = name
        self._state: dict[str, Any] = {**dict.fromkeys(_COUNTERS, 0), "notices": {}}
        self._connected = False
        self._fault: str | None = None
        self._heard = self._in_step = clock.now()

    def failed(self, why: str) -> None:
        if why != self._fault:
            self._log.warning(f"fleet: no link to {self._server}: {why}")
        self._connected, self._fault = False, why

    def update(self, state: dict[str, Any]) -> None:
        """Each kind of notice is logged as it first appears, so no member can flood the log."""
        self._heard = self._clock.now()
        if state.get("delay") is not None:
            self._in_step = self._heard - state["delay"]
        if state["fault"]:
            self.failed(state["fault"])
        elif not self._connected:
            self._connected, self._fault = True, None
            self._log.info(f"fleet: connected to {self._server} as {self._name}")
        for topic, text in state["notices"].items():
            if topic not in self._state["notices"]:
                self._log.warning(f"fleet: {text}")
        self._state = state

    @property
    def warning(self) -> str | None:
        down = [f"no link to {self._server}: {self._fault}"] if self._fault else []
        said = "; ".join([*down, *self._state["notices"].values()])
        return f"fleet: {said}" if said else None

    def status(self, refused_here: int) -> dict[str, Any]:
        now, lag = self._clock.now(), self._state.get("delay")
        if lag is None or not self._connected or now - self._heard > 2 * BEAT:
            lag = now - self._in_step
        counts = {name: self._state[name] for name in _COUNTERS}
        counts["refused"] += refused_here
        link = "connected" if self._connected else "NOT connected" if self._fault else "connecting"
        parts = [
            f"{link} to {self._server} as {self._name}",
            f"lag {lag * 1000:.0f}ms" if lag < 1 else f"lag {show_duration(lag)}",
            *(f"{count} {name}" for name, count in counts.items() if count),
        ]
        summary = ", ".join(parts)
        return {"connected": self._connected, "lag": round(lag, 3), **counts, "summary": summary}
