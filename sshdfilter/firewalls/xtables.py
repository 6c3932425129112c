"""The dedicated chain in iptables and ip6tables, and its hook in INPUT.

An administrator may have made either, and may keep rules in the chain: all that is theirs stays.
Our hook carries a comment, which also tells a later run whether the chain is ours to delete.
"""

from __future__ import annotations

import re
import socket
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from sshdfilter.firewalls.protocol import TIMED_OUT, Closable, Firewall, Refused, Steps, refusal
from sshdfilter.system.jobs import which
from sshdfilter.system.loop import Loop
from sshdfilter.system.netlink.nftables import watch_tables

TAG = "-m comment --comment sshdfilter"
_MADE = f"{TAG}-made-this-chain"
_BUSY = 4  # the exit status for a lock that could not be had
_MULTIPORT = 15
_LETS_NO_GUESSER_IN = re.compile(
    r"(?<!!) (?:-i lo |-p (?!tcp)|--(?:ct)?state (?![A-Z,]*NEW)|-j (?:DROP|REJECT|LOG|NFLOG)\b)"
)


def new_connections(ports: Sequence[int]) -> list[str]:
    """Matches for the first packet of a connection to the ports."""
    groups = (ports[at : at + _MULTIPORT] for at in range(0, len(ports), _MULTIPORT))
    return [f"-p tcp --syn -m multiport --dports {','.join(map(str, each))}" for each in groups]


def covered(rules: Iterable[str], ports: Iterable[int]) -> set[int]:
    """Those of the ports that one of the listed rules applies to."""
    spans = []
    for rule in rules:
        named = re.search(r"(?<!!) --dports? (\S+)", rule)
        spans += [item.split(":") for item in (named[1] if named else "0:65535").split(",")]
    return {port for port in ports if any(int(s[0]) <= port <= int(s[-1]) for s in spans)}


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


class Chain:
    """The chain of one address family. `is_ours` tells our rules in it from the others."""

    def __init__(self, firewall: Firewall, tool: str, is_ours: Callable[[str], bool]) -> None:
        self.tool = tool
        self.unusable: Refused | None = None
        self._firewall = firewall
        self._name = firewall.chain
        self._is_ours = is_ours
        self._made = False
        found = which(tool, firewall.path)
        self._restorer = found and which(f"{found}-restore")

    def survey(self) -> Steps[Listing]:
        result = yield self._firewall.command(self.tool, "-w", "-S")
        if result.status:
            refused = refusal(self.tool, result)
            self.unusable = None if result.status in (TIMED_OUT, _BUSY) else refused
            raise refused
        self.unusable = None
        lines = result.out.splitlines()
        listing = Listing(f"-N {self._name}" in lines, [], [], [], [], [])
        for line in lines:
            if line.startswith(f"-A {self._name} "):
                (listing.ours if self._is_ours(line) else listing.theirs).append(line)
            elif line.endswith((f" -j {self._name}", f" -g {self._name}")):
                (listing.hooks if TAG in line else listing.their_hooks).append(line)
            if line.startswith("-A INPUT "):
                listing.entry.append(line)
        self._made |= any(_MADE in hook for hook in listing.hooks)
        return listing

    def hooked(self, listing: Listing, ports: Sequence[int]) -> bool:
        ours = covered(listing.hooks, ports) == set(ports)
        return ours or self._they_hooked(listing, ports)

    def _they_hooked(self, listing: Listing, ports: Sequence[int]) -> bool:
        """Whether the administrator's hooks come before all that could accept a guesser."""
        unhooked = set(ports)
        for rule in listing.entry:
            if rule in listing.their_hooks:
                unhooked -= covered([rule], ports)
            elif not (TAG in rule or _LETS_NO_GUESSER_IN.search(rule)) and covered(
                [rule], unhooked
            ):
                return False
        return not unhooked

    def set_up(self, listing: Listing, ports: Sequence[int], rules: Iterable[str]) -> Steps[None]:
        """Creates and hooks the chain as needed, and replaces our rules by `rules`."""
        self._made |= not listing.exists
        lines = self._emptying(listing) if listing.exists else [f"-N {self._name}"]
        if not self._they_hooked(listing, ports):
            jump = f"{_MADE if self._made else TAG} -j {self._name}"
            lines += [f"-I INPUT {match} {jump}" for match in new_connections(ports)]
        return self.apply([*lines, *rules])

    def take_down(self, listing: Listing) -> Steps[None]:
        lines = self._emptying(listing)
        if listing.exists and self._made and not (listing.theirs or listing.their_hooks):
            lines.append(f"-X {self._name}")
        return self.apply(lines)

    def _emptying(self, listing: Listing) -> list[str]:
        if listing.ours and not listing.theirs:
            return [*map(deletion, listing.hooks), f"-F {self._name}"]
        return [*map(deletion, listing.hooks + listing.ours)]

    def apply(self, lines: Sequence[str]) -> Steps[None]:
        """In one transaction, if the tool has its -restore beside it."""
        if lines and self._restorer:
            script = ["*filter", *lines, "COMMIT"]
            yield from self._firewall.run(self._restorer, "-w", "--noflush", lines=script)
            return
        for line in lines:
            words = (word.strip('"') for word in re.findall(r'"[^"]*"|\S+', line))
            yield from self._firewall.run(self.tool, "-w", *words)


class Chains:
    """Both families. IPv4 must work; IPv6 may be missing from the host."""

    def __init__(self, firewall: Firewall, tool: str, is_ours: Callable[[str], bool]) -> None:
        self._firewall = firewall
        self._over_nftables = False
        self.of = {each: Chain(firewall, for_version(each, tool), is_ours) for each in (4, 6)}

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
        return watch_tables(loop, ["filter"], lambda _: harmed(False))


def for_version(number: int, command: str) -> str:
    """The command with the tool of this address family."""
    tool = "iptables" if number == 4 else "ip6tables"
    return re.sub(r"\bip6?tables(?=(?:-legacy|-nft)?(?:\s|$))", tool, command)
