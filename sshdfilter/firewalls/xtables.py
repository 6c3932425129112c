"""The dedicated chain in iptables and ip6tables, and its hooks in INPUT and FORWARD.

An administrator may have made either, and may keep rules in the chain: all that is theirs stays.
Our hook carries a comment, which also tells a later run whether the chain is ours to delete.
"""

from __future__ import annotations

import re
import socket
from collections.abc import Callable, Collection, Iterable, Sequence
from itertools import groupby
from typing import NamedTuple

from sshdfilter.core.config import ALL_PORTS
from sshdfilter.firewalls.protocol import Closable, Firewall, Refused, Steps, refusal, takes_in
from sshdfilter.system.jobs import TIMED_OUT, which
from sshdfilter.system.loop import Loop
from sshdfilter.system.netlink import conntrack
from sshdfilter.system.netlink.nftables import watch_tables

TAG = "-m comment --comment sshdfilter"
_MADE = f"{TAG}-made-this-chain"
_BUSY = 4  # the exit status for a lock that could not be had
_MULTIPORT = 15
# A rule that names an ipset would fail a whole `iptables-restore` at boot, when there is no such
# set. So it begins with a test that every packet passes: against an interface name that ends in a
# line break and `#`. `iptables-save` prints that as it is, and the rest of the rule is a comment.
UNSAVED = "sshdfilter#"
_UNSAVED_IN_KERNEL = "sshdfilter\n#"
_SAVED = "! -i sshdfilter"  # all that a restore brings back
_FEW = 100
_TRANSLATED = "-m conntrack --ctstate DNAT --ctdir ORIGINAL"

_LETS_NO_GUESSER_IN = re.compile(
    r"(?<!!) (?:-i lo |--(?:ct)?state (?![A-Z,]*(?:NEW|DNAT))|-j (?:DROP|REJECT|LOG|NFLOG)\b)"
)
_PASSES_EVERY_SOURCE = re.compile(
    r"-A INPUT(?: -p (?:tcp|udp)| -m \w+| --dports? \S+| --tcp-flags \S+ SYN"
    r'| --(?:ct)?state \S*NEW\S*| --comment (?:"[^"]*"|\S+))* -[jg] \S+'
)


def port_matches(end: str, ports: Sequence[int]) -> list[str]:
    """`end` is --sports or --dports."""
    if ALL_PORTS in ports:
        return [""]
    groups = (ports[at : at + _MULTIPORT] for at in range(0, len(ports), _MULTIPORT))
    return [f"-m multiport {end} {','.join(map(str, each))}" for each in groups]


def _first_packet(protocol: str) -> str:
    return "-p tcp --syn" if protocol == "tcp" else "-p udp"


def _ports_of(firewall: Firewall) -> set[tuple[str, int]]:
    return {(protocol, port) for protocol, ports in firewall.guarded().items() for port in ports}


def _touches(rule: str, protocol: str, port: int) -> bool:
    """Whether a listed rule may apply to the port, or to any of ALL_PORTS."""
    if (named := re.search(r"(?<!!) -p (\S+)", rule)) and named[1] != protocol:
        return False
    named = re.search(r"(?<!!) --dports? (\S+)", rule)
    return named is None or takes_in(named[1].split(","), port)


def _covers(rule: str, protocol: str, port: int) -> bool:
    some_only = "--ctorigdstport" in rule or (port == ALL_PORTS and "--dport" in rule)
    return not some_only and _touches(rule, protocol, port)


def reached(firewall: Firewall, rules: Iterable[str], wanted: Collection[str]) -> bool:
    """Whether, for each port, a wanted rule comes before all that could accept a guesser."""
    left = _ports_of(firewall)
    for rule in rules:
        if rule in wanted:
            left = {each for each in left if not _covers(rule, *each)}
        elif not (TAG in rule or _LETS_NO_GUESSER_IN.search(rule)) and any(
            _touches(rule, *each) for each in left
        ):
            return False
    return not left


