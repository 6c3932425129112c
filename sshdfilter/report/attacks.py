"""Attacks by length and number of guesses. Like ones share a cell, which bounds the memory."""

from __future__ import annotations

from math import log10
from typing import NamedTuple

PAUSE = 3600  # an address that is quiet for longer has ended its attack

_CELLS_PER_DECADE = 12


class Attack(NamedTuple):
    address: str
    seconds: float
    guesses: int
    alike: int = 1  # the attacks that this one stands for


class Attacks:
    def __init__(self) -> None:
        self.cells: dict[tuple[int, int], Attack] = {}

    def add(self, attack: Attack) -> None:
        cell = (
            round(log10(max(1, attack.seconds)) * _CELLS_PER_DECADE),
            round(log10(attack.guesses) * _CELLS_PER_DECADE),
        )
        known = self.cells.get(cell)
        self.cells[cell] = known._replace(alike=known.alike + attack.alike) if known else attack
