"""IPFW, as in FreeBSD 11 and later: a named table and one rule. Written from ipfw(8)."""

from __future__ import annotations

import re
from collections.abc import Sequence

from sshdfilter.addresses import parse_network
from sshdfilter.core.config import ALL_PORTS
from sshdfilter.firewalls.protocol import Blocks, Firewall, Refused, Steps, split, takes_in

_ADMITS = re.compile(
    r"allow (?:log (?:logamount \d+ )?)?(ip|tcp|udp) from any to (?:any|me)"
    r"(?: (?:dst-port )?([\d,-]+))?"
)
_ONLY_SOME = re.compile(r"\b(?:established|frag|out|lo0)\b")
# The chain that has each rule number. Those of one process set up at the same moment, and would
# all find the same number free.
_claimed: dict[int, str] = {}


class Ipfw(Firewall):
    name = "ipfw"
    tools = ("ipfw",)
    batch = 500
    check_every = 5
    can_reset = takes_udp_and_all_ports = True

    @property
    def _table(self) -> str:
        return f"sshdfilter_{self.chain}"

    def _on_table(self, *words: str, harmless: str = "") -> Steps[str]:
        # With -q it is no error to add what is there, or to delete what is not.
        return self.run("ipfw", "-q", "table", self._table, *words, harmless=harmless)

    def _survey(self) -> Steps[tuple[list[int], list[tuple[int, str]]]]:
        """The numbers of our rules, and all other rules."""
        # A firewall that is turned off still takes rules and lists them.
        if (yield self.command("sysctl", "-n", "net.inet.ip.fw.enable")).out.strip() == "0":
            self.gap = "ipfw is disabled; check its rules, then run ipfw enable firewall"
        else:
            self.gap = None
        listing = re.findall(r"^(\d+) (.*)", (yield from self.run("ipfw", "list")), re.MULTILINE)
        rules = [(int(number), text) for number, text in listing]
        mark = f"table({self._table})"
        ours = {
            number
            for number, text in rules
            if mark in text and text.startswith(("deny ", "reset "))
        }
        # Deleting goes by number, so one that another rule shares is no longer ours to delete.
        return sorted(ours), [(number, text) for number, text in rules if mark not in text]

    def _delete(self, numbers: list[int], others: list[tuple[int, str]]) -> Steps[None]:
        if alone := sorted(set(numbers) - {number for number, _ in others}):
            yield from self.run("ipfw", "-q", "delete", *map(str, alone))

    def restore(self, blocks: Blocks) -> Steps[Blocks]:
        ours, others = yield from self._survey()
        yield from self._on_table("create", "type", "addr", harmless="File exists")
        taken = {number for number, _ in others}
        taken.update(number for number, chain in _claimed.items() if chain != self.chain)
        numbers = range(self.options.ipfwmin, self.options.ipfwmax + 1)
        free = next((number for number in numbers if number not in taken), None)
        if free is None:
            raise Refused("every rule number from ipfwmin to ipfwmax is in use")
        _claimed[free] = self.chain
        yield from self._delete(ours, others)
        for each in self.guarded().items():
            yield from self.run("ipfw", "-q", "add", str(free), *self._rule(*each).split())
        self.gap = self.gap or self._too_late(free, others)
        listing = yield from self._on_table("list")
        held = (parse_network(line.partition(" ")[0]) for line in listing.splitlines())
        return {**{str(network): 0 for network in held if network}, **blocks}

    def _rule(self, protocol: str, ports: Sequence[int]) -> str:
        to = "me" if ALL_PORTS in ports else f"any dst-port {','.join(map(str, ports))}"
        match = f"{protocol} from table({self._table}) to {to} in"
        if protocol == "udp":
            return f"deny {match}"
        return f"{'reset' if self.resets else 'deny'} {match} setup"

    def _admits(self, protocol: str, listed: str | None) -> bool:
        """Whether an `allow` rule's protocol and list of ports take in one of ours."""
        spans = (listed or "0-65535").split(",")
        ours = (ports for each, ports in self.guarded().items() if protocol in ("ip", each))
        return any(takes_in(spans, port) for ports in ours for port in ports)

    def _too_late(self, ours: int, others: list[tuple[int, str]]) -> str | None:
        for number, text in others:
            found = None if number >= ours or _ONLY_SOME.search(text) else _ADMITS.match(text)
            if found and self._admits(found[1], found[2]):
                return f"ipfw rule {number} admits blocked addresses; set ipfwmin below it"
        return None

    def change(self, changes: Blocks) -> Steps[None]:
        blocked, lifted = split(changes)
        if blocked:
            yield from self._on_table("add", *(word for each in blocked for word in (each, "0")))
        if lifted:
            yield from self._on_table("delete", *lifted)

    def intact(self, witness: str | None) -> Steps[bool]:
        ours, others = yield from self._survey()
        self.gap = self.gap or self._too_late(min(ours, default=0), others)
        if not (ours and witness):
            return bool(ours)
        address = witness.partition("/")[0]  # `lookup` takes no network
        return (yield from self.succeeds("ipfw", "table", self._table, "lookup", address))

    def remove(self) -> Steps[None]:
        ours, others = yield from self._survey()
        yield from self._on_table("flush", harmless="No such process")
        yield from self._delete(ours, others)
        yield from self._on_table("destroy", harmless="No such process")


create = Ipfw
