"""Guesses and blocks over time, in periods that grow so that their number does not."""

from __future__ import annotations

import time
from functools import lru_cache
from typing import NamedTuple

HOUR, DAY = 3600, 86400

# Each divides the next, so that periods merge exactly. Past the last they double.
_STEPS = (60, 300, 900, HOUR, 3 * HOUR, 6 * HOUR, DAY, 7 * DAY, 28 * DAY)
_MOST_KEPT = 2000
_MONDAY = 4 * DAY  # the first one of Unix time


class Period(NamedTuple):
    start: int  # Unix time
    seconds: int
    guesses: int
    blocks: int


@lru_cache(maxsize=16)
def _utc_offset(quarter_hour: int) -> int:
    return time.localtime(quarter_hour * 900).tm_gmtoff


def _unix_time(local: int) -> int:
    return int(time.mktime((*time.gmtime(local + _MONDAY)[:8], -1)))


def _longer(step: int) -> int:
    return next((each for each in _STEPS if each > step), 2 * step)


def _merged(counts: dict[int, list[int]], step: int) -> dict[int, list[int]]:
    merged: dict[int, list[int]] = {}
    for start, (guesses, blocks) in counts.items():
        both = merged.setdefault(start - start % step, [0, 0])
        both[0] += guesses
        both[1] += blocks
    return merged


class Timeline:
    """Counts by the local clock, so that a day starts at midnight and a week on Monday."""

    def __init__(self) -> None:
        self._step = _STEPS[0]
        self._counts: dict[int, list[int]] = {}

    def add(self, when: float, guesses: int, blocks: int) -> None:
        local = int(when) + _utc_offset(int(when) // 900) - _MONDAY
        both = self._counts.setdefault(local - local % self._step, [0, 0])
        both[0] += guesses
        both[1] += blocks
        while len(self._counts) > _MOST_KEPT:
            self._step = _longer(self._step)
            self._counts = _merged(self._counts, self._step)

    def periods(self, most: int) -> list[Period]:
        """The shortest periods of which `most` cover the whole time, empty ones too."""
        if not self._counts:
            return []
        first, last, step = min(self._counts), max(self._counts), self._step
        while last // step - first // step >= most:
            step = _longer(step)
        counts = _merged(self._counts, step)
        return [
            Period(_unix_time(start), step, *counts.get(start, (0, 0)))
            for start in range(min(counts), max(counts) + 1, step)
        ]
