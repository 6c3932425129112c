"""The iptables rules that act after a SYN: on the server's answers, and for max_pending.

They do what `answers` and `pending` of nftables_rules.py do. They are in the mangle table, where no
rule that accepts established connections comes first, in two chains that hold nothing else.
"""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress

from sshdfilter.core.config import ALL_PORTS
from sshdfilter.firewalls.protocol import (
    ADMITTED,
    BANNER,
    FULL,
    GREETED,
    GREETED_TIME,
    KNOWN,
    RECENT,
    RECENT_TIME,
    Entries,
    Firewall,
    Refused,
    Steps,
    version,
)
from sshdfilter.firewalls.xtables import TAG, UNSAVED, Chain, deletion, port_matches

_KINDS = {
    ADMITTED: "hash:ip,port timeout 0",
    FULL: "hash:net timeout 0",
    KNOWN: "hash:ip timeout 0",
    GREETED: f"hash:ip timeout {GREETED_TIME} counters",
    RECENT: f"hash:ip timeout {RECENT_TIME}",
}
# For u32: past the IP and TCP headers, to the first 8 bytes of data.
_DATA = {4: "0>>22&0x3C@12>>26&0x3C@{}", 6: "52>>26&0x3C@4{}"}


def set_name(firewall: Firewall, kind: str, number: int) -> str:
    return f"{firewall.chain}-{kind}{number}"


def set_names(firewall: Firewall) -> list[str]:
    return [set_name(firewall, kind, number) for kind in _KINDS for number in (4, 6)]


def edits(firewall: Firewall, entries: Entries) -> Iterable[str]:
    """As lines for `ipset restore`."""
    for (kind, target, port), seconds in entries.items():
        name = set_name(firewall, kind, version(target))
        element = target if kind == FULL else target.partition("/")[0]
        element += f",{port}" if kind == ADMITTED else ""
        yield f"add {name} {element} timeout {seconds}" if seconds else f"del {name} {element}"


class MangleChains:
    """Those of one address family. `blocked` is the name of its set of blocks."""

    def __init__(self, firewall: Firewall, chain: Chain, number: int, blocked: str) -> None:
        self._firewall = firewall
        self._chain = chain
        self._number = number
        self._blocked = blocked
        self._in, self._out = f"{firewall.chain}-in", f"{firewall.chain}-out"
        self._made: list[str] = []

    def _listing(self) -> Steps[list[str]]:
        lines = yield from self._chain.lines("mangle")
        return [line for line in lines if {self._in, self._out}.intersection(line.split())]

    def set_up(self) -> Steps[None]:
        yield from self.take_down()
        ports, limit = self._firewall.ports, self._firewall.limit
        if not ports:
            return
        hooks = [
            f"OUTPUT -p tcp {each} {TAG} -j {self._out}" for each in port_matches("--sports", ports)
        ]
        lines = [f"-N {self._out}", *self._answers()]
        if limit:
            yield from self._firewall.run("ipset", "-exist", "restore", lines=self._sets())
            lines += [f"-N {self._in}", *self._pending(limit)]
            hooks += [
                f"INPUT -p tcp {each} {TAG} -j {self._in}"
                for each in port_matches("--dports", ports)
            ]
        yield from self._chain.apply([*lines, *(f"-I {hook}" for hook in hooks)], "mangle")
        self._made = yield from self._listing()

    def _on_output(self, rule: str) -> str:
        return f"-A {self._out} ! -o {UNSAVED} {rule}"

    def _answers(self) -> list[str]:
        drop = f"-m set --match-set {self._blocked} dst -j DROP"
        lines = [self._on_output(f"-p tcp --tcp-flags SYN,ACK SYN,ACK {drop}")]
        if ALL_PORTS in self._firewall.ports:  # this host's own ssh sends a banner too
            return lines
        data = _DATA[self._number]
        banner = "&&".join(f"{data.format(at)}=0x{BANNER[at : at + 4].hex()}" for at in (0, 4))
        return [*lines, f"-A {self._out} -m u32 ! --u32 {banner} -j RETURN", self._on_output(drop)]

    def _sets(self) -> Iterable[str]:
        for kind, shape in _KINDS.items():
            name = set_name(self._firewall, kind, self._number)
            if self._number == 6:
                shape += (
                    " family inet6 netmask 64" if kind in (GREETED, RECENT) else " family inet6"
                )
            yield from (f"create {name} {shape}", f"flush {name}")

    def _pending(self, limit: int) -> list[str]:
        admitted, full, known, greeted, recent = (
            set_name(self._firewall, kind, self._number) for kind in _KINDS
        )
        found = "-m set --match-set"
        past_limit = f"{found} {greeted} dst --packets-gt {limit}"
        within_limit = f"{found} {greeted} dst ! --update-counters --packets-lt {limit + 1}"
        return [
            f"-A {self._in} ! -i {UNSAVED} -p tcp --tcp-flags SYN,RST NONE {found} {full} src"
            f" -m set ! --match-set {admitted} src,src -j DROP",
            self._on_output(f"{found} {admitted} dst,dst -j RETURN"),
            self._on_output(f"{found} {full} dst -j DROP"),
            self._on_output(f"{found} {known} dst -j RETURN"),
            self._on_output(f"-j SET --add-set {greeted} dst"),
            self._on_output(f"{past_limit} {found} {recent} dst -j DROP"),
            self._on_output(f"{within_limit} -j SET --add-set {recent} dst --exist"),
        ]

    def intact(self) -> Steps[bool]:
        return not self._made or self._made == (yield from self._listing())

    def take_down(self) -> Steps[None]:
        self._made, lines = [], []
        with suppress(Refused):  # a kernel without the table
            lines = yield from self._listing()
        names = [line[3:] for line in lines if line.startswith("-N ")]
        hooks = [deletion(line) for line in lines if line.split()[1] not in names]
        removals = [f"{verb} {name}" for name in names for verb in ("-F", "-X")]
        yield from self._chain.apply(hooks + removals, "mangle")
