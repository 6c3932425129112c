"""firewalld: runtime rich rules, in the default zone and in every active one.

An ipset would be faster, but firewalld makes one only with a reload, which throws away whatever
the administrator has opened at runtime. A rich rule cannot carry a name, so ours are known by their
priority. There are two, so that a rule with a new time-out is in before the old one goes.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

from sshdfilter.core.options import Options
from sshdfilter.firewalls.protocol import (
    Blocks,
    Closable,
    Firewall,
    Owner,
    Refused,
    Steps,
    label,
    refusal,
    takes_in,
    timeout,
    version,
)
from sshdfilter.system.loop import Loop
from sshdfilter.system.netlink.nftables import watch_tables

_LISTED = re.compile(
    r'\s+rule priority="(-\d+)" family="ipv[46]" source address="(\S+)"'
    r' (port port="[\d-]+" protocol="(?:tcp|udp)" (?:drop|reject type="tcp-reset"))$'
)
_FORWARD_PORT = re.compile(r"\bport=([\d-]+):proto=(\w+):toport=([\d-]*):toaddr=(\S*)")
_PER_COMMAND = 200


class _Rule(NamedTuple):
    zone: str
    priority: int
    target: str
    ending: str  # the port and the action

    def __str__(self) -> str:
        return (
            f'rule priority="{self.priority}" family="ipv{version(self.target)}"'
            f' source address="{self.target}" {self.ending}'
        )


def _rounded(seconds: float) -> int:
    """Up by at most an eighth, so that many rules can share a command and its one time-out."""
    whole = timeout(seconds)
    step = 1 << max(whole.bit_length() - 4, 0)
    return -(-whole // step) * step


class Firewalld(Firewall):
    name = "firewalld"
    tools = ("firewall-cmd",)
    longest = 30 * 86400  # GLib's timers have counted milliseconds in 32 bits
    batch = 100
    parallel = 1
    check_every = 15
    can_reset = takes_udp_and_all_ports = True

    def __init__(self, options: Options, owner: Owner) -> None:
        super().__init__(options, owner)
        first = -32768 + 2 * (label(self.chain) % 10000)
        self._priorities = (first, first + 1)
        self._zones: set[str] = set()
        self._rules: dict[str, set[_Rule]] | None = None  # by target; None while unknown

    def _survey(self) -> Steps[tuple[set[str], dict[str, set[_Rule]]]]:
        zones = set((yield from self.run("firewall-cmd", "--get-default-zone")).split())
        rules: dict[str, set[_Rule]] = {}
        zone, gap = "", None
        for line in (yield from self.run("firewall-cmd", "--list-all-zones")).splitlines():
            if line[:1].strip():
                zone, _, marks = line.partition(" ")
                if "active" in marks:
                    zones.add(zone)
            elif (found := _LISTED.match(line)) and int(found[1]) in self._priorities:
                rule = _Rule(zone, int(found[1]), found[2], found[3])
                rules.setdefault(rule.target, set()).add(rule)
            elif zone in zones and (found := _FORWARD_PORT.search(line)):
                gap = gap or self._gap_from(*found.groups())
        self.gap = gap
        if not zones:
            raise Refused("firewall-cmd names no default zone")
        return zones, rules

    def _gap_from(self, dialled: str, protocol: str, reached: str, address: str) -> str | None:
        """firewalld accepts what it forwards before it looks at a zone's rich rules."""
        spans = [each for each in (dialled, reached) if each]
        if not any(takes_in(spans, port) for port in self.guarded().get(protocol, ())):
            return None
        way = f"port {dialled} to {address}:{reached or dialled}"
        return f"firewalld forwards {way} past its rich rules; use firewall=nftables"

    def _endings(self) -> list[str]:
        actions = {"tcp": 'reject type="tcp-reset"' if self.resets else "drop", "udp": "drop"}
        return [
            f'port port="{port or "1-65535"}" protocol="{protocol}" {actions[protocol]}'
            for protocol, ports in self.guarded().items()
            for port in ports
        ]

    def restore(self, blocks: Blocks) -> Steps[Blocks]:
        self._zones, self._rules = yield from self._survey()
        return {**dict.fromkeys(self._rules, 0), **blocks}

    def change(self, changes: Blocks) -> Steps[None]:
        held, self._rules = self._rules, None
        if held is None:
            self._zones, held = yield from self._survey()
        old = {rule for target in changes for rule in held.pop(target, ())}
        taken = {(rule.target, rule.priority) for rule in old}
        new: dict[int, set[_Rule]] = {}
        for target, seconds in changes.items():
            if seconds:
                priority = self._priorities[(target, self._priorities[0]) in taken]
                held[target] = self._rules_for(target, priority)
                new.setdefault(_rounded(seconds), set()).update(held[target])
        # Only a change that was cut short leaves a target with both priorities.
        in_the_way = old.intersection(rule for rules in new.values() for rule in rules)
        yield from self._edit("remove", in_the_way)
        for seconds, rules in new.items():
            yield from self._edit("add", rules, *([f"--timeout={seconds}"] if seconds else []))
        yield from self._edit("remove", old - in_the_way)
        self._rules = held

    def _rules_for(self, target: str, priority: int) -> set[_Rule]:
        endings = self._endings()
        return {_Rule(zone, priority, target, each) for zone in self._zones for each in endings}

    def _edit(self, verb: str, rules: Iterable[_Rule], *more: str) -> Steps[None]:
        by_zone: dict[str, list[str]] = {}
        for rule in sorted(rules):
            by_zone.setdefault(rule.zone, []).append(f"--{verb}-rich-rule={rule}")
        for zone, words in by_zone.items():
            for at in range(0, len(words), _PER_COMMAND):
                part = words[at : at + _PER_COMMAND]
                result = yield self.command("firewall-cmd", f"--zone={zone}", *more, *part)
                # The status is 0 as soon as one of several rules is taken.
                codes = set(re.findall(r"^(?:Warning|Error): ([A-Z_]+)", result.err, re.MULTILINE))
                if result.status or codes - {"ALREADY_ENABLED", "NOT_ENABLED"}:
                    raise refusal("firewall-cmd", result)

    def intact(self, witness: str | None) -> Steps[bool]:
        zones, rules = yield from self._survey()
        if not self._zones:
            self._zones, self._rules = zones, rules
        held = {(rule.zone, rule.ending) for rule in rules.get(witness or "", ())}
        wanted = {(zone, each) for zone in zones for each in self._endings() if witness}
        return zones <= self._zones and wanted <= held

    def remove(self) -> Steps[None]:
        # Status 252: it is not running, and its runtime rules have gone with it.
        if (yield self.command("firewall-cmd", "--state")).status != 252:
            _, held = yield from self._survey()
            yield from self._edit("remove", (rule for rules in held.values() for rule in rules))

    def watch(self, loop: Loop, harmed: Callable[[bool], object]) -> Closable | None:
        return watch_tables(
            loop,
            ["firewalld", "filter"],
            lambda _: harmed(False),
            new_rule=lambda ours: ours and harmed(False),
        )


create = Firewalld
