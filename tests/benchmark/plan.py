"""What a measure is told about the run."""

from __future__ import annotations

import time
from pathlib import Path
from typing import NamedTuple

from tests.benchmark.results import FILE, PEERS, WRAPPER


class Plan(NamedTuple):
    quick: bool = False  # only to see that the measures work
    peers: bool = True
    log: Path | None = None

    def size(self, full, quick):
        return quick if self.quick else full

    @property
    def modes(self):
        return self.size((WRAPPER, FILE), (WRAPPER,))

    @property
    def contenders(self):
        return (*PEERS, WRAPPER, FILE) if self.peers else self.modes

    def pause(self, seconds):
        time.sleep(self.size(seconds, 0.05))

    def repeat(self, measure, most, seconds, least=2):
        """Up to `most` samples, but no more than `least` once `seconds` have passed."""
        deadline, samples = time.monotonic() + seconds, [measure()]
        while not self.quick and len(samples) < (most if time.monotonic() < deadline else least):
            samples.append(measure())
        return samples