def source(rule: str, number: int) -> str:
    """The target of a rule listed for this address family."""
    everyone, single = ("0.0.0.0/0", "/32") if number == 4 else ("::/0", "/128")
    found = re.search(r"(?<!!) -s (\S+)", rule)
    return found[1].removesuffix(single) if found else everyone


def deletion(rule: str) -> str:
    return f"-D{rule[2:]}"


def _host_has_ipv6() -> bool:
    try:
        socket.socket(socket.AF_INET6).close()
    except OSError:
        return False
    return True


class Listing(NamedTuple):
    exists: bool
    ours: list[str]  # rules in the chain
    theirs: list[str]
    hooks: list[str]  # ours
    their_hooks: list[str]  # from any chain
    entry: list[str]  # all of INPUT
    forward: list[str]  # all of FORWARD


class Chain:
    """The chain of one address family. `is_ours` tells our rules in it from the others."""

    def __init__(
        self,
        firewall: Firewall,
        tool: str,
        is_ours: Callable[[str], bool],
        tracked: Callable[[], bool],
    ) -> None:
        self.tool = tool
        self._tracked = tracked
        self.unusable: Refused | None = None
        self._firewall = firewall
        self._name = firewall.chain
        self._is_ours = is_ours
        self._made = False
        found = which(tool, firewall.path)
        self._restorer = found and which(f"{found}-restore")

    def lines(self, table: str = "filter") -> Steps[list[str]]:
        result = yield self._firewall.command(self.tool, "-w", "-t", table, "-S")
        if result.status:
            refused = refusal(self.tool, result)
            if table == "filter":
                self.unusable = None if result.status in (TIMED_OUT, _BUSY) else refused
            raise refused
        self.unusable = None
        return result.out.replace(_UNSAVED_IN_KERNEL, UNSAVED).splitlines()

    def survey(self) -> Steps[Listing]:
        lines = yield from self.lines()
        listing = Listing(f"-N {self._name}" in lines, [], [], [], [], [], [])
        for line in lines:
            if line.startswith(f"-A {self._name} "):
                ours = self._is_ours(line) or line.endswith(_SAVED)
                (listing.ours if ours else listing.theirs).append(line)
            elif line.endswith((f" -j {self._name}", f" -g {self._name}")):
                (listing.hooks if TAG in line else listing.their_hooks).append(line)
            if line.startswith("-A INPUT "):
                listing.entry.append(line)
            elif line.startswith("-A FORWARD "):
                listing.forward.append(line)
        self._made |= any(_MADE in hook for hook in listing.hooks)
        return listing

    def hooked(self, listing: Listing) -> bool:
        if self._tracked() and not reached(self._firewall, listing.forward, listing.hooks):
            return False
        return self._they_hooked(listing) or reached(self._firewall, listing.entry, listing.hooks)

    def _they_hooked(self, listing: Listing) -> bool:
        whole = [hook for hook in listing.their_hooks if _PASSES_EVERY_SOURCE.fullmatch(hook)]
        return reached(self._firewall, listing.entry, whole)

    def new_connections(self) -> tuple[list[str], list[str]]:
        """Matches for a first packet: by the port that it reaches, and by the one dialled."""
        direct, dialled = [], []
        for protocol, ports in self._firewall.guarded().items():
            first = _first_packet(protocol)
            direct += [f"{first} {each}" for each in port_matches("--dports", ports)]
            if self._tracked() and ALL_PORTS not in ports:
                dialled += [f"{first} {_TRANSLATED} --ctorigdstport {port}" for port in ports]
        return direct, dialled

    def _hooks(self, listing: Listing) -> list[str]:
        direct, dialled = self.new_connections()
        hooks = [f"{entry} {match}" for entry in ("INPUT", "FORWARD") for match in dialled]
        if self._tracked():
            hooks += [f"FORWARD {match} {_TRANSLATED}" for match in direct]
        if not self._they_hooked(listing):
            hooks += [f"INPUT {match}" for match in direct]
        return [f"-I {hook} {_MADE if self._made else TAG} -j {self._name}" for hook in hooks]

    def set_up(self, listing: Listing, rules: Sequence[str]) -> Steps[None]:
        """Creates and hooks the chain as needed, and replaces our rules by `rules`."""
        self._made |= not listing.exists
        lines = [*map(deletion, listing.hooks)] if listing.exists else [f"-N {self._name}"]
        lines += self._hooks(listing)
        if any(UNSAVED in rule for rule in rules) and len(listing.ours) < _FEW:
            # These take a command each, so the old ones stay until they are in.
            return self.apply([*lines, *rules, *map(deletion, listing.ours)])
        return self.apply([*lines, *self._emptying(listing), *rules])

    def take_down(self, listing: Listing) -> Steps[None]:
        lines = [*map(deletion, listing.hooks), *self._emptying(listing)]
        if listing.exists and self._made and not (listing.theirs or listing.their_hooks):
            lines.append(f"-X {self._name}")
        return self.apply(lines)

    def _emptying(self, listing: Listing) -> list[str]:
        if listing.ours and not listing.theirs:
            return [f"-F {self._name}"]
        return [*map(deletion, listing.ours)]

    def apply(self, lines: Sequence[str], table: str = "filter") -> Steps[None]:
        """In as few transactions as can be, if the tool has its -restore beside it."""
        for unsaved, group in groupby(lines, lambda line: UNSAVED in line):
            if self._restorer and not unsaved:
                script = [f"*{table}", *group, "COMMIT"]
                yield from self._firewall.run(self._restorer, "-w", "--noflush", lines=script)
                continue
            for line in group:
                words = (word.strip('"') for word in re.findall(r'"[^"]*"|\S+', line))
                words = (_UNSAVED_IN_KERNEL if word == UNSAVED else word for word in words)
                yield from self._firewall.run(self.tool, "-w", "-t", table, *words)


