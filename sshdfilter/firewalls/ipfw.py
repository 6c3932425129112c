"""IPFW, as in FreeBSD 11 and later: a named table and one rule. Written from ipfw(8)."""

from __future__ import annotations

import re

from sshdfilter.addresses import parse_network
from sshdfilter.firewalls.protocol import Blocks, Firewall, Refused, Steps, split

_ADMITS = re.compile(r"allow (?:ip|tcp) from any to (?:any|me)(?: (?:dst-port )?([\d,]+))?")
_ONLY_SOME = re.compile(r"\b(?:established|frag|out|lo0)\b")


class Ipfw(Firewall):
    name = "ipfw"
    tools = ("ipfw",)
    batch = 500
    check_every = 5

    @property
    def _table(self) -> str:
        return f"sshdfilter_{self.chain}"

    def _on_table(self, *words: str, harmless: str = "") -> Steps[str]:
        # With -q it is no error to add what is there, or to delete what is not.
        return self.run("ipfw", "-q", "table", self._table, *words, harmless=harmless)

    def _survey(self) -> Steps[tuple[list[int], list[tuple[int, str]]]]:
        """The numbers of our rules, and all other rules."""
        listing = re.findall(r"^(\d+) (.*)", (yield from self.run("ipfw", "list")), re.MULTILINE)
        rules = [(int(number), text) for number, text in listing]
        mark = f"table({self._table})"
        ours = {number for number, text in rules if mark in text and text.startswith("deny tcp ")}
        # Deleting goes by number, so one that another rule shares is no longer ours to delete.
        return sorted(ours), [(number, text) for number, text in rules if mark not in text]

    def _delete(self, numbers: list[int], others: list[tuple[int, str]]) -> Steps[None]:
        if alone := sorted(set(numbers) - {number for number, _ in others}):
            yield from self.run("ipfw", "-q", "delete", *map(str, alone))

    def restore(self, blocks: Blocks) -> Steps[Blocks]:
        ours, others = yield from self._survey()
        yield from self._on_table("create", "type", "addr", harmless="File exists")
        taken = {number for number, _ in others}
        numbers = range(self.options.ipfwmin, self.options.ipfwmax + 1)
        free = next((number for number in numbers if number not in taken), None)
        if free is None:
            raise Refused("every rule number from ipfwmin to ipfwmax is in use")
        yield from self._delete(ours, others)
        ports = ",".join(map(str, self.ports))
        rule = f"add {free} deny tcp from table({self._table}) to any dst-port {ports} in setup"
        yield from self.run("ipfw", "-q", *rule.split())
        self._warn_if_too_late([(number, text) for number, text in others if number < free])
        listing = yield from self._on_table("list")
        held = (parse_network(line.partition(" ")[0]) for line in listing.splitlines())
        return {**{str(network): 0 for network in held if network}, **blocks}

    def _warn_if_too_late(self, earlier: list[tuple[int, str]]) -> None:
        ports = set(map(str, self.ports))
        for number, text in earlier:
            found = None if _ONLY_SOME.search(text) else _ADMITS.match(text)
            if found and (not found[1] or ports.intersection(found[1].split(","))):
                self.owner.warn(
                    f"ipfw rule {number} admits blocked addresses; set ipfwmin below it"
                )
                return

    def change(self, changes: Blocks) -> Steps[None]:
        blocked, lifted = split(changes)
        if blocked:
            yield from self._on_table("add", *(word for each in blocked for word in (each, "0")))
        if lifted:
            yield from self._on_table("delete", *lifted)

    def intact(self, witness: str | None) -> Steps[bool]:
        ours, _ = yield from self._survey()
        if not (ours and witness):
            return bool(ours)
        return (yield from self.succeeds("ipfw", "table", self._table, "lookup", witness))

    def remove(self) -> Steps[None]:
        ours, others = yield from self._survey()
        yield from self._on_table("flush", harmless="No such process")
        yield from self._delete(ours, others)
        yield from self._on_table("destroy", harmless="No such process")


create = Ipfw
