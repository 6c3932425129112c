"""iptables: one rule that looks in an ipset, or without ipset a rule for each target."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from sshdfilter.core.options import Options
from sshdfilter.firewalls import ipset
from sshdfilter.firewalls.protocol import (
    Blocks,
    Closable,
    Firewall,
    Owner,
    Refused,
    Steps,
    by_version,
    each_version,
    version,
)
from sshdfilter.firewalls.xtables import TAG, Chains, covered, deletion, new_connections, source
from sshdfilter.system.loop import Loop


class Iptables(Firewall):
    name = "iptables"
    tools = ("iptables",)
    longest = ipset.LONGEST
    check_every = 5

    def __init__(self, options: Options, owner: Owner) -> None:
        super().__init__(options, owner)
        self._chains = Chains(self, "iptables", lambda rule: TAG in rule)
        self._sets = {number: ipset.IpSet(self, number) for number in (4, 6)}
        self._with_set: dict[int, bool] = {}  # by family, for those that are set up

    def _rules(self, matches: Iterable[str]) -> list[str]:
        new = new_connections(self.ports)
        return [
            f"-I {self.chain} {each} {match} {TAG} -j DROP" for match in matches for each in new
        ]

    def restore(self, blocks: Blocks) -> Steps[Blocks]:
        self._with_set = {}
        parts = by_version(blocks)
        for number, listing in (yield from self._chains.survey()).items():
            chain, members, part = self._chains.of[number], self._sets[number], parts.pop(number)
            try:
                yield from members.fill(part)
                look_up = self._rules([f"-m set --match-set {members.name} src"])
                yield from chain.set_up(listing, self.ports, look_up)
                self._with_set[number] = True
            except Refused as refused:
                plain = self._rules(f"-s {target}" for target in part)
                yield from chain.set_up((yield from chain.survey()), self.ports, plain)
                self._with_set[number] = False
                if self.has("ipset"):
                    self.owner.warn(f"using plain {chain.tool} rules, without time-outs: {refused}")
        yield from self._chains.introduce()
        return parts.get(6, {})

    def change(self, changes: Blocks) -> Steps[None]:
        return each_version(changes, self._change)

    def _change(self, number: int, changes: Blocks) -> Steps[None]:
        chain = self._chains.of[number]
        if number not in self._with_set:
            if any(changes.values()) and not self._chains.needless(number):
                raise chain.unusable or Refused(f"{chain.tool} is not set up yet")
        elif self._with_set[number]:
            yield from self._sets[number].change(changes)
        else:
            listing = yield from chain.survey()
            old = [deletion(rule) for rule in listing.ours if source(rule, number) in changes]
            new = self._rules(f"-s {target}" for target, seconds in changes.items() if seconds)
            yield from chain.apply(old + new)

    def intact(self, witness: str | None) -> Steps[bool]:
        for number, listing in (yield from self._chains.survey()).items():
            look_ups = [rule for rule in listing.ours if "--match-set" in rule]
            # After another run's set-up, an empty chain is whole only where there is no ipset.
            with_set = self._with_set.get(number, bool(look_ups) or self.has("ipset"))
            if not self._chains.of[number].hooked(listing, self.ports):
                return False
            if with_set and covered(look_ups, self.ports) != set(self.ports):
                return False
            self._with_set[number] = with_set
            if witness is None or version(witness) != number:
                continue
            if with_set and not (yield from self._sets[number].holds(witness)):
                return False
            if not with_set and all(source(rule, number) != witness for rule in listing.ours):
                return False
        return True

    def remove(self) -> Steps[None]:
        yield from self._chains.take_down()
        for members in self._sets.values():
            try:
                yield from members.destroy()
            except Refused:
                # The kernel lets go of a set a moment after the rule that used it.
                yield from self.run("sleep", "0.3")
                yield from members.destroy()

    def watch(self, loop: Loop, harmed: Callable[[bool], object]) -> Closable | None:
        return self._chains.watch(loop, harmed)


create = Iptables
