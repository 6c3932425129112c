"""Sums up a history of any length in bounded memory.

Totals are always exact. The tables of addresses and names are capped: a full one drops its
lighter half, so the heavy entries that a report shows stay, and `exact` turns false.
"""

from __future__ import annotations

from collections import Counter
from heapq import nlargest
from typing import TYPE_CHECKING, Any

from sshdfilter.core.events import ACCEPTED, FAILED, INVALID, NOAUTH, NOID
from sshdfilter.report.attacks import PAUSE, Attack, Attacks
from sshdfilter.report.timeline import Timeline
from sshdfilter.text import FOREVER, finite

if TYPE_CHECKING:
    from sshdfilter.state.history import Entry

CAP = 20_000
TOP = 10
PERIODS = 31

_LONGEST_NAME = 100
_COUNTED_AS = {
    FAILED: "guesses",
    INVALID: "guesses",
    NOID: "probes",
    NOAUTH: "probes",
    ACCEPTED: "logins",
    "block": "blocks",
}


class _Source:
    """One address or blocked network, with the attack that it has under way."""

    __slots__ = (
        "began",
        "blocks",
        "ended",
        "guesses",
        "last",
        "logins",
        "longest",
        "probes",
        "run",
    )

    def __init__(self, when: float) -> None:
        self.guesses = self.probes = self.logins = self.blocks = self.run = 0
        self.last = self.began = self.ended = when
        self.longest = 0.0

    def attack(self, address: str) -> Attack:
        return Attack(address, self.ended - self.began, self.run)

    def weight(self) -> tuple[int, float]:
        return self.guesses + self.probes + self.blocks, self.last


class Summary:
    def __init__(self, cap: int = CAP) -> None:
        self.timeline = Timeline()
        self._cap = cap
        self._exact = True
        self._first, self._last = FOREVER, -FOREVER
        self._totals = dict.fromkeys(_COUNTED_AS.values(), 0)
        self._sources: dict[str, _Source] = {}
        self._names: Counter[str] = Counter()
        self._rules: Counter[str] = Counter()
        self._finished = Attacks()

    def add(self, entry: Entry) -> None:
        total = _COUNTED_AS.get(entry.kind)
        if total is None:
            return
        amount = 1 if total == "blocks" else max(1, entry.attempts)
        self._totals[total] += amount
        self._first, self._last = min(self._first, entry.time), max(self._last, entry.time)
        source = self._source(entry.address, entry.time)
        setattr(source, total, getattr(source, total) + amount)
        if total == "guesses":
            self._guessed(source, entry, amount)
        elif total == "blocks":
            self.timeline.add(entry.time, 0, 1)
            self._count(self._rules, entry.rule or "", 1)
            seconds = FOREVER if entry.seconds is None else entry.seconds
            source.longest = max(source.longest, seconds)

    def _guessed(self, source: _Source, entry: Entry, amount: int) -> None:
        self.timeline.add(entry.time, amount, 0)
        if entry.user is not None:
            self._count(self._names, entry.user[:_LONGEST_NAME], amount)
        if source.run and not source.began - PAUSE <= entry.time <= source.ended + PAUSE:
            self._finished.add(source.attack(entry.address))
            source.run = 0
        if not source.run:
            source.began = source.ended = entry.time
        source.began, source.ended = min(source.began, entry.time), max(source.ended, entry.time)
        source.run += amount

    def _source(self, address: str, when: float) -> _Source:
        source = self._sources.get(address)
        if source is None:
            if len(self._sources) >= self._cap:
                self._drop_light_sources()
            source = self._sources[address] = _Source(when)
        source.last = max(source.last, when)
        return source

    def _drop_light_sources(self) -> None:
        self._exact = False
        ranked = sorted(self._sources, key=lambda address: self._sources[address].weight())
        for address in ranked[: len(ranked) // 2]:
            source = self._sources.pop(address)
            if source.run:
                self._finished.add(source.attack(address))

    def _count(self, counts: Counter[str], key: str, amount: int) -> None:
        if len(counts) >= self._cap and key not in counts:
            self._exact = False
            for light, _ in counts.most_common()[self._cap // 2 :]:
                del counts[light]
        counts[key] += amount

    def attacks(self) -> list[Attack]:
        every = Attacks()
        every.cells.update(self._finished.cells)
        for address, source in self._sources.items():
            if source.run:
                every.add(source.attack(address))
        return list(every.cells.values())

    def facts(self) -> dict[str, Any]:
        """What `report --json` prints, and the tables show."""
        seen = self._first <= self._last
        hostile = [pair for pair in self._sources.items() if pair[1].guesses or pair[1].probes]
        repeating = [pair for pair in self._sources.items() if pair[1].blocks > 1]
        return {
            "first": int(self._first) if seen else None,
            "last": int(self._last) if seen else None,
            "exact": self._exact,
            "totals": {**self._totals, "sources": len(hostile), "names": len(self._names)},
            "sources": [
                {
                    "address": address,
                    "guesses": each.guesses,
                    "probes": each.probes,
                    "logins": each.logins,
                    "last": int(each.last),
                }
                for address, each in nlargest(TOP, hostile, lambda p: (p[1].guesses, p[1].probes))
            ],
            "names": [{"user": user, "guesses": n} for user, n in self._names.most_common(TOP)],
            "offenders": [
                {
                    "address": address,
                    "blocks": each.blocks,
                    "longest": finite(each.longest),
                    "last": int(each.last),
                }
                for address, each in nlargest(TOP, repeating, lambda pair: pair[1].blocks)
            ],
            "rules": [{"rule": rule, "blocks": n} for rule, n in self._rules.most_common(TOP)],
            "periods": [period._asdict() for period in self.timeline.periods(PERIODS)],
        }
