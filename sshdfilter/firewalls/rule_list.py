"""The base of the firewalls that have no sets, and so take a rule for each target and port.

Every change starts from the firewall's own listing and is read back, since these tools may exit 0
after a failure.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from sshdfilter.firewalls.protocol import (
    Blocks,
    Firewall,
    Refused,
    Steps,
    each_version,
    split,
    version,
)

Endpoint = tuple[str, int]  # a target and a port


class Listed(NamedTuple):
    endpoint: Endpoint
    handle: str  # what `delete` needs
    drops: bool = True  # False for one that only goes with such a rule, or has another action


class RuleList(Firewall, ABC):
    batch = 50
    parallel = 1
    check_every = 5

    @abstractmethod
    def listing(self, number: int) -> Steps[list[Listed]]:
        """Our rules for this IP version."""

    @abstractmethod
    def add(self, number: int, endpoints: list[Endpoint]) -> Steps[None]: ...

    @abstractmethod
    def delete(self, number: int, rules: list[Listed]) -> Steps[None]: ...

    def activate(self, number: int) -> Steps[None]:
        """For a firewall in which what is listed is not yet in force."""
        yield from ()

    def _missing(self, targets: list[str], rules: list[Listed]) -> list[Endpoint]:
        shut = {rule.endpoint for rule in rules if rule.drops}
        return [(each, port) for each in targets for port in self.ports if (each, port) not in shut]

    def restore(self, blocks: Blocks) -> Steps[Blocks]:
        kept: list[Listed] = []
        for number in (4, 6):
            try:
                rules = yield from self.listing(number)
            except Refused:
                if number == 4:
                    raise
                continue  # a host without IPv6; a block of such an address will say so
            stale = [
                r for r in rules if r.endpoint[0] not in blocks or r.endpoint[1] not in self.ports
            ]
            if stale:
                yield from self.delete(number, stale)
            if rules:
                yield from self.activate(number)
            kept += rules
        return {target: blocks[target] for target, _ in self._missing(list(blocks), kept)}

    def change(self, changes: Blocks) -> Steps[None]:
        return each_version(changes, self._change)

    def _change(self, number: int, changes: Blocks) -> Steps[None]:
        blocked, lifted = split(changes)
        rules = yield from self.listing(number)
        endpoints = self._missing(blocked, rules)
        if old := [
            rule for rule in rules if rule.endpoint[0] in lifted or rule.endpoint in endpoints
        ]:
            yield from self.delete(number, old)
        if endpoints:
            yield from self.add(number, endpoints)
        yield from self.activate(number)
        if old or endpoints:
            rules = yield from self.listing(number)
        if self._missing(blocked, rules) or any(rule.endpoint[0] in lifted for rule in rules):
            raise Refused(f"{self.name} rejected the change")

    def intact(self, witness: str | None) -> Steps[bool]:
        if witness is None:
            return True
        return not self._missing([witness], (yield from self.listing(version(witness))))

    def remove(self) -> Steps[None]:
        yield from RuleList.restore(self, {})
