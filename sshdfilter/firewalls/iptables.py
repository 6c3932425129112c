"""iptables: one rule that looks in an ipset, or without ipset a rule for each target."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from sshdfilter.core.options import Options
from sshdfilter.firewalls import ipset
from sshdfilter.firewalls.iptables_mangle import MangleChains, edits, set_names
from sshdfilter.firewalls.protocol import (
    Blocks,
    Closable,
    Entries,
    Firewall,
    Owner,
    Refused,
    Steps,
    by_version,
    each_version,
    split,
    version,
)
from sshdfilter.firewalls.xtables import TAG, UNSAVED, Chains, deletion, reached, source
from sshdfilter.system.loop import Loop


class Iptables(Firewall):
    name = "iptables"
    tools = ("iptables",)
    longest = ipset.LONGEST
    check_every = 5
    can_reset = takes_udp_and_all_ports = True

    def __init__(self, options: Options, owner: Owner) -> None:
        super().__init__(options, owner)
        self._chains = Chains(self, "iptables", lambda rule: TAG in rule)
        self._sets = {number: ipset.IpSet(self, number) for number in (4, 6)}
        self._mangle = {
            number: MangleChains(self, self._chains.of[number], number, members.name)
            for number, members in self._sets.items()
        }
        self.can_limit = self.has("ipset")
        self._with_set: dict[int, bool] = {}  # by family, for those that are set up

    def _rules(self, number: int, sources: Iterable[str]) -> list[str]:
        direct, dialled = self._chains.of[number].new_connections()
        reset = "REJECT --reject-with tcp-reset" if self.resets else "DROP"
        ends = [(new, reset if "-p tcp" in new else "DROP") for new in direct + dialled]
        return [
            f"-I {self.chain} {new} {match} {TAG} -j {end}"
            for match in sources
            for new, end in ends
        ]

    def restore(self, blocks: Blocks) -> Steps[Blocks]:
        self._with_set = {}
        parts = by_version(blocks)
        for number, listing in (yield from self._chains.survey_for_set_up()).items():
            chain, members, part = self._chains.of[number], self._sets[number], parts.pop(number)
            try:
                yield from members.fill(part)
                look_up = f"! -i {UNSAVED} -m set --match-set {members.name} src"
                yield from chain.set_up(listing, self._rules(number, [look_up]))
                self._with_set[number] = True
            except Refused as refused:
                plain = self._rules(number, (f"-s {target}" for target in part))
                yield from chain.set_up((yield from chain.survey()), plain)
                self._with_set[number] = False
                if self.has("ipset"):
                    self.owner.warn(f"using plain {chain.tool} rules, without time-outs: {refused}")
        yield from self._set_up_mangle()
        yield from self._chains.introduce()
        return parts.get(6, {})

    def _set_up_mangle(self) -> Steps[None]:
        try:
            if all(self._with_set.values()):
                for number in self._with_set:
                    yield from self._mangle[number].set_up()
                return
            why = "it needs ipset"
        except Refused as refused:
            why = str(refused)
            self.owner.warn(f"this iptables cannot block handshakes that are under way: {why}")
        if self.limit:
            self.owner.warn(f"this iptables cannot enforce max_pending: {why}")
        self.limit = 0
        yield from self._take_down_mangle()

    def _take_down_mangle(self) -> Steps[None]:
        for chains in self._mangle.values():
            yield from chains.take_down()

    def outdated(self) -> bool:
        return self._chains.outdated()

    def admit(self, entries: Entries) -> Steps[None]:
        usable = {
            each: time for each, time in entries.items() if version(each.target) in self._with_set
        }
        yield from self.run("ipset", "-exist", "restore", lines=edits(self, usable))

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
            new = self._rules(number, (f"-s {target}" for target in split(changes)[0]))
            yield from chain.apply(old + new)

    def intact(self, witness: str | None) -> Steps[bool]:
        for number, listing in (yield from self._chains.survey()).items():
            look_ups = [rule for rule in listing.ours if "--match-set" in rule]
            # After another run's set-up, an empty chain is whole only where there is no ipset.
            with_set = self._with_set.get(number, bool(look_ups) or self.has("ipset"))
            if not self._chains.of[number].hooked(listing):
                return False
            if with_set and not reached(self, look_ups, look_ups):
                return False
            if not (yield from self._mangle[number].intact()):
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
        yield from self._take_down_mangle()
        names = [name for each in self._sets.values() for name in (each.name, each.spare)]
        try:
            yield from ipset.destroy(self, names + set_names(self))
        except Refused:
            # The kernel lets go of a set a moment after the rule that used it.
            yield from self.run("sleep", "0.3")
            yield from ipset.destroy(self, names + set_names(self))

    def watch(self, loop: Loop, harmed: Callable[[bool], object]) -> Closable | None:
        return self._chains.watch(loop, harmed)


create = Iptables