class Chains:
    """Both families. IPv4 must work; IPv6 may be missing from the host."""

    def __init__(self, firewall: Firewall, tool: str, is_ours: Callable[[str], bool]) -> None:
        self._firewall = firewall
        self._over_nftables = False
        # A rule that asks about a connection would turn tracking on for the whole host.
        self._tracked = conntrack.in_use()
        self.of = {
            each: Chain(firewall, for_version(each, tool), is_ours, lambda: self._tracked)
            for each in (4, 6)
        }

    def outdated(self) -> bool:
        return not self._tracked and conntrack.in_use()

    def survey_for_set_up(self) -> Steps[dict[int, Listing]]:
        self._tracked = conntrack.in_use()
        return self.survey()

    def survey(self) -> Steps[dict[int, Listing]]:
        listings = {4: (yield from self.of[4].survey())}
        try:
            listings[6] = yield from self.of[6].survey()
        except Refused:
            if not self.of[6].unusable:
                raise
        return listings

    def needless(self, number: int) -> bool:
        """Whether nobody can connect by a family whose tool does not work."""
        return bool(self.of[number].unusable) and not _host_has_ipv6()

    def introduce(self) -> Steps[None]:
        """Learns how to watch, and warns of IPv6 that cannot be blocked."""
        said = yield self._firewall.command(self.of[4].tool, "--version")
        self._over_nftables = "nf_tables" in said.out
        if self.of[6].unusable and not self.needless(6):
            self._firewall.owner.warn(f"IPv6 addresses cannot be blocked: {self.of[6].unusable}")

    def take_down(self) -> Steps[None]:
        for number, listing in (yield from self.survey()).items():
            yield from self.of[number].take_down(listing)

    def watch(self, loop: Loop, harmed: Callable[[bool], object]) -> Closable | None:
        if not self._over_nftables:
            return None

        def new_rule(in_our_tables: bool) -> None:
            # It may have overtaken a hook, or turned tracking on.
            if in_our_tables or not self._tracked:
                harmed(False)

        return watch_tables(loop, ["filter", "mangle"], lambda _: harmed(False), new_rule=new_rule)


def for_version(number: int, command: str) -> str:
    """The command with the tool of this address family."""
    tool = "iptables" if number == 4 else "ip6tables"
    return re.sub(r"\bip6?tables(?=(?:-legacy|-nft)?(?:\s|$))", tool, command)
